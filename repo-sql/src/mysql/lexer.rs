//! Splitting SQL into tokens, as the session that sent it had the server do.
//!
//! It works on bytes. In some character sets the second byte of a letter can be a quote or a
//! backslash, and a string can hold bytes that are no text at all.

/// A client's character set, as far as it matters here.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) enum Charset {
    Utf8,
    ShiftJis,
    /// GBK, GB 18030 and Big5, in which each byte past ASCII begins a pair.
    Chinese,
    /// One in which no byte of another letter looks like an ASCII symbol.
    OtherKnown,
    #[default]
    Unknown,
}

impl Charset {
    pub(super) fn named(name: &str) -> Self {
        match name {
            // The server takes a binary client's names for UTF-8.
            "utf8" | "utf8mb3" | "utf8mb4" | "binary" => Self::Utf8,
            "sjis" | "cp932" => Self::ShiftJis,
            "gbk" | "gb18030" | "big5" => Self::Chinese,
            _ => Self::OtherKnown,
        }
    }

    /// The length of the letter that `text` begins with, or enough of it to stay in step.
    fn letter_length(self, text: &[u8]) -> usize {
        match (self, text) {
            (Self::ShiftJis, [0x81..=0x9F | 0xE0..=0xFC, 0x40..=0x7E | 0x80..=0xFC, ..]) => 2,
            (Self::Chinese, [0x81..=0xFE, 0x40..=0x7E | 0x80..=0xFE, ..]) => 2,
            _ => 1,
        }
    }
}

/// The settings of a session that decide how its statements are read.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Syntax {
    pub(super) charset: Charset,
    pub(super) ansi_quotes: bool,
    pub(super) no_backslash_escapes: bool,
    /// MariaDB's `MSSQL` mode takes `[name]`.
    pub(super) bracket_quotes: bool,
    pub(super) is_mariadb: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Token<'a> {
    /// A keyword, a number, or a name without quotes.
    Word(&'a str),
    /// A name in quotes. Whatever is in double quotes may be one: the mode that is logged with a
    /// prepared statement is not the one that it was parsed in.
    Quoted(String),
    /// What is between the quotes of a string.
    Literal(&'a [u8]),
    Symbol(u8),
    /// Something that may stand for any name.
    Unreadable,
}

impl Token<'_> {
    pub(super) fn is(&self, keyword: &str) -> bool {
        matches!(self, Self::Word(word) if word.eq_ignore_ascii_case(keyword))
    }

    pub(super) fn is_among(&self, keywords: &[&str]) -> bool {
        keywords.iter().any(|keyword| self.is(keyword))
    }

    pub(super) fn name(&self) -> Option<&str> {
        match self {
            Self::Word(word) => Some(word),
            Self::Quoted(name) => Some(name),
            Self::Literal(_) | Self::Symbol(_) | Self::Unreadable => None,
        }
    }
}

/// The tokens of a statement, without its comments.
#[derive(Clone)]
pub(super) struct Lexer<'a> {
    rest: &'a [u8],
    syntax: Syntax,
    /// Within `/*! ... */`, whose content is run. One that the server skipped is logged without `!`.
    in_executable_comment: bool,
}

impl<'a> Lexer<'a> {
    pub(super) fn new(text: &'a [u8], syntax: Syntax) -> Self {
        Self { rest: text, syntax, in_executable_comment: false }
    }

