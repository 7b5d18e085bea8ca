//! Following PostgreSQL through a logical replication slot.

mod decode;
mod prerequisites;
mod publication;
mod read_ahead;
mod slot;

pub(super) use slot::Slot;
