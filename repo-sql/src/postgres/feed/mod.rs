//! Following PostgreSQL through a logical replication slot.

mod client;
mod decode;
mod delivered;
mod prerequisites;
mod publication;
mod read_ahead;
mod slot;

pub(super) use slot::Slot;
