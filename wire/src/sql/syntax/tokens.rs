//! Giving sqlparser the tokens that the front has cut, so that the two cannot disagree on them.

use sqlparser::tokenizer::Token;

use super::unknown;
use crate::reason::{Cause, Reason};
use crate::sql::lexer::{Kind, LiteralKind};
use crate::sql::scan::Scanned;

const MAX_TOKENS: usize = 100_000;
const MAX_NESTING: usize = 16;
/// A chain of operators makes a tree as deep as it is long, and dropping that recurses.
const MAX_CHAIN: usize = 2000;
/// The master cuts a longer name short, with a notice.
const MAX_NAME: usize = 63;

/// What the placeholder of a literal begins with. Its place among the literals follows.
pub(super) const LITERAL: char = '?';

pub(super) fn translate(scanned: &Scanned<'_>) -> Result<Vec<Token>, Reason> {
    check_size(scanned)?;

    let mut literals = 0..;
    let tokens = scanned.tokens.iter().filter(|token| !token.is(";"));
    let translated = tokens.map(|token| match (token.kind, token.name()) {
        (_, Some(name)) if name.is_empty() || name.len() > MAX_NAME => {
            Err(unknown("a name that is empty or too long"))
        }
        (Kind::Word, Some(name)) if name.starts_with(|first: char| first.is_ascii_digit()) => {
            Ok(Token::Number(name, false))
        }
        // sqlparser would take them for aliases.
        (Kind::Word, _) if token.is_any(&["isnull", "notnull"]) => {
            Err(unknown("ISNULL or NOTNULL"))
        }
        (Kind::Word, Some(name)) => Ok(Token::make_word(&name, None)),
        (_, Some(name)) => Ok(Token::make_word(&name, Some('"'))),
        (Kind::Literal(LiteralKind::Other), _) => Err(unknown("a literal of a rare form")),
        (Kind::Literal(_), _) => {
            Ok(Token::Placeholder(format!("{LITERAL}{}", literals.next().unwrap_or_default())))
        }
        (Kind::Parameter, _) => Ok(Token::Placeholder(token.text.into())),
        (Kind::Symbol, _) => symbol(token.text),
        _ => Err(unknown("a quote or comment that is not closed")),
    });
    translated.collect()
}

fn check_size(scanned: &Scanned<'_>) -> Result<(), Reason> {
    // For each open bracket, the length of the chain that it is a part of.
    let mut outer = Vec::new();
    let mut chain = 0;
    for token in &scanned.tokens {
        match token.text {
            "(" | "[" => outer.push(chain),
            ")" | "]" => chain = outer.pop().unwrap_or_default() + 1,
            "," => chain = outer.last().copied().unwrap_or_default(),
            _ => chain += 1,
        }
        if outer.len() > MAX_NESTING || chain > MAX_CHAIN {
            return Err(Cause::Size.into());
        }
    }
    if scanned.tokens.len() > MAX_TOKENS { Err(Cause::Size.into()) } else { Ok(()) }
}

fn symbol(text: &str) -> Result<Token, Reason> {
    Ok(match text {
        "," => Token::Comma,
        "." => Token::Period,
        "(" => Token::LParen,
        ")" => Token::RParen,
        "[" => Token::LBracket,
        "]" => Token::RBracket,
        "::" => Token::DoubleColon,
        "*" => Token::Mul,
        "-" => Token::Minus,
        "||" => Token::StringConcat,
        "=" => Token::Eq,
        "<>" | "!=" => Token::Neq,
        "<" => Token::Lt,
        "<=" => Token::LtEq,
        ">" => Token::Gt,
        ">=" => Token::GtEq,
        _ => return Err(unknown(&format!("the operator {text}"))),
    })
}
