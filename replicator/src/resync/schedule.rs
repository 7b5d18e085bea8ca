//! The resyncs that nobody asks for: on schedule, to catch up, and when SQLite says it has changed.
//!
//! One task runs them all, so they never overlap.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use nearcopy_core::capability::{ResyncJob, ResyncOptions};
use tokio::time::Instant;

use super::jobs::Resyncs;
use super::pass::run_job;
use crate::backoff::chance;
use crate::link::Health;
use crate::parts::Parts;
use crate::tables::{Check, Record, Tables, Work};

/// Catching up is more pressing than the schedule, but many sidecars may do it at once.
const CATCH_UP_SPEED: f64 = 0.5;
const AFTER_FAILURE: Duration = Duration::from_secs(2);
/// Under steady writes a table can be due again as soon as it is resynced.
const AFTER_RESYNC: Duration = Duration::from_millis(100);

pub(crate) async fn run_schedule(parts: Arc<Parts>, resyncs: Arc<Resyncs>) {
    let Parts { tables, link, options, .. } = &*parts;
    let mut health = link.watch_health();
    let mut versions = Versions::default();
    let mut scheduled = next_scheduled(options.resync_every);
    let mut last_error = None;
    loop {
        link.await_up().await;
        let now = health.borrow_and_update().clone();
        let has_changed = options.watch && versions.has_changed(&now, tables);
        let is_on_schedule = scheduled.is_some_and(|at| at <= Instant::now());

        let mut speed = options.resync_speed.max(CATCH_UP_SPEED);
        if has_changed || is_on_schedule {
            tables.update_all(|record| record.check = Check::Due);
            speed = options.resync_speed;
        }

        if tables.any(is_ripe) {
            let error = resync_due(&parts, &resyncs, speed).await.err();
            if let Some(error) = error.as_ref().filter(|_| error != last_error && link.is_up()) {
                tracing::warn!(error, "a resync failed, and will be tried again");
            }
            tokio::time::sleep(if error.is_some() { AFTER_FAILURE } else { AFTER_RESYNC }).await;
            last_error = error;
        }
        if is_on_schedule {
            scheduled = next_scheduled(options.resync_every);
        }

        tokio::select! {
            biased;
            _ = health.changed() => {}
            () = tables.wait_until(|| tables.any(is_ripe)) => {}
            () = tokio::time::sleep_until(scheduled.unwrap_or_else(Instant::now)), if scheduled.is_some() => {}
        }
    }
}

pub(super) fn next_scheduled(every: Option<Duration>) -> Option<Instant> {
    let every = every?.min(Duration::from_secs(1 << 32));
    Some(Instant::now() + every.mul_f64(0.9 + chance() / 5.0))
}

fn is_ripe(record: &Record) -> bool {
    record.check == Check::Due
        && record.has_copy()
        && record.work == Work::None
        && record.failure.is_none()
}

/// Resyncs the tables that are due, or tells why that failed.
async fn resync_due(parts: &Parts, resyncs: &Resyncs, speed: f64) -> Result<(), String> {
    // A table that is about to be copied again needs no resync.
    parts.link.await_review().await.map_err(|error| error.to_string())?;
    let mut options = ResyncOptions::default().speed(speed);
    options.rows_per_second = parts.options.resync_rows_per_second;
    options.tables = parts.tables.names(is_ripe);
    if options.tables.is_empty() {
        return Ok(());
    }

    let job = resyncs.new_job(options).map_err(|error| error.to_string())?;
    for table in &job.options.tables {
        parts.tables.update(table, |record| record.check = Check::Begun);
    }

    // A job that an operator cancelled is not started again; one that failed is.
    let ending = job.ending();
    run_job(parts, &job).await.iter().for_each(|table| parts.tables.mark_due(table));
    drop(ending);
    job.report().error.map_or(Ok(()), Err)
}

/// Follows the data version of a master that has one.
#[derive(Default)]
struct Versions {
    last: Option<Seen>,
}

struct Seen {
    number: i64,
    /// Versions count anew each time the master comes up.
    up_since: Option<SystemTime>,
}

impl Versions {
    /// Whether the master has changed since the last call. If it has not, the ages move on.
    fn has_changed(&mut self, health: &Health, tables: &Tables) -> bool {
        let Some(version) = health.version else { return false };
        let last = self.last.replace(Seen { number: version.number, up_since: health.since });

        match last.filter(|last| last.up_since == health.since) {
            Some(last) if last.number != version.number => return true,
            Some(_) => tables.update_all(|record| {
                if record.check == Check::NotNeeded && record.work == Work::None {
                    record.advance_to(version.at);
                }
            }),
            // Nothing is known of the time before the first version.
            None => {
                let is_older = |table: &String| tables.as_of(table) < Some(version.at);
                let copies = tables.names(Record::has_copy);
                copies
                    .iter()
                    .filter(|table| is_older(table))
                    .for_each(|table| tables.mark_due(table));
            }
        }
        false
    }
}
