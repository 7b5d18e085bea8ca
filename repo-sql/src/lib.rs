//! PostgreSQL, MySQL, MariaDB and SQLite as repositories, on sqlx.
//!
//! What is the same for all is written once, against the `Dialect` trait. Each kind of server is
//! a folder that implements it.

// With no driver there is nothing to use the shared parts, and with one only some of them.
#![cfg_attr(not(all(feature = "postgres", feature = "mysql", feature = "sqlite")), allow(unused))]

mod connection;
mod dialect;
mod error;
mod log;
#[cfg(feature = "mysql")]
mod mysql;
mod options;
#[cfg(feature = "postgres")]
mod postgres;
mod repository;
#[cfg(feature = "sqlite")]
mod sqlite;
mod statement;

pub use options::{Follow, SqlOptions};
pub use repository::{LentConnection, Sql, SqlConnectionCapability};
#[cfg(feature = "sqlite")]
pub use sqlite::demo;
pub use sqlx;
