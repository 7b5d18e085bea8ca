//! Comparing the master's catalog with the copies, and starting whatever that calls for.

use std::sync::Arc;
use std::time::Duration;

use nearcopy_core::{Catalog, Result, Table};
use tokio::time::Instant;

use super::enroll::enroll;
use super::list::list_tables;
use super::work::{Job, Workers};
use crate::parts::Parts;
use crate::tables::{Record, Work};
use crate::tasks::Tasks;

/// How long after a failed job the next one starts.
const RETRY: Duration = Duration::from_secs(10);
/// Reviews that nobody asks for take at most one part in this many of the time.
const IDLE_SHARE: u32 = 20;

pub(crate) async fn watch_catalog(parts: Arc<Parts>, tasks: Arc<Tasks>) {
    let mut reviewer =
        Reviewer { workers: Workers::new(parts.clone(), tasks), parts: &parts, reshapings: 0 };
    let reviews = &parts.tables.reviews;
    let mut last_error = None;
    loop {
        parts.link.await_up().await;
        let began = Instant::now();
        let requests = reviews.begin();
        let outcome = reviewer.review().await;

        let error = outcome.as_ref().err().filter(|error| !error.is_retryable());
        let error = error.map(ToString::to_string);
        if let Some(error) = error.as_ref().filter(|_| error != last_error) {
            tracing::warn!(error, "cannot bring the tables in line with the master's");
        }
        last_error = error;

        reviews.answer(requests, outcome);
        let pause = parts.options.probe_every.max(began.elapsed() * IDLE_SHARE).min(RETRY);
        reviews.await_request(pause).await;
    }
}

/// Has the catalog reviewed, and waits for the work that this starts.
pub(crate) async fn bring_in_line(parts: &Parts) -> Result<Arc<Catalog>> {
    let catalog = parts.link.await_review().await?;
    for table in catalog.tables() {
        // A table whose load fails says so itself when it is read.
        let awaits_snapshot = |record: &Record| {
            parts.progress.is_mirroring()
                && record.is_on_feed()
                && !record.is_followed()
                && record.failure.is_none()
        };
        let is_busy = |record: &Record| record.work != Work::None || awaits_snapshot(record);
        let is_idle = || !parts.tables.is(&table.name, is_busy);
        parts.link.await_work(parts.tables.wait_until(is_idle)).await?;
    }
    Ok(catalog)
}

struct Reviewer<'a> {
    parts: &'a Parts,
    workers: Workers,
    /// How many reshapings there had been when the catalog was last read.
    reshapings: u64,
}

impl Reviewer<'_> {
    async fn review(&mut self) -> Result<Arc<Catalog>> {
        let Parts { link, tables, .. } = self.parts;
        let reshapings = tables.reshapings();
        if reshapings != self.reshapings {
            link.await_visible().await?;
            self.reshapings = reshapings;
        }

        let catalog = link.read_catalog().await?;
        tables.set_catalog(catalog.clone());

        let wanted = list_tables(self.parts, &catalog).await?;
        enroll(self.parts, &catalog, &wanted).await?;
        wanted.into_iter().for_each(|table| self.start_job(table));

        tables.check_ready();
        Ok(catalog)
    }

    fn start_job(&self, table: Table) {
        let tables = &self.parts.tables;
        let record = tables.read(&table.name, Record::clone);
        let Some(record) = record.filter(|record| record.work == Work::None) else { return };

        match (self.job_for(&table, &record), &record.failure) {
            (Some(_), Some(failure)) if failure.at.elapsed() <= RETRY => {}
            (Some(job), _) => self.workers.start(job, table),
            // What called for the job that failed has gone away.
            (None, Some(_)) => _ = tables.update(&table.name, |record| record.failure = None),
            (None, None) => {}
        }
    }

    /// What it takes to make the copy match `table`.
    fn job_for(&self, table: &Table, record: &Record) -> Option<Job> {
        let load = Job::Load { reshapings: self.reshapings };
        let Ok(copy) = self.parts.replica.table(&table.name) else { return Some(load) };
        let is_outdated = !self.parts.tables.is_up_to_date(&copy)
            || !record.is_copy_of(&self.parts.link.identity());
        if is_outdated && !record.is_distrusted() {
            self.parts.tables.distrust(&table.name);
        }

        let can_join_feed = self.parts.progress.is_live()
            && record.enrollment.epoch().is_some()
            && !record.is_followed();
        if is_outdated || can_join_feed || record.rebuilds_asked > record.rebuilds_done {
            Some(load)
        } else {
            (copy != *table).then_some(Job::Alter)
        }
    }
}
