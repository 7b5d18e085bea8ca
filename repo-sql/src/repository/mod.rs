//! A SQL database as a repository, whichever kind of server it is on.

mod catalog;
mod check;
mod database;
mod delete;
mod digest;
mod fit;
mod keys;
mod lend;
mod mutate;
mod rehearsal;
mod retired;
mod session;
mod source;
mod sql;
mod together;
mod transaction;
mod upsert;

pub use lend::{LentConnection, SqlConnectionCapability};
pub use sql::Sql;
