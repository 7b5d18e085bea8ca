//! Running long work on a table in the background, and recording how it ended.

use std::sync::Arc;
use std::time::Duration;

use nearcopy_core::{Error, ErrorKind, Table};
use tokio::sync::Semaphore;
use tokio::time::Instant;

use super::load::{Load, Setback};
use crate::parts::Parts;
use crate::tables::{Check, Failure, Work};
use crate::tasks::Tasks;

const LOADS_AT_ONCE: usize = 3;
/// How long a first fill waits for the feed to open, to spare a second one when it does.
const FEED_GRACE: Duration = Duration::from_secs(10);
const AFTER_SETBACK: Duration = Duration::from_millis(200);

#[derive(Clone, Copy)]
pub(super) enum Job {
    /// Make a new copy, by a description that was read after this many reshapings.
    Load { reshapings: u64 },
    /// Build and drop indexes of the copy that is there.
    Alter,
}

#[derive(Clone)]
pub(super) struct Workers {
    parts: Arc<Parts>,
    tasks: Arc<Tasks>,
    loads: Arc<Semaphore>,
    index_builds: Arc<Semaphore>,
}

impl Workers {
    pub(super) fn new(parts: Arc<Parts>, tasks: Arc<Tasks>) -> Self {
        let loads = Arc::new(Semaphore::new(LOADS_AT_ONCE));
        Self { parts, tasks, loads, index_builds: Arc::new(Semaphore::new(1)) }
    }

    pub(super) fn start(&self, job: Job, table: Table) {
        let work = match job {
            Job::Load { .. } => Work::Loading(0),
            Job::Alter => Work::Altering,
        };
        self.parts.tables.update(&table.name, |record| record.work = work);

        let this = self.clone();
        self.tasks.spawn(async move {
            let outcome = match job {
                Job::Load { reshapings } => this.load(&table, reshapings).await,
                Job::Alter => this.alter(&table).await,
            };
            this.end(&table, outcome).await;
        });
    }

    async fn load(&self, table: &Table, reshapings: u64) -> Result<(), Setback> {
        let Parts { tables, writer, progress, .. } = &*self.parts;
        let name = &table.name;
        progress.await_attempt(FEED_GRACE).await;
        // The semaphore is never closed.
        let _permit = self.loads.acquire().await;

        let began = Instant::now();
        let rebuilds_asked = tables.read(name, |record| record.rebuilds_asked).unwrap_or(0);
        if let Err(setback) = Load::new(&self.parts, table, reshapings).run().await {
            writer.abandon_load(name).await;
            tables.update(name, |record| record.check = Check::Due);
            return Err(setback);
        }

        let rows = tables.update(name, |record| {
            record.rebuilds_done = rebuilds_asked;
            record.work.rows_loaded()
        });
        let seconds = began.elapsed().as_millis() as f64 / 1e3;
        tracing::info!(table = name, rows = rows.flatten(), seconds, "copied");
        Ok(())
    }

    async fn alter(&self, table: &Table) -> Result<(), Setback> {
        // The semaphore is never closed.
        let _permit = self.index_builds.acquire().await;
        self.parts.writer.alter(table.clone()).await.map_err(|error| match error.kind() {
            ErrorKind::SchemaChanged => Setback::Invalidated,
            _ => Setback::Failed(error),
        })
    }

    async fn end(&self, table: &Table, outcome: Result<(), Setback>) {
        let tables = &self.parts.tables;
        let is_done = outcome.is_ok();
        let failure = match outcome {
            Ok(()) => None,
            // Something else happened to the table meanwhile. The next attempt starts after it.
            Err(Setback::Invalidated) => None,
            // The master is away or busy, which the next attempt waits out.
            Err(Setback::Unavailable) => None,
            // The catalog has moved on, so there is something new to try.
            Err(Setback::Failed(_))
                if self.parts.link.catalog().get(&table.name) != Some(table) =>
            {
                None
            }
            // The same attempt would fail the same way, so it is reported, and made again later.
            Err(Setback::Failed(error)) => Some(error),
        };
        if !is_done && failure.is_none() {
            tokio::time::sleep(AFTER_SETBACK).await;
        }

        let wants_more = tables.update(&table.name, |record| {
            record.work = Work::None;
            match failure {
                Some(error) => record.failure = Some(report(error, record.failure.as_ref())),
                None if is_done => record.failure = None,
                None => {}
            }
            record.rebuilds_asked > record.rebuilds_done || record.check == Check::Due
        });
        tables.check_ready();

        // With many tables to fill, one review after the last is enough.
        if !is_done || wants_more == Some(true) || !tables.any(|record| record.work != Work::None) {
            tables.reviews.request();
        }
    }
}

fn report(error: Error, before: Option<&Failure>) -> Failure {
    if before.is_none_or(|before| before.error.message() != error.message()) {
        tracing::error!(%error, "cannot copy the table; it will be tried again");
    }
    Failure { error, at: Instant::now() }
}
