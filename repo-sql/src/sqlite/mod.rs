//! SQLite.

mod catalog;
mod connection;
pub mod demo;
mod server;

pub(crate) use server::Sqlite;
