//! Tables of the application's own: their transactions, integrity and evolution.

mod copy;
mod define;
mod evolution;
mod mutate;
mod references;
mod rewrite;
mod sequences;
mod transaction;

pub(crate) use sequences::Sequences;
pub(crate) use transaction::LocalTransaction;
