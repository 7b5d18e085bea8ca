//! The real replicator, cache and local store against a model master, on one thread and a virtual
//! clock. A seed fixes everything. `docs/guarantees.md` says how to run one seed, or very many.

#![allow(
    clippy::unwrap_used,
    clippy::expect_used,
    clippy::panic,
    reason = "a test fails by panicking"
)]

mod checker;
mod clients;
mod disk;
mod executor;
mod logging;
mod master;
mod outside;
mod process;
mod races;
mod run;
mod sabotage;
mod scenario;
mod schema;
mod search;
mod store;
mod workload;
mod world;

use scenario::{Feature, Log, Scenario};

#[test]
fn the_checker_is_silent_when_nothing_races() {
    search::expect_no_violation(10, |_| {
        Scenario::new(Log::WithCascades, &[Feature::Backdoor], &[])
    });
}
