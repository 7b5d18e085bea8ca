//! The resyncs that nobody asks for: on schedule, to catch up, and when SQLite says it has changed.
//!
//! One task runs them all, so they never overlap.

use std::sync::Arc;
use std::time::Duration;

use nearcopy_core::capability::{ResyncJob, ResyncOptions, ResyncState};
use tokio::time::Instant;

use crate::replicator::Replicator;
use crate::tables::Record;

/// Catching up is more pressing than the schedule, but many sidecars may do it at once.
const CATCH_UP_SPEED: f64 = 0.5;
const AFTER_FAILURE: Duration = Duration::from_secs(2);

impl Replicator {
    fn next_scheduled(&self) -> Option<Instant> {
        let every = self.options.resync_every?.min(Duration::from_secs(1 << 32));
        Some(Instant::now() + every.mul_f64(0.9 + crate::link::chance() / 5.0))
    }

    pub(crate) async fn run_schedule(self: Arc<Self>) {
        let (mut scheduled, mut changed, mut link) =
            (self.next_scheduled(), self.tables.changed.subscribe(), self.link.subscribe());
        // The master's data version when the tables were last made due, and whether that is seen to.
        let (mut version, mut last_error) = (None, None);
        loop {
            self.await_up().await;
            let (since, now) = {
                let link = link.borrow_and_update();
                (link.since, link.version.filter(|_| self.options.watch))
            };
            let mut speed = self.options.resync_speed.max(CATCH_UP_SPEED);
            let on_schedule = scheduled.is_some_and(|at| at <= Instant::now());
            match (now, version) {
                // Versions count anew on each connection, and a return makes every table due anyway.
                (Some((number, _)), Some((seen, connected)))
                    if connected == since && number != seen =>
                {
                    self.tables.update_all(|record| record.due = true);
                    speed = self.options.resync_speed;
                }
                (Some((_, at)), Some((_, connected))) if connected == since => {
                    self.tables.update_all(|record| {
                        if !record.due && !record.unchecked && record.loading.is_none() {
                            record.memo.as_of = record.memo.as_of.map(|as_of| as_of.max(at));
                        }
                    })
                }
                (Some((_, at)), _) => self.tables.update_all(|record| {
                    record.due |= record.memo.as_of.is_some_and(|as_of| as_of < at)
                }),
                (None, _) => {}
            }
            version = now.map(|(number, _)| (number, since)).or(version);
            if on_schedule {
                self.tables.update_all(|record| record.due = true);
                speed = self.options.resync_speed;
            }
            let error = self.resync_due(speed).await;
            if let Some(error) = error.as_ref().filter(|_| error != last_error && self.is_up()) {
                tracing::warn!(error, "a resync failed, and will be tried again");
            }
            if error.is_some() {
                tokio::time::sleep(AFTER_FAILURE).await;
            }
            last_error = error;
            if on_schedule {
                scheduled = self.next_scheduled();
            }
            // Both senders live as long as `self`.
            tokio::select! {
            biased;
                _ = link.changed() => {}
                _ = changed.wait_for(|()| self.tables.any(|_, record| is_ripe(record))) => {}
                () = tokio::time::sleep_until(scheduled.unwrap_or_else(Instant::now)), if scheduled.is_some() => {}
            }
        }
    }

    /// Resyncs the tables that are due, and returns why that failed if it did.
    async fn resync_due(self: &Arc<Self>, speed: f64) -> Option<String> {
        if !self.tables.any(|_, record| is_ripe(record)) {
            return None;
        }
        // A table that is about to be copied again needs no resync.
        if let Err(error) = self.reconcile().await {
            return Some(error.to_string());
        }
        let mut options = ResyncOptions::default().speed(speed);
        options.rows_per_second = self.options.resync_rows_per_second;
        options.tables = self
            .tables
            .all()
            .into_iter()
            .filter(|(_, record)| is_ripe(record))
            .map(|(name, _)| name)
            .collect();
        if options.tables.is_empty() {
            return None;
        }
        let job = match self.new_job(options) {
            Ok(job) => job,
            Err(error) => return Some(error.to_string()),
        };
        job.make_automatic();
        self.jobs.list(job.clone());
        job.options.tables.iter().for_each(|table| {
            _ = self.tables.update(table, |record| (record.due, record.unchecked) = (false, true))
        });
        let (unfinished, ending) = (Unfinished(self, &job.options.tables), job.ending());
        self.run_job(&job).await;
        drop(ending);
        let report = job.report();
        // A job that an operator cancelled is not started again; one that failed is.
        if report.state != ResyncState::Failed || report.compared > 0 {
            std::mem::forget(unfinished);
        }
        report.error
    }
}

/// Leaves tables due if their resync is cut short, as by a stop.
struct Unfinished<'a>(&'a Replicator, &'a [String]);

impl Drop for Unfinished<'_> {
    fn drop(&mut self) {
        self.1.iter().for_each(|table| self.0.tables.mark_due(table));
    }
}

fn is_ripe(record: &Record) -> bool {
    record.due && record.memo.as_of.is_some() && record.loading.is_none() && record.failed.is_none()
}
