//! The quick pass over each statement, which lifts its literals out of its shape.

use std::borrow::Cow;
use std::ops::Range;

use super::lexer::{Escapes, Kind, LiteralKind, Token, tokens};

/// In a comment, it sends the statement to the master.
const FORCE: &str = "nearcopy:master";
/// The types whose modifiers belong to the shape.
const MODIFIED: [&str; 6] = ["varchar", "varying", "numeric", "decimal", "char", "character"];

#[derive(Clone, Debug)]
pub(crate) struct Literal {
    pub(crate) kind: LiteralKind,
    range: Range<usize>,
}

impl Literal {
    /// What it stands for in `statement`, unless it has escapes that the front does not read.
    pub(crate) fn value<'a>(&self, statement: &'a str) -> Option<Cow<'a, str>> {
        let text = statement.get(self.range.clone())?;
        match (self.kind, text.as_bytes().first()?) {
            (LiteralKind::Other, _) => None,
            (LiteralKind::String, b'$') => {
                let delimiter = text[1..].find('$')? + 2;
                Some(text[delimiter..text.len() - delimiter].into())
            }
            (LiteralKind::String, b'\'') => undoubled(&text[1..text.len() - 1], &['\'']),
            (LiteralKind::String, _) => undoubled(&text[2..text.len() - 1], &['\'', '\\']),
            _ => Some(text.into()),
        }
    }
}

/// `text` with each pair of `specials` made one, unless there is one alone.
fn undoubled<'a>(text: &'a str, specials: &[char]) -> Option<Cow<'a, str>> {
    if !text.contains(specials) {
        return Some(text.into());
    }
    let mut letters = text.chars();
    let mut value = String::with_capacity(text.len());
    while let Some(letter) = letters.next() {
        if specials.contains(&letter) && letters.next() != Some(letter) {
            return None;
        }
        value.push(letter);
    }
    Some(value.into())
}

/// The tokens of a text, without its comments.
pub(crate) struct Scanned<'a> {
    pub(super) tokens: Vec<Token<'a>>,
    pub(crate) is_forced: bool,
}

impl<'a> Scanned<'a> {
    pub(crate) fn new(text: &'a str, escapes: Escapes) -> Self {
        let mut scanned = Self { tokens: Vec::with_capacity(32), is_forced: false };
        let mut is_in_by_clause = false;
        for token in tokens(text, escapes) {
            if token.kind == Kind::Comment {
                scanned.is_forced |= token.text.contains(FORCE);
                continue;
            }
            is_in_by_clause =
                token.is("by") || (is_in_by_clause && !token.is_any(&["select", "values"]));
            scanned.tokens.push(token);
            scanned.keep_structural_number(is_in_by_clause);
        }
        scanned.tokens.push(Token { kind: Kind::Symbol, text: ";", start: 0, is_spaced: false });
        scanned.keep_structural_number(is_in_by_clause);
        scanned.tokens.pop();
        scanned
    }

    /// Turns the last token but one into a word, if it is the number of a column or a type's modifier.
    fn keep_structural_number(&mut self, is_in_by_clause: bool) {
        let [earlier @ .., before, number, after] = &mut self.tokens[..] else { return };
        if number.kind != Kind::Literal(LiteralKind::Int4) || number.text.len() > 5 {
            return;
        }

        let is_modifier = after.is_any(&[")", ","])
            && match earlier {
                [.., ty] if before.is("(") => ty.is_any(&MODIFIED),
                [.., ty, open, _] if before.is(",") => open.is("(") && ty.is_any(&MODIFIED),
                _ => false,
            };
        let stands_alone = after.kind == Kind::Word || after.is_any(&[")", ",", ";"]);
        if is_modifier || (is_in_by_clause && stands_alone && begins_by_item(earlier, before)) {
            number.kind = Kind::Word;
        }
    }

    /// The same for all statements that differ only in their literals, spacing and comments.
    pub(crate) fn put_shape(&self, key: &mut Vec<u8>) {
        for token in &self.tokens {
            match token.kind {
                // No statement has a NUL.
                Kind::Literal(kind) => key.extend([0, kind as u8 + 1]),
                Kind::Unclosed => key.extend([0, 0]),
                _ => key.extend(token.text.as_bytes()),
            }
            key.push(b' ');
        }
    }

    pub(crate) fn literals(&self) -> Vec<Literal> {
        let literal = |token: &Token<'_>| match token.kind {
            Kind::Literal(kind) => {
                Some(Literal { kind, range: token.start..token.start + token.text.len() })
            }
            _ => None,
        };
        self.tokens.iter().filter_map(literal).collect()
    }
}

/// Whether what follows `before` begins an item of ORDER BY or GROUP BY.
fn begins_by_item(earlier: &[Token<'_>], before: &Token<'_>) -> bool {
    /// How far back the BY is looked for.
    const REACH: usize = 256;
    if !before.is(",") {
        return before.is("by");
    }

    let mut depth = 0_usize;
    for token in earlier.iter().rev().take(REACH) {
        match token.text {
            ")" | "]" => depth += 1,
            "(" | "[" if depth == 0 => return false,
            "(" | "[" => depth -= 1,
            _ if depth == 0 && token.is("by") => return true,
            _ => {}
        }
    }
    false
}

#[cfg(test)]
mod tests {
    use super::*;

    fn shape(text: &str) -> Vec<u8> {
        let mut key = Vec::new();
        Scanned::new(text, Escapes::Standard).put_shape(&mut key);
        key
    }

    #[test]
    fn a_shape_has_all_that_a_plan_depends_on() {
        assert_eq!(shape("SELECT 1, 'a' /* x */ LIMIT 5"), shape("SELECT  7,$$b$$ LIMIT 6"));
        assert_eq!(shape("x ORDER BY f(a, 1)"), shape("x ORDER BY f(a, 2)"));
        for (a, b) in [
            ("SELECT 1", "SELECT 3000000000"),
            ("SELECT 1", "SELECT 1.0"),
            ("x ORDER BY 1", "x ORDER BY 2"),
            ("x GROUP BY f(a), 1 LIMIT 1", "x GROUP BY f(a), 2 LIMIT 1"),
            ("a::varchar(6)", "a::varchar(7)"),
            ("a::numeric(6, 1)", "a::numeric(6, 2)"),
        ] {
            assert_ne!(shape(a), shape(b), "{a}");
        }
    }

    #[test]
    fn a_string_is_read_only_if_its_escapes_are_plain() {
        let text = "'a''b\\', E'a\\\\b''', $x$a''$x$, E'\\n', 'a'\n'b'";
        let literals = Scanned::new(text, Escapes::Standard).literals();
        let values = Vec::from_iter(literals.iter().map(|literal| literal.value(text)));
        let expected = [Some("a'b\\"), Some("a\\b'"), Some("a''"), None, None];
        assert_eq!(values, expected.map(|value| value.map(Cow::from)));
    }
}
