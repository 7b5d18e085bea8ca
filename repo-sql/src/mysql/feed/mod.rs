//! Following MySQL and MariaDB through the row binlog.

mod binlog;
mod client;
mod decode;
mod position;
mod prerequisites;
mod value;

pub(super) use binlog::Binlog;
