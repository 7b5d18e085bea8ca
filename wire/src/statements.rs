//! What became of the statements of each shape.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use foldhash::HashMap;
use metrics::{Counter, counter, describe_counter};
use parking_lot::Mutex;
use serde::Serialize;

use crate::reason::{Cause, Reason};

const MAX_SHAPES: usize = 2000;

/// Where a statement ended up.
#[derive(Clone)]
pub(crate) enum Outcome {
    /// It was answered from the copy.
    Read,
    /// It needed neither the copy nor the master, as a BEGIN.
    Answered,
    Passed(Reason),
    /// It needed the master, which was down.
    Refused(Reason),
}

/// The statements of one shape.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct StatementReport {
    /// Their text, with `?` for each value.
    pub statement: String,
    /// How many the front has answered.
    pub local: u64,
    /// The time that those took in all.
    pub local_seconds: f64,
    /// How many went to the master.
    pub passed: u64,
    /// The time that those took in all.
    pub passed_seconds: f64,
    /// How many needed the master while it was down.
    pub refused: u64,
    /// Why they were passed on or refused, the commonest first.
    pub reasons: Vec<Passing>,
}

/// One reason for which statements needed the master.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Passing {
    /// A stable name for its kind.
    pub cause: &'static str,
    /// What it was the last time.
    pub reason: String,
    /// What would have the front answer such a statement.
    pub remedy: String,
    /// How often it was met.
    pub count: u64,
}

/// What the front has done since it started.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct StatementsReport {
    /// How many statements were answered from the copy.
    pub local_reads: u64,
    /// The commonest shapes, the most frequent first.
    pub statements: Vec<StatementReport>,
}

#[derive(Default)]
struct Tally {
    count: AtomicU64,
    nanoseconds: AtomicU64,
}

impl Tally {
    fn add(&self, took: Duration) {
        self.count.fetch_add(1, Relaxed);
        self.nanoseconds.fetch_add(took.as_nanos() as u64, Relaxed);
    }

    fn seconds(&self) -> f64 {
        self.nanoseconds.load(Relaxed) as f64 / 1e9
    }
}

#[derive(Default)]
pub(crate) struct Entry {
    text: Arc<str>,
    local: Tally,
    passed: Tally,
    refused: Tally,
    reasons: Mutex<Vec<(Reason, u64)>>,
    is_listed: AtomicBool,
}

impl Entry {
    fn calls(&self) -> u64 {
        [&self.local, &self.passed, &self.refused]
            .iter()
            .map(|tally| tally.count.load(Relaxed))
            .sum()
    }

    fn add_reason(&self, reason: Reason) {
        let mut reasons = self.reasons.lock();
        match reasons.iter_mut().find(|(known, _)| known.cause == reason.cause) {
            Some(known) => *known = (reason, known.1 + 1),
            None => reasons.push((reason, 1)),
        }
    }

    fn report(&self) -> StatementReport {
        let passing = |(reason, count): &(Reason, u64)| Passing {
            cause: reason.cause.code(),
            reason: reason.text(),
            remedy: reason.remedy(),
            count: *count,
        };
        let mut reasons = Vec::from_iter(self.reasons.lock().iter().map(passing));
        reasons.sort_by_key(|passing| std::cmp::Reverse(passing.count));
        StatementReport {
            statement: self.text.to_string(),
            local: self.local.count.load(Relaxed),
            local_seconds: self.local.seconds(),
            passed: self.passed.count.load(Relaxed),
            passed_seconds: self.passed.seconds(),
            refused: self.refused.count.load(Relaxed),
            reasons,
        }
    }
}

pub(crate) struct Statements {
    entries: Mutex<HashMap<Arc<str>, Arc<Entry>>>,
    local_reads: AtomicU64,
    local: Counter,
    refused: Counter,
    /// By cause.
    passed: Vec<Counter>,
}

impl Statements {
    pub(crate) fn new() -> Self {
        describe_counter!(
            "nearcopy_pg_local_total",
            "Statements that the PostgreSQL front has answered."
        );
        describe_counter!(
            "nearcopy_pg_passed_total",
            "Statements that it has passed on to the master."
        );
        describe_counter!(
            "nearcopy_pg_refused_total",
            "Statements that needed the master while it was down."
        );
        Self {
            entries: Mutex::default(),
            local_reads: AtomicU64::new(0),
            local: counter!("nearcopy_pg_local_total"),
            refused: counter!("nearcopy_pg_refused_total"),
            passed: Cause::ALL
                .iter()
                .map(|cause| counter!("nearcopy_pg_passed_total", "cause" => cause.code()))
                .collect(),
        }
    }

    /// `text` must hold no value.
    pub(crate) fn entry(&self, text: &str) -> Arc<Entry> {
        let known = self.entries.lock().get(text).cloned();
        known
            .unwrap_or_else(|| self.list(Arc::new(Entry { text: text.into(), ..Entry::default() })))
    }

    /// Returns the entry that is listed for its text. If the list is full, its rarer half goes.
    fn list(&self, entry: Arc<Entry>) -> Arc<Entry> {
        let mut entries = self.entries.lock();
        if entries.len() >= MAX_SHAPES {
            let mut all = Vec::from_iter(entries.values().cloned());
            all.sort_by_cached_key(|entry| entry.calls());
            for rare in &all[..MAX_SHAPES / 2] {
                rare.is_listed.store(false, Relaxed);
                entries.remove(&rare.text);
            }
        }
        let listed = entries.entry(entry.text.clone()).or_insert(entry);
        listed.is_listed.store(true, Relaxed);
        listed.clone()
    }

    pub(crate) fn record(&self, entry: &Arc<Entry>, outcome: Outcome, took: Duration) {
        let listed = (!entry.is_listed.load(Relaxed)).then(|| self.list(entry.clone()));
        let entry = listed.as_ref().unwrap_or(entry);
        match outcome {
            Outcome::Read | Outcome::Answered => {
                self.local_reads.fetch_add(matches!(outcome, Outcome::Read).into(), Relaxed);
                self.local.increment(1);
                entry.local.add(took);
            }
            Outcome::Passed(reason) => {
                self.passed[reason.cause as usize].increment(1);
                entry.passed.add(took);
                entry.add_reason(reason);
            }
            Outcome::Refused(reason) => {
                self.refused.increment(1);
                entry.refused.add(took);
                entry.add_reason(reason);
            }
        }
    }

    pub(crate) fn report(&self) -> StatementsReport {
        let mut entries =
            Vec::from_iter(self.entries.lock().values().filter(|entry| entry.calls() > 0).cloned());
        entries.sort_by_cached_key(|entry| (std::cmp::Reverse(entry.calls()), entry.text.clone()));
        let statements = entries.iter().map(|entry| entry.report()).collect();
        StatementsReport { local_reads: self.local_reads.load(Relaxed), statements }
    }
}
