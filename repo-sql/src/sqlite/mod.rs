//! SQLite.

mod catalog;
mod connection;
pub mod demo;
mod dialect;
mod server;

pub(crate) use server::Sqlite;
