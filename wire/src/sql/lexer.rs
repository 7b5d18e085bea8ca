//! Cutting a text into tokens where PostgreSQL does.

/// What a backslash is in a plain string, as `standard_conforming_strings` has it.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Escapes {
    Standard,
    Backslash,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum LiteralKind {
    Int4,
    Int8,
    Numeric,
    String,
    /// Such as `x'1f'` or `1_000`, which the front does not read.
    Other,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    Word,
    QuotedName,
    Literal(LiteralKind),
    Parameter,
    /// An operator or punctuation.
    Symbol,
    Comment,
    /// The rest of the text, after a quote or a comment that is not closed.
    Unclosed,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Token<'a> {
    pub(super) kind: Kind,
    pub(super) text: &'a str,
    pub(super) start: usize,
    /// Whether space or a comment comes before it.
    pub(super) is_spaced: bool,
}

impl Token<'_> {
    /// Whether it is this keyword, given in lower case, or this symbol.
    pub(super) fn is(&self, text: &str) -> bool {
        matches!(self.kind, Kind::Word | Kind::Symbol) && self.text.eq_ignore_ascii_case(text)
    }

    pub(super) fn is_any(&self, texts: &[&str]) -> bool {
        texts.iter().any(|text| self.is(text))
    }

    /// What it names, if it is a name.
    pub(super) fn name(&self) -> Option<String> {
        match self.kind {
            Kind::Word => Some(self.text.to_ascii_lowercase()),
            Kind::QuotedName => Some(self.text[1..self.text.len() - 1].replace("\"\"", "\"")),
            _ => None,
        }
    }

    pub(super) fn is_operator(&self) -> bool {
        self.kind == Kind::Symbol && self.text.bytes().all(is_operator)
    }
}

fn begins_word(byte: u8) -> bool {
    byte.is_ascii_alphabetic() || byte == b'_' || byte >= 0x80
}

fn continues_word(byte: u8) -> bool {
    begins_word(byte) || byte.is_ascii_digit() || byte == b'$'
}

fn is_operator(byte: u8) -> bool {
    matches!(byte, b'+' | b'-' | b'*' | b'/' | b'<' | b'>' | b'=') || is_rare_operator(byte)
}

fn is_rare_operator(byte: u8) -> bool {
    matches!(byte, b'~' | b'!' | b'@' | b'#' | b'%' | b'^' | b'&' | b'|' | b'`' | b'?')
}

fn is_space(byte: u8) -> bool {
    matches!(byte, b' ' | b'\t' | b'\n' | b'\r' | b'\x0c')
}

/// How many bytes from `start` on pass `test`, plus `start`.
fn run(bytes: &[u8], start: usize, test: impl Fn(u8) -> bool) -> usize {
    start + bytes[start..].iter().take_while(|byte| test(**byte)).count()
}

pub(super) fn tokens(text: &str, escapes: Escapes) -> impl Iterator<Item = Token<'_>> {
    let mut end = 0;
    let mut follows_comment = false;
    std::iter::from_fn(move || {
        let start = run(text.as_bytes(), end, is_space);
        let rest = text.as_bytes().get(start..).filter(|rest| !rest.is_empty())?;
        let (kind, length) = first_token(rest, escapes).unwrap_or((Kind::Unclosed, rest.len()));

        let is_spaced = start > end || follows_comment;
        follows_comment = kind == Kind::Comment;
        end = start + length;
        Some(Token { kind, text: &text[start..end], start, is_spaced })
    })
}

/// Its kind and its length, unless it is not closed.
fn first_token(rest: &[u8], escapes: Escapes) -> Option<(Kind, usize)> {
    const STRING: Kind = Kind::Literal(LiteralKind::String);
    const OTHER: Kind = Kind::Literal(LiteralKind::Other);
    Some(match rest {
        [b'-', b'-', ..] => (Kind::Comment, line_comment(rest)),
        [b'/', b'*', ..] => (Kind::Comment, block_comment(rest)?),
        [b'\'', ..] => (STRING, string(rest, 0, escapes)?),
        [b'e' | b'E', b'\'', ..] => (STRING, string(rest, 1, Escapes::Backslash)?),
        [b'n' | b'N', b'\'', ..] => (OTHER, string(rest, 1, escapes)?),
        [b'b' | b'B' | b'x' | b'X', b'\'', ..] => (OTHER, string(rest, 1, Escapes::Standard)?),
        [b'u' | b'U', b'&', b'\'' | b'"', ..] => (OTHER, quoted(rest, 2, Escapes::Standard)?),
        [b'"', ..] => (Kind::QuotedName, quoted(rest, 0, Escapes::Standard)?),
        [b'$', b'0'..=b'9', ..] => (Kind::Parameter, run(rest, 1, continues_word)),
        [b'$', ..] => {
            let tag = run(rest, 1, |byte| continues_word(byte) && byte != b'$');
            match rest.get(..=tag).filter(|delimiter| delimiter.ends_with(b"$")) {
                Some(delimiter) => {
                    let inside = memchr::memmem::find(&rest[delimiter.len()..], delimiter)?;
                    (STRING, inside + 2 * delimiter.len())
                }
                None => (Kind::Symbol, 1),
            }
        }
        [b'0'..=b'9', ..] | [b'.', b'0'..=b'9', ..] => number(rest),
        [b':', b':', ..] => (Kind::Symbol, 2),
        [first, ..] if begins_word(*first) => (Kind::Word, run(rest, 1, continues_word)),
        [first, ..] if is_operator(*first) => (Kind::Symbol, operator(rest)),
        _ => (Kind::Symbol, 1),
    })
}

