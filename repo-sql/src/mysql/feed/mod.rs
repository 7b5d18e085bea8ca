//! Following MySQL and MariaDB through the row binlog.
//!
//! A position is the number of a binlog file in its upper half, and an offset in its lower.

mod binlog;
mod decode;
mod value;

pub(super) use binlog::Binlog;
