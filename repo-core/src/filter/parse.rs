//! The text form of filters.
//!
//! ```text
//! or      = and { ("|" | "or") and }
//! and     = not { ("&" | "and") not }
//! not     = ("!" | "not") not | "(" or ")" | path "(" [or] ")" | path test
//! test    = ["not"] operator "?" | "is" ["not"] "null"
//! path    = name { "." name | "." index | "[" index "]" }
//! ```

use super::{Node, Operator};
use crate::{Error, ErrorKind, Result, Value};

const MAX_LENGTH: usize = 16 * 1024;
const MAX_DEPTH: usize = 32;

const SYMBOLS: [(&str, Operator); 8] = [
    ("==", Operator::Eq),
    ("=", Operator::Eq),
    ("!=", Operator::Ne),
    ("<>", Operator::Ne),
    ("<=", Operator::Le),
    ("<", Operator::Lt),
    (">=", Operator::Ge),
    (">", Operator::Gt),
];

pub(super) fn parse(text: &str) -> Result<Node> {
    if text.len() > MAX_LENGTH {
        return Err(ErrorKind::TooLarge.because("a filter may have at most 16 KiB"));
    }
    let mut parser = Parser { text, rest: text, depth: 0 };
    let node = parser.or()?;
    parser.end("`&`, `|` or the end")?;
    Ok(node)
}

/// Parses a column reached through joins, such as `album."Title"`.
pub(crate) fn parse_path(text: &str) -> Result<Vec<String>> {
    let mut parser = Parser { text, rest: text, depth: 0 };
    let path = parser.path()?;
    parser.end("`.` or the end")?;
    Ok(path)
}

struct Parser<'a> {
    text: &'a str,
    rest: &'a str,
    depth: usize,
}

impl<'a> Parser<'a> {
    fn or(&mut self) -> Result<Node> {
        self.list(["||", "|"], "or", Self::and, Node::Or)
    }

    fn and(&mut self) -> Result<Node> {
        self.list(["&&", "&"], "and", Self::not, Node::And)
    }

    fn list(
        &mut self,
        symbols: [&str; 2],
        word: &str,
        part: fn(&mut Self) -> Result<Node>,
        combine: fn(Vec<Node>) -> Node,
    ) -> Result<Node> {
        let mut parts = vec![part(self)?];
        while symbols.iter().any(|symbol| self.symbol(symbol)) || self.word(word) {
            parts.push(part(self)?);
        }
        Ok(if parts.len() == 1 { parts.remove(0) } else { combine(parts) })
    }

    fn not(&mut self) -> Result<Node> {
        if self.symbol("!") || self.word("not") {
            return Ok(Node::Not(self.nested(Self::not)?.into()));
        }
        if self.symbol("(") {
            return self.group();
        }
        let path = self.path()?;
        if self.symbol("(") {
            let inner = if self.symbol(")") { Node::And(Vec::new()) } else { self.group()? };
            return Ok(Node::Exists(path, inner.into()));
        }
        self.test(path)
    }

    fn test(&mut self, path: Vec<String>) -> Result<Node> {
        if self.word("is") {
            let operator = if self.word("not") { Operator::Ne } else { Operator::Eq };
            return match self.word("null") {
                true => Ok(Node::Compare(path, operator, Some(Value::Null.into()))),
                false => Err(self.expected("`null` or `not null`")),
            };
        }

        let is_negated = self.word("not");
        let test = Node::Compare(path, self.operator()?, None);
        if !self.symbol("?") {
            return Err(self.expected("`?` (values are parameters, never literals)"));
        }
        Ok(if is_negated { Node::Not(test.into()) } else { test })
    }

    fn group(&mut self) -> Result<Node> {
        let node = self.nested(Self::or)?;
        if self.symbol(")") { Ok(node) } else { Err(self.expected("`)`")) }
    }

    fn nested(&mut self, inner: fn(&mut Self) -> Result<Node>) -> Result<Node> {
        if self.depth == MAX_DEPTH {
            return Err(Error::invalid(format!("a filter may nest at most {MAX_DEPTH} deep")));
        }
        self.depth += 1;
        let node = inner(self);
        self.depth -= 1;
        node
    }

    fn operator(&mut self) -> Result<Operator> {
        match SYMBOLS.iter().find(|(symbol, _)| self.symbol(symbol)) {
            Some((_, operator)) => Ok(*operator),
            None if self.word("in") => Ok(Operator::In),
            None if self.word("starts_with") => Ok(Operator::StartsWith),
            None if self.word("like") => Ok(Operator::Like),
            None if self.word("ilike") => Ok(Operator::Ilike),
            None if self.word("contains") => Ok(Operator::Contains),
            None if self.word("has_key") => Ok(Operator::HasKey),
            None => Err(self
                .expected("one of = != < <= > >= in is like ilike starts_with contains has_key")),
        }
    }

