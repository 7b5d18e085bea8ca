//! Writing statements, in the parts of SQL that all dialects share.

mod batch;
mod filter;
mod read;
mod write;
mod writer;

pub(crate) use batch::key_batches;
pub(crate) use writer::{MAIN, Writer};
