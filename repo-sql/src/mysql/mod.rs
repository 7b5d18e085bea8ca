//! MySQL and MariaDB.
//!
//! Statements use the text protocol, since the binary one reads a zero date as null. Values are
//! written as numbers or in hexadecimal, so no setting of the server can change what they mean.

mod access;
mod catalog;
mod collation;
mod connection;
mod databases;
mod dialect;
mod expression;
mod feed;
mod hash;
mod lexer;
mod logging;
mod native;
mod server;
mod zone;

pub(crate) use server::MySql;