    fn path(&mut self) -> Result<Vec<String>> {
        let mut path = vec![self.name()?];
        loop {
            if self.symbol("[") {
                path.push(self.index()?);
                if !self.symbol("]") {
                    return Err(self.expected("`]`"));
                }
            } else if !self.symbol(".") {
                return Ok(path);
            } else if self.next_word().starts_with(|first: char| first.is_ascii_digit()) {
                path.push(self.index()?);
            } else {
                path.push(self.name()?);
            }
        }
    }

    /// An index into a JSON array, as the name that stands for it in a path.
    fn index(&mut self) -> Result<String> {
        let digits = self.next_word();
        let index: u16 = digits.parse().map_err(|_| self.expected("an index from 0 to 65535"))?;
        self.rest = &self.rest[digits.len()..];
        Ok(format!("[{index}]"))
    }

    fn name(&mut self) -> Result<String> {
        if let Some(quote) = ["\"", "`"].into_iter().find(|quote| self.symbol(quote)) {
            return self.quoted(quote);
        }
        let name = self.next_word();
        if name.is_empty() || name.starts_with(|first: char| first.is_ascii_digit()) {
            return Err(self.expected("a column name"));
        }
        self.rest = &self.rest[name.len()..];
        Ok(name.to_owned())
    }

    fn quoted(&mut self, quote: &str) -> Result<String> {
        let mut name = String::new();
        loop {
            let Some((part, rest)) = self.rest.split_once(quote) else {
                self.rest = "";
                return Err(self.expected(&format!("the closing {quote}")));
            };
            name.push_str(part);
            self.rest = rest;
            let Some(rest) = rest.strip_prefix(quote) else { return Ok(name) };
            name.push_str(quote);
            self.rest = rest;
        }
    }

    fn next_word(&mut self) -> &'a str {
        self.rest = self.rest.trim_start();
        let end = self.rest.find(|c: char| !(c.is_alphanumeric() || c == '_' || c == '$'));
        &self.rest[..end.unwrap_or(self.rest.len())]
    }

    fn word(&mut self, word: &str) -> bool {
        let found = self.next_word().eq_ignore_ascii_case(word);
        if found {
            self.rest = &self.rest[word.len()..];
        }
        found
    }

    fn symbol(&mut self, symbol: &str) -> bool {
        self.rest = self.rest.trim_start();
        self.rest.strip_prefix(symbol).map(|rest| self.rest = rest).is_some()
    }

    fn end(&mut self, wanted: &str) -> Result<()> {
        self.rest = self.rest.trim_start();
        if self.rest.is_empty() { Ok(()) } else { Err(self.expected(wanted)) }
    }

    fn expected(&self, wanted: &str) -> Error {
        let position = self.text[..self.text.len() - self.rest.len()].chars().count() + 1;
        let found = match self.rest.chars().take(20).collect::<String>() {
            rest if rest.is_empty() => "the end".to_owned(),
            rest => format!("`{rest}`"),
        };
        Error::invalid(format!(
            "syntax error at position {position}: expected {wanted}, found {found}"
        ))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn not_binds_tighter_than_and_and_and_than_or() {
        let grouped = parse("a = ? | ((!(b < ?)) & c in ?)").unwrap();
        assert_eq!(parse("a=?|!b<?&c in?").unwrap(), grouped);
        assert_eq!(parse("a = ? OR not b < ? and c IN ?").unwrap(), grouped);
    }

    #[test]
    fn quoted_names_hold_anything() {
        assert_eq!(parse_path(r#"order."a.""b"" c""#).unwrap(), ["order", r#"a."b" c"#]);
    }

    #[test]
    fn an_error_points_at_its_position() {
        for (text, position) in [("a = 1", 5), ("é = ? &", 8), ("(a = ?", 7), ("a ~ ?", 3)] {
            let message = parse(text).unwrap_err().to_string();
            assert!(message.contains(&format!("position {position}:")), "{message}");
        }
    }

    #[test]
    fn deep_nesting_is_refused() {
        assert!(parse(&"(!".repeat(5000)).unwrap_err().message().contains("nest"));
    }

    proptest! {
        #[test]
        fn any_text_parses_or_is_called_invalid(text in r#"([aé1_ ."`\[\]()!&|=<>?]|in|not|or){0,30}"#) {
            prop_assert!(parse(&text).err().is_none_or(|error| error.kind() == ErrorKind::Invalid));
        }
    }
}
