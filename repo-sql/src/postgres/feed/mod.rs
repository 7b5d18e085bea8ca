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
mod slot;

pub(super) use slot::Slot;
