//! PostgreSQL.
//!
//! Values travel as the text of their type's own input and output functions, which is also what
//! the replication stream holds. So one decoder serves both, and no type is unknown. Only the
//! pages of a scan take a shorter way for the commonest types.

mod access;
mod catalog;
mod cells;
mod connection;
mod dialect;
mod feed;
mod fingerprint;
mod gateway;
mod hash;
mod native;
mod script;
mod server;
mod style;
mod text;

pub(crate) use server::Postgres;
