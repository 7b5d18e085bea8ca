//! Getting at a PostgreSQL server as libpq would.
//!
//! sqlx sets a time zone of its own before the server can tell its default, and refuses a password
//! that SASLprep does. So each connection begins with a login of our own.

mod encryption;
mod endpoint;
mod given;
mod guests;
mod login;
mod password;
mod settings;
mod wire;

pub(super) use endpoint::Endpoint;
pub(super) use login::{Login, Protocol};
