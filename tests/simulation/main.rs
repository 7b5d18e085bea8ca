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

use std::sync::Arc;

use scenario::Scenario;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

#[test]
fn the_promises_hold() {
    search::expect_no_violation(400, Scenario::from_seed);
}

/// A repair removes the rows below a changed key, while the trace of that change is too large to list.
#[test]
fn a_cascade_that_cannot_be_listed_outlasts_a_repair() {
    let seed = 60_973;
    let report = run::run(seed, Scenario::from_seed(seed), &Arc::default(), false);
    assert!(report.violations.is_empty(), "NEARCOPY_SEED={seed}: {}", report.violations[0]);
}

#[test]
fn one_seed_gives_one_history() {
    let used_store = Arc::default();
    let mut earlier = Vec::new();
    for seed in 0..12 {
        let [first, second] = [&used_store, &Arc::default()]
            .map(|store| run::run(seed, Scenario::from_seed(seed), store, true).history);

        let difference = first.iter().zip(&second).find(|(first, second)| first != second);
        assert_eq!((difference, first.len()), (None, second.len()), "NEARCOPY_SEED={seed}");
        assert_ne!(first, earlier, "another seed gives another history");
        earlier = first;
    }
}
