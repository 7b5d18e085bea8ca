//! Writing statements, in the parts of SQL that all dialects share.

mod batch;
mod digest;
mod filter;
mod read;
mod write;
mod writer;

pub(crate) use batch::key_batches;
pub(crate) use digest::{GROUPS, Hashed, Stretch};
pub(crate) use write::Assignments;
pub(crate) use writer::Writer;
