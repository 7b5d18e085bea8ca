//! SQLite.

mod catalog;
mod connection;
pub mod demo;
mod dialect;
mod files;
mod server;

pub(crate) use server::Sqlite;
