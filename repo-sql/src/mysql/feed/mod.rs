//! Following MySQL and MariaDB through the row binlog.
//!
//! `binlog` opens the log, and `decode` takes each event of it. Rows go by way of `rows` and `value`,
//! statements by way of `statement`, and both wait in `transaction` for its end.

mod activity;
mod alteration;
mod binlog;
mod client;
mod conventions;
mod decode;
mod event;
mod position;
mod prerequisites;
mod rows;
mod session;
mod statement;
mod transaction;
mod value;
mod visibility;

pub(super) use binlog::Binlog;
