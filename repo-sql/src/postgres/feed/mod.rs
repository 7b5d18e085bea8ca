//! Following PostgreSQL through a logical replication slot.

mod client;
mod decode;
mod delivered;
mod directory;
mod history;
mod joining;
mod prerequisites;
mod publication;
mod published;
mod read_ahead;
mod relation;
mod retention;
mod slot;
mod synchronous;

pub(super) use prerequisites::abandoned;
pub(super) use slot::Slot;
