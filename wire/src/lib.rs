//! The parts of the PostgreSQL front.

#![allow(dead_code, unused_imports, reason = "no session uses them yet")]

mod plan;
mod protocol;
mod reason;
mod rounds;
mod rules;
mod run;
mod sql;
mod types;
