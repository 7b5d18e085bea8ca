//! A SQL database as a repository, whichever kind of server it is on.

mod catalog;
mod check;
mod database;
mod digest;
mod fit;
mod source;
mod sql;
mod transaction;

pub use sql::Sql;
pub use transaction::{LentConnection, SqlConnectionCapability};
