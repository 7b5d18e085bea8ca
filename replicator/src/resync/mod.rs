//! Finding drift and repairing it.
//!
//! Comparing only *suspects* rows, since both sides change meanwhile. The suspects are settled, and
//! those that then really differ count as drift.

mod compare;
mod digests;
mod job;
mod schedule;

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use futures::TryStreamExt;
use nearcopy_core::backend::Expr;
use nearcopy_core::capability::{Cause, ResyncJob, ResyncOptions, ResyncState};
use nearcopy_core::{Error, ErrorKind, Query, Result, Table};
use parking_lot::Mutex;

use self::job::Job;
use crate::replicator::Replicator;
use crate::settle::Settling;

const MAX_RUNNING: usize = 8;
const MAX_ENDED: usize = 50;
const SUSPECTS_PER_READ: usize = 500;

#[derive(Default)]
pub(crate) struct Jobs {
    listed: Mutex<VecDeque<Arc<Job>>>,
    last_id: AtomicU64,
}

impl Jobs {
    pub(crate) fn all(&self) -> Vec<Arc<dyn ResyncJob>> {
        self.listed.lock().iter().map(|job| job.clone() as _).collect()
    }

    fn running(&self) -> usize {
        self.listed.lock().iter().filter(|job| job.is_running()).count()
    }

    fn list(&self, job: Arc<Job>) {
        let mut listed = self.listed.lock();
        listed.push_back(job);
        if let Some(oldest) =
            listed.iter().position(|job| !job.is_running()).filter(|_| listed.len() > MAX_ENDED)
        {
            listed.remove(oldest);
        }
    }
}

impl Replicator {
    pub(crate) fn start_resync(
        self: &Arc<Self>,
        options: ResyncOptions,
    ) -> Result<Arc<dyn ResyncJob>> {
        for name in &options.tables {
            if self.is_owned(name) || self.tables.is_master_only(name) {
                return Err(Error::invalid("it is not a copy, so there is nothing to compare")
                    .in_table(name));
            }
            self.condition(&self.table(name)?, &options)?;
        }
        if options.filter.is_some() && options.tables.is_empty() {
            return Err(Error::invalid("a filter needs the tables that it is for"));
        }
        if self.link.borrow().up == Some(false) {
            return Err(self.link.borrow().refusal());
        }
        if self.jobs.running() >= MAX_RUNNING {
            return Err(ErrorKind::Busy.because(format!(
                "{MAX_RUNNING} resyncs are running; wait for one, or cancel it"
            )));
        }
        let job = self.new_job(options)?;
        self.jobs.list(job.clone());
        let (this, ending) = (self.clone(), job.ending());
        self.spawn(async move { this.run_job(&ending.0).await });
        Ok(job)
    }

    fn new_job(&self, options: ResyncOptions) -> Result<Arc<Job>> {
        let wanted =
            |table: &Table| options.tables.is_empty() || options.tables.contains(&table.name);
        let total = self
            .store
            .copies()
            .iter()
            .filter(|(table, _)| wanted(table))
            .map(|(_, rows)| rows)
            .sum();
        Job::new(self.jobs.last_id.fetch_add(1, Relaxed) + 1, options, total).map(Arc::new)
    }

    /// The job's filter, for `table`.
    fn condition(&self, table: &Table, options: &ResyncOptions) -> Result<Expr> {
        let Some(filter) = &options.filter else { return Ok(Expr::Const(true)) };
        let alone = nearcopy_core::Catalog::new([table.clone()], Default::default());
        let filter = Query::new(&table.name).and(filter.clone()).resolve(&alone)?.filter;
        let mut joined = false;
        filter.visit_hops(&mut |_| joined = true);
        if joined {
            Err(Error::invalid("the filter of a resync cannot follow a join"))
        } else {
            Ok(filter)
        }
    }

    async fn run_job(self: &Arc<Self>, job: &Job) {
        let Some(errors) = job.cancelled.run_until_cancelled(self.resync_all(job)).await else {
            return;
        };
        let error = errors.first().map(|first| match errors.len() {
            1 => first.to_string(),
            count => format!("{first} (and {} more tables)", count - 1),
        });
        job.end(if error.is_some() { ResyncState::Failed } else { ResyncState::Done }, error);
    }

    /// Returns what went wrong. One table's failure holds up no other.
    async fn resync_all(self: &Arc<Self>, job: &Job) -> Vec<Error> {
        let catalog = match self.reconcile().await {
            Ok(catalog) => catalog,
            Err(error) => return vec![error],
        };
        let mut names = job.options.tables.clone();
        if names.is_empty() {
            names = catalog.tables().iter().map(|table| table.name.clone()).collect();
            names.retain(|name| !self.is_owned(name) && !self.tables.is_master_only(name));
        }
        let mut errors = Vec::new();
        for name in names {
            let mut result = self.resync_table(job, &name).await;
            if result.as_ref().is_err_and(|error| error.kind() == ErrorKind::SchemaChanged)
                && self.reconcile().await.is_ok()
            {
                result = self.resync_table(job, &name).await;
            }
            if let Err(error) = result {
                if job.automatic() {
                    self.tables.mark_due(&name);
                }
                errors.push(error.in_table(&name));
            }
        }
        errors
    }

    async fn resync_table(self: &Arc<Self>, job: &Job, name: &str) -> Result<()> {
        self.await_record(name, |record| record.loading.is_none()).await?;
        let (table, started) =
            (self.master.catalog().table(name)?.clone(), nearcopy_core::backend::now());
        if self.table(name)?.shape() != table.shape() {
            return Err(ErrorKind::SchemaChanged.because("its copy is about to be made again"));
        }
        let (filter, dry_run) = (self.condition(&table, &job.options)?, job.options.dry_run);
        let how =
            Settling { dry_run, patience: Some(Duration::from_secs(60)), ..Cause::Resync.into() };
        job.resume().await;
        let mut suspects = self
            .suspects(job, &table, filter)
            .await?
            .try_chunks(SUSPECTS_PER_READ.min(job.throttle.burst()));
        let mut drift = 0;
        while let Some(keys) = suspects.try_next().await.map_err(|failed| failed.1)? {
            job.pace(keys.len()).await;
            let differed =
                self.settle(keys.into_iter().map(|key| (name.to_owned(), key)), how).await?;
            job.record(name, &differed);
            drift += differed.len() as u64;
            self.tables.update(name, |record| record.drift += differed.len() as u64);
        }
        if drift > 0 {
            tracing::info!(table = name, rows = drift, repaired = !dry_run, "found drift");
        }
        if job.options.filter.is_none() && (drift == 0 || !dry_run) {
            // Under the gate, so that it cannot undo a later change to the memo.
            let _gate = self.gate.lock().await;
            let note = self.tables.update(name, |record| {
                record.memo.as_of = record.memo.as_of.map(|as_of| as_of.max(started));
                record.unchecked = false;
                record.memo.note(name)
            });
            self.save(note).await?;
        }
        Ok(())
    }
}
