//! All tests that span crates, in one binary. Those that need a server are ignored by plain
//! `cargo test`, and run by `ops/test`.

#![allow(
    clippy::unwrap_used,
    clippy::expect_used,
    clippy::panic,
    reason = "a test fails by panicking"
)]

#[macro_use]
mod harness;

mod conformance;
mod faults;
mod fleet;
mod following;
mod front;
mod harm;
mod local;
mod masters;
mod replication;
mod sidecar;
mod typed;