    fn advance(&mut self, length: usize) -> &'a [u8] {
        let (taken, rest) = self.rest.split_at(length.min(self.rest.len()));
        self.rest = rest;
        taken
    }

    fn skip_past(&mut self, end: &[u8]) {
        self.advance(memchr::memmem::find(self.rest, end).map_or(usize::MAX, |at| at + end.len()));
    }

    fn enter_executable_comment(&mut self, opening: usize) {
        self.advance(opening);
        self.in_executable_comment = true;

        let digits = self.rest.iter().take(6).take_while(|byte| byte.is_ascii_digit()).count();
        if digits >= 5 {
            self.advance(digits);
        }
    }

    fn skip_blanks(&mut self) {
        loop {
            match self.rest {
                [b' ' | b'\t'..=b'\r', ..] => _ = self.advance(1),
                [b'#', ..] | [b'-', b'-'] | [b'-', b'-', 0..=b' ' | 0x7F, ..] => {
                    self.skip_past(b"\n")
                }
                [b'/', b'*', b'!', ..] => self.enter_executable_comment(3),
                [b'/', b'*', b'M', b'!', ..] if self.syntax.is_mariadb => {
                    self.enter_executable_comment(4)
                }
                [b'/', b'*', ..] => {
                    self.advance(2);
                    self.skip_past(b"*/");
                }
                [b'*', b'/', ..] if self.in_executable_comment => {
                    self.advance(2);
                    self.in_executable_comment = false;
                }
                _ => return,
            }
        }
    }

    fn word(&mut self) -> Token<'a> {
        let mut length = 0;
        while self.rest.get(length).is_some_and(|byte| is_in_word(*byte)) {
            length += self.syntax.charset.letter_length(&self.rest[length..]);
        }
        let word = self.advance(length);
        self.text(word).map_or(Token::Unreadable, Token::Word)
    }

    /// What comes before `quote`, which is written twice to stand for itself.
    fn enclosed(&mut self, quote: u8, has_escapes: bool) -> Option<&'a [u8]> {
        self.advance(1);
        let mut length = 0;
        loop {
            length += match self.rest.get(length..).unwrap_or_default() {
                [] => {
                    self.rest = &[];
                    return None;
                }
                [b'\\', ..] if has_escapes => 2,
                [first, second, ..] if *first == quote && *second == quote => 2,
                [first, ..] if *first == quote => break,
                letters => self.syntax.charset.letter_length(letters),
            };
        }

        let content = self.advance(length);
        self.advance(1);
        Some(content)
    }

    fn quoted_name(&mut self, quote: u8) -> Token<'a> {
        let Syntax { ansi_quotes, no_backslash_escapes, .. } = self.syntax;
        let has_escapes = quote == b'"' && !ansi_quotes && !no_backslash_escapes;
        let name = self.enclosed(quote, has_escapes).and_then(|name| self.text(name));
        let quote = char::from(quote).to_string();
        name.map_or(Token::Unreadable, |name| Token::Quoted(name.replace(&quote.repeat(2), &quote)))
    }

    fn literal(&mut self) -> Token<'a> {
        match self.enclosed(b'\'', !self.syntax.no_backslash_escapes) {
            // Where it ends depends on the character set.
            Some(content) if self.syntax.charset == Charset::Unknown && !content.is_ascii() => {
                Token::Unreadable
            }
            Some(content) => Token::Literal(content),
            None => Token::Unreadable,
        }
    }

    /// Only the server's own tables could say which letters another character set's bytes are.
    fn text(&self, bytes: &'a [u8]) -> Option<&'a str> {
        str::from_utf8(bytes)
            .ok()
            .filter(|text| text.is_ascii() || self.syntax.charset == Charset::Utf8)
    }
}

fn is_in_word(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || matches!(byte, b'_' | b'$' | 0x80..)
}

impl<'a> Iterator for Lexer<'a> {
    type Item = Token<'a>;

    fn next(&mut self) -> Option<Token<'a>> {
        self.skip_blanks();
        Some(match *self.rest.first()? {
            quote @ (b'`' | b'"') => self.quoted_name(quote),
            b'[' if self.syntax.bracket_quotes => self.quoted_name(b']'),
            b'\'' => self.literal(),
            byte if is_in_word(byte) => self.word(),
            symbol => {
                self.advance(1);
                Token::Symbol(symbol)
            }
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const UTF8: Syntax = Syntax {
        charset: Charset::Utf8,
        ansi_quotes: false,
        no_backslash_escapes: false,
        bracket_quotes: false,
        is_mariadb: true,
    };

    /// The names, with `?` for what is unreadable.
    fn names(text: &[u8], syntax: Syntax) -> String {
        let show = |token: Token<'_>| match token {
            Token::Unreadable => Some("?".to_owned()),
            token => token.name().map(str::to_owned),
        };
        Vec::from_iter(Lexer::new(text, syntax).filter_map(show)).join(" ")
    }

    #[test]
    fn comments_are_left_out_unless_they_are_run() {
        assert_eq!(names(b"/* a */ b -- c\n d # e\n f --g /*/ h */ i", UTF8), "b d f g i");
        assert_eq!(names(b"a /*!40005 b */ /*M!100100c*/ /*! d */ /* 99999 e */", UTF8), "a b c d");
        assert_eq!(names(b"/*M! a */ b", Syntax { is_mariadb: false, ..UTF8 }), "b");
    }

    #[test]
    fn quotes_follow_the_mode() {
        let text = br#"`a``b` "c" 'd\' e -- ' f"#;
        assert_eq!(names(text, UTF8), "a`b c f");
        assert_eq!(names(text, Syntax { no_backslash_escapes: true, ..UTF8 }), "a`b c e");
        assert_eq!(names(br#""a\" b"#, UTF8), "?");
        assert_eq!(names(br#""a\" b"#, Syntax { ansi_quotes: true, ..UTF8 }), r"a\ b");
        assert_eq!(names(b"[a b]]] 'c", Syntax { bracket_quotes: true, ..UTF8 }), "a b] ?");
    }

    #[test]
    fn the_second_byte_of_a_letter_is_no_backslash() {
        let text = b"'\x95\x5C' a 'b' \x95\x60 c";
        assert_eq!(names(text, Syntax { charset: Charset::ShiftJis, ..UTF8 }), "a ? c");
        assert!(names(text, Syntax { charset: Charset::Unknown, ..UTF8 }).starts_with('?'));
    }

    #[test]
    fn any_short_text_is_read_to_its_end() {
        let bytes = b"'`\\/*!-M\x95 a";
        for number in 0..bytes.len().pow(5) {
            let text =
                [0, 1, 2, 3, 4].map(|place| bytes[number / bytes.len().pow(place) % bytes.len()]);
            let syntax = Syntax { charset: Charset::ShiftJis, ..UTF8 };
            assert!(Lexer::new(&text, syntax).take(6).count() <= text.len(), "{text:?}");
        }
    }
}
