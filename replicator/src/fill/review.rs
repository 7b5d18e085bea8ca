//! Comparing the master's catalog with the copies, and starting whatever that calls for.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use nearcopy_core::{Catalog, Result, Table};
use tokio::time::Instant;

use super::enroll::enroll;
use super::work::{Job, Workers};
use crate::parts::Parts;
use crate::tables::{Record, State, Work};

/// How long after a failed job the next one starts.
const RETRY: Duration = Duration::from_secs(10);
/// Reviews that nobody asks for take at most one part in this many of the time.
const IDLE_SHARE: u32 = 20;

pub(crate) async fn watch_catalog(parts: Arc<Parts>) {
    let mut reviewer =
        Reviewer { workers: Workers::new(parts.clone()), parts: &parts, reshapings: 0 };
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
        let is_idle = || !parts.tables.is(&table.name, |record| record.work != Work::None);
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
        let Parts { link, tables, directory, .. } = self.parts;
        let reshapings = tables.reshapings();
        if reshapings != self.reshapings {
            link.await_visible().await?;
            self.reshapings = reshapings;
        }

        let catalog = link.read_catalog().await?;
        tables.set_catalog(catalog.clone());

        let mut skipped = catalog.skipped().clone();
        let mut wanted = catalog.tables();
        for table in wanted.extract_if(.., |table| directory.is_local_only(&table.name)) {
            skipped.insert(table.name.clone(), "a local-only table has its name".into());
        }
        wanted.retain(|table| !tables.is_kept_on_master(&table.name));

        self.remove_all_but(&wanted).await?;
        self.update_records(&catalog, &wanted, &skipped);
        enroll(self.parts, &catalog, &wanted).await?;
        wanted.into_iter().for_each(|table| self.start_job(table));

        tables.check_ready();
        Ok(catalog)
    }

    async fn remove_all_but(&self, wanted: &[Table]) -> Result<()> {
        let is_wanted =
            |name: &String| wanted.binary_search_by(|table| table.name.cmp(name)).is_ok();
        let is_leaving = |record: &Record| {
            record.is_kept_on_master && !matches!(record.state, State::MasterOnly)
        };

        let mut names = self.parts.tables.names(|record| record.has_copy() || is_leaving(record));
        names.retain(|name| !is_wanted(name));
        for table in names {
            tracing::info!(table, "removing the copy of a table that is no longer wanted or there");
            self.parts.writer.remove_copy(&table).await?;
        }
        Ok(())
    }

    fn update_records(
        &self,
        catalog: &Catalog,
        wanted: &[Table],
        skipped: &BTreeMap<String, String>,
    ) {
        let tables = &self.parts.tables;
        for (name, reason) in skipped {
            let is_news = tables.upsert(name, |record| {
                let is_news = match &record.state {
                    State::Absent => true,
                    State::Skipped(before) => before != reason,
                    // A copy that has just been put in place goes in the next review.
                    State::MasterOnly | State::Polled(_) | State::Followed(_) => false,
                };
                if is_news {
                    record.state = State::Skipped(reason.clone());
                }
                is_news
            });
            if is_news {
                tracing::warn!(table = name, "the table is skipped: {reason}");
            }
        }

        for table in wanted {
            tables.upsert(&table.name, |record| {
                if let State::Skipped(_) = record.state {
                    record.state = State::Absent;
                }
            });
        }

        tables.retain(|name, record| {
            record.is_kept_on_master
                || record.has_copy()
                || record.work != Work::None
                || skipped.contains_key(name)
                || catalog.get(name).is_some()
        });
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
