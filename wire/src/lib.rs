//! The parts of the PostgreSQL front.

#![allow(dead_code, unused_imports, reason = "no session uses them yet")]

mod protocol;
mod reason;
mod sql;
mod types;