fn line_comment(rest: &[u8]) -> usize {
    memchr::memchr2(b'\n', b'\r', rest).unwrap_or(rest.len())
}

/// Such comments nest.
fn block_comment(rest: &[u8]) -> Option<usize> {
    let (mut at, mut depth) = (2, 1_usize);
    while depth > 0 {
        match rest.get(at..at + 2)? {
            b"/*" => (at, depth) = (at + 2, depth + 1),
            b"*/" => (at, depth) = (at + 2, depth - 1),
            _ => at += 1,
        }
    }
    Some(at)
}

/// Where the quotes end that open at `start`.
fn quoted(rest: &[u8], start: usize, escapes: Escapes) -> Option<usize> {
    let quote = rest[start];
    let escape = if escapes == Escapes::Backslash { b'\\' } else { quote };
    let mut at = start + 1;
    loop {
        at += memchr::memchr2(quote, escape, rest.get(at..)?)?;
        if rest[at] == quote && rest.get(at + 1) != Some(&quote) {
            return Some(at + 1);
        }
        at += 2;
    }
}

/// The same for a string, which goes on if a line's end and another quote follow it.
fn string(rest: &[u8], mut start: usize, escapes: Escapes) -> Option<usize> {
    loop {
        let end = quoted(rest, start, escapes)?;
        start = run(rest, end, is_space);
        while rest[start..].starts_with(b"--") {
            start = run(rest, start + line_comment(&rest[start..]), is_space);
        }
        if rest.get(start) != Some(&b'\'') || line_comment(&rest[end..start]) == start - end {
            return Some(end);
        }
    }
}

fn number(rest: &[u8]) -> (Kind, usize) {
    let digits = |start| run(rest, start, |byte| byte.is_ascii_digit());
    let whole = digits(0);
    let mut end = if rest.get(whole) == Some(&b'.') { digits(whole + 1) } else { whole };
    end = match rest[end..] {
        [b'e' | b'E', b'0'..=b'9', ..] => digits(end + 1),
        [b'e' | b'E', b'+' | b'-', b'0'..=b'9', ..] => digits(end + 2),
        _ => end,
    };

    let with_junk = run(rest, end, continues_word);
    let integer = rest[..end].iter().try_fold(0_i64, |sum, digit| {
        sum.checked_mul(10)?.checked_add(char::from(*digit).to_digit(10)?.into())
    });
    let kind = match integer {
        _ if with_junk > end => LiteralKind::Other,
        Some(..=0x7fff_ffff) => LiteralKind::Int4,
        Some(_) => LiteralKind::Int8,
        None => LiteralKind::Numeric,
    };
    (Kind::Literal(kind), with_junk)
}

/// A comment ends an operator. So does a last `+` or `-`, unless the operator is no standard one.
fn operator(rest: &[u8]) -> usize {
    // No operator is longer, and a long run of signs would otherwise be read again for each.
    const LONGEST: usize = 64;
    let goes_on = |at: &usize| {
        is_operator(rest[*at]) && !rest[*at..].starts_with(b"--") && !rest[*at..].starts_with(b"/*")
    };
    let mut length = 1 + (1..rest.len().min(LONGEST)).take_while(goes_on).count();
    if !rest[..length].iter().copied().any(is_rare_operator) {
        while length > 1 && matches!(rest[length - 1], b'+' | b'-') {
            length -= 1;
        }
    }
    length
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn cut(text: &str, escapes: Escapes) -> Vec<&str> {
        tokens(text, escapes).map(|token| token.text).collect()
    }

    #[test]
    fn tokens_end_where_the_master_ends_them() {
        for expected in [
            &["a", ">=", "-", "1"][..],
            &["a", "@-", "1"],
            &["1", "+", "/* a /* b */ ; */", "2"],
            &["a$1", "=", "$1", "::", "int"],
            &["$a$ $b$ ; $a$", "||", "$$'$$"],
            &["'it''s\\'", ",", "E'\\''", ",", "\"a\"\"b\""],
            &["E'a' -- c\n '\\';'", ";"],
            &["1.5e-3", ",", ".5", ",", "0x1F"],
        ] {
            assert_eq!(cut(&expected.concat(), Escapes::Standard), expected);
        }
        assert_eq!(cut("'a\\'; b'", Escapes::Backslash), ["'a\\'; b'"]);
    }

    proptest! {
        #[test]
        fn only_space_is_left_out(text in "([-/*'\"$\\\\;.eExu&1aé \n]){0,24}") {
            let visible = |text: &str| text.replace([' ', '\n'], "");
            prop_assert_eq!(visible(&cut(&text, Escapes::Standard).concat()), visible(&text));
        }
    }
}
