//! PostgreSQL, MySQL, MariaDB and SQLite as repositories, on sqlx.
//!
//! Each layer imports only those before it:
//!
//! 1. `dialect`: how SQL text differs between kinds of server.
//! 2. `connection`: sending statements, from pools.
//! 3. `network`, `statement`: reaching a server; writing the statements that all servers share.
//! 4. `postgres`, `mysql`, `sqlite`: one folder for each kind of `server`, with its dialect,
//!    driver, catalog and change feed.
//! 5. `repository`: [`Sql`], its transactions and its capabilities.

// With no driver there is nothing to use the shared parts, and with one only some of them.
#![cfg_attr(not(all(feature = "postgres", feature = "mysql", feature = "sqlite")), allow(unused))]

mod connection;
mod dialect;
mod error;
mod log;
#[cfg(feature = "mysql")]
mod mysql;
#[cfg(feature = "tls")]
mod network;
mod options;
#[cfg(feature = "postgres")]
mod postgres;
mod repository;
mod sequence;
mod server;
#[cfg(feature = "sqlite")]
mod sqlite;
mod statement;

pub use options::{Follow, SqlOptions};
pub use repository::{LentConnection, Sql, SqlConnectionCapability};
#[cfg(feature = "sqlite")]
pub use sqlite::demo;
pub use sqlx;
