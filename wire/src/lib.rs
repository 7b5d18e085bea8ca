//! The parts of the PostgreSQL front.

#![allow(dead_code, unused_imports, reason = "no session uses them yet")]

mod logins;
mod memory;
mod outage;
mod plan;
mod protocol;
mod reason;
mod registry;
mod rounds;
mod rules;
mod run;
mod shapes;
mod shared;
mod sql;
mod statements;
mod types;
