//! A SQL database as a repository, whichever kind of server it is on.

mod check;
mod digest;
mod fit;
mod source;
mod sql;
mod transaction;

pub(crate) use digest::Hashing;
pub(crate) use sql::Shared;
pub use sql::Sql;
pub use transaction::{LentConnection, SqlConnectionCapability};
