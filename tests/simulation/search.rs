//! Running many seeds, and reporting one that fails so that it can be run again.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use parking_lot::Mutex;

use crate::checker::Breach;
use crate::run::{Report, run};
use crate::scenario::{Fault, Scenario};

/// A search ends once it has found this many seeds that fail.
const MAX_FAILURES: usize = 20;

fn variable(name: &str) -> Option<u64> {
    std::env::var(name).ok().map(|number| number.parse().unwrap())
}

/// `usual` seeds from the first on, unless `NEARCOPY_SEED` and `NEARCOPY_SEEDS` say otherwise.
fn seeds(usual: u64) -> Range<u64> {
    let first = variable("NEARCOPY_SEED");
    let count = variable("NEARCOPY_SEEDS").unwrap_or(if first.is_some() { 1 } else { usual });
    let first = first.unwrap_or(0);
    println!("NEARCOPY_SEED={first} NEARCOPY_SEEDS={count}");
    first..first + count
}

#[derive(Debug, Default)]
pub(crate) struct Totals {
    pub(crate) seeds: u64,
    pub(crate) commits: u64,
    pub(crate) judged: u64,
    pub(crate) faults: BTreeMap<Fault, u64>,
}

impl Totals {
    fn add(&mut self, report: &Report) {
        self.seeds += 1;
        self.commits += report.commits;
        self.judged += report.judged;
        for (fault, count) in &report.faults {
            *self.faults.entry(*fault).or_default() += count;
        }
    }
}

/// Fails unless every promise holds for each seed. A single seed has its history printed.
pub(crate) fn expect_no_violation(usual: u64, scenario: impl Fn(u64) -> Scenario + Sync) -> Totals {
    let seeds = seeds(usual);
    let is_alone = seeds.end == seeds.start + 1;
    let next = AtomicU64::new(seeds.start);
    let totals = Mutex::new(Totals::default());
    let failures = Mutex::new(Vec::new());

    let work = || {
        let store = Arc::default();
        loop {
            let seed = next.fetch_add(1, Relaxed);
            if seed >= seeds.end || failures.lock().len() >= MAX_FAILURES {
                return;
            }
            let _named = NameOnPanic(seed);
            let report = run(seed, scenario(seed), &store, is_alone);
            report.history.iter().for_each(|event| println!("{event}"));
            totals.lock().add(&report);
            if let Some(violation) = report.violations.first() {
                let scenario = scenario(seed);
                failures
                    .lock()
                    .push(format!("NEARCOPY_SEED={seed}: {violation}\n    {scenario:?}"));
            }
        }
    };
    std::thread::scope(|scope| {
        for _ in 0..std::thread::available_parallelism().map_or(1, usize::from) {
            scope.spawn(work);
        }
    });

    let (totals, failures) = (totals.into_inner(), failures.into_inner());
    println!("{totals:?}");
    assert!(failures.is_empty(), "\n{}", failures.join("\n"));
    totals
}

/// Fails unless the checker reports `breach` for one of the first seeds.
pub(crate) fn expect_breach(breach: Breach, scenario: &Scenario) {
    let store = Arc::default();
    let found = seeds(200).find_map(|seed| {
        let mut violations = run(seed, scenario.clone(), &store, false).violations.into_iter();
        Some((seed, violations.find(|violation| violation.breach == breach)?))
    });
    let (seed, violation) = found.unwrap_or_else(|| panic!("no seed shows {breach:?}"));
    println!("NEARCOPY_SEED={seed}: {violation}");
}

struct NameOnPanic(u64);

impl Drop for NameOnPanic {
    fn drop(&mut self) {
        if std::thread::panicking() {
            println!("NEARCOPY_SEED={} panicked", self.0);
        }
    }
}
