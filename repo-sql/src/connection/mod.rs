//! Sending statements to a server of any kind, and reading what comes back.

mod pool;
mod spool;

pub(crate) use pool::{Cells, Lease, Pool, Prefix, within};
pub(crate) use spool::spool;
