//! Recognising the statements that the front may answer itself.

use super::lexer::{Kind, LiteralKind, Token};

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Ending {
    Commit,
    Rollback,
}

/// A text of one statement that the front may be able to answer itself.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Command {
    Empty,
    Select,
    /// Of a transaction that is not asked to be above READ COMMITTED.
    Begin {
        tag: &'static str,
        is_read_only: bool,
    },
    End(Ending),
    Savepoint(String),
    Release(String),
    RollbackTo(String),
    /// Of one prepared statement, or all.
    Deallocate(Option<String>),
    DiscardAll,
    /// By as many rows as its one literal says.
    MoveForward(String),
    CloseCursor(String),
    Other,
}

/// The first tokens of a statement, with keywords in lower case.
pub(super) struct Words(Vec<String>);

impl Words {
    const MOST: usize = 16;

    pub(super) fn of(statement: &[Token<'_>]) -> Self {
        let word = |token: &Token<'_>| match token.kind {
            Kind::Word | Kind::Symbol => token.text.to_ascii_lowercase(),
            Kind::Literal(LiteralKind::Int4) => "0".into(),
            _ => String::new(),
        };
        Self(statement.iter().take(Self::MOST).map(word).collect())
    }

    pub(super) fn as_strs(&self) -> Vec<&str> {
        self.0.iter().map(String::as_str).collect()
    }
}

pub(super) fn deallocated(statement: &[Token<'_>]) -> Option<String> {
    statement.last().filter(|last| !last.is("all")).map(|last| last.name().unwrap_or_default())
}

pub(super) fn command(statement: &[Token<'_>]) -> Command {
    let words = Words::of(statement);
    let last_name = || statement.last().and_then(Token::name);
    let command = match words.as_strs()[..] {
        ["select", ..] => Some(Command::Select),
        _ if statement.len() > Words::MOST => None,
        ["begin", "work" | "transaction", ref modes @ ..] | ["begin", ref modes @ ..] => {
            begin("BEGIN", modes)
        }
        ["start", "transaction", ref modes @ ..] => begin("START TRANSACTION", modes),
        [verb] | [verb, "work" | "transaction"] if matches!(verb, "commit" | "end") => {
            Some(Command::End(Ending::Commit))
        }
        [verb] | [verb, "work" | "transaction"] if matches!(verb, "rollback" | "abort") => {
            Some(Command::End(Ending::Rollback))
        }
        ["savepoint", _] => last_name().map(Command::Savepoint),
        ["release", _] | ["release", "savepoint", _] => last_name().map(Command::Release),
        ["rollback", "to", _] | ["rollback", "to", "savepoint", _] => {
            last_name().map(Command::RollbackTo)
        }
        ["deallocate", _] | ["deallocate", "prepare", _] => {
            last_name().map(|_| Command::Deallocate(deallocated(statement)))
        }
        ["discard", "all"] => Some(Command::DiscardAll),
        ["move", "forward", "0", _] | ["move", "forward", "0", "in" | "from", _] => {
            last_name().map(Command::MoveForward)
        }
        ["close", name] if name != "all" => last_name().map(Command::CloseCursor),
        _ => None,
    };
    command.unwrap_or(Command::Other)
}

fn begin(tag: &'static str, mut modes: &[&str]) -> Option<Command> {
    let mut is_read_only = false;
    while !modes.is_empty() {
        modes = match modes {
            ["isolation", "level", "read", "committed", rest @ ..]
            | ["not", "deferrable", rest @ ..] => rest,
            ["read", access @ ("only" | "write"), rest @ ..] => {
                is_read_only = *access == "only";
                rest
            }
            _ => return None,
        };
        if let [",", rest @ ..] = modes
            && !rest.is_empty()
        {
            modes = rest;
        }
    }
    Some(Command::Begin { tag, is_read_only })
}
