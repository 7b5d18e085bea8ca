//! Tables of the application's own: their transactions, integrity and evolution.

mod evolution;
mod large_objects;
mod locks;
mod mutate;
mod references;
mod sequences;
mod transaction;

pub(crate) use locks::WriteLocks;
pub(crate) use sequences::Sequences;
pub(crate) use transaction::LocalTransaction;
