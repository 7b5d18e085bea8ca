//! Sending statements to a server of any kind, and reading what comes back.

mod cells;
mod driver;
mod lease;
mod manager;
mod pool;
mod pulse;
mod spool;
mod statement;
mod timeout;

pub(crate) use cells::Cells;
pub(crate) use driver::{Connect, Connection, Executed, Purpose};
pub(crate) use lease::{Lease, Prefix};
pub(crate) use pool::{Pool, Pools};
pub(crate) use pulse::Pulse;
pub(crate) use statement::{Effect, Form, Statement};
pub(crate) use timeout::within;
