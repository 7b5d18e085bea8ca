//! The parts of the PostgreSQL front.

#![allow(dead_code, unused_imports, reason = "no session uses them yet")]

mod protocol;
mod reason;
mod rounds;
mod rules;
mod sql;
mod types;
