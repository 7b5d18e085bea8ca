//! The text of statements: tokens, shapes, what each may do, and the syntax of those that only read.

mod command;
mod effects;
mod lexer;
mod masking;
mod outline;
mod scan;
pub(crate) mod syntax;

pub(crate) use command::{Command, Ending};
pub(crate) use effects::Effects;
pub(crate) use lexer::{Escapes, LiteralKind};
pub(crate) use masking::masked;
pub(crate) use outline::Outline;
pub(crate) use scan::{Literal, Scanned};
