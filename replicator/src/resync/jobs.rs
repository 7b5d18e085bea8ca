//! Starting resyncs, and listing those that run or have lately.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use nearcopy_core::capability::{ResyncCapability, ResyncJob, ResyncOptions};
use nearcopy_core::{Error, ErrorKind, Result};
use parking_lot::Mutex;

use super::job::Job;
use super::pass::{condition, run_job};
use crate::parts::Parts;

const MAX_RUNNING: usize = 8;
const MAX_LISTED: usize = 50;

pub(crate) struct Resyncs {
    parts: Arc<Parts>,
    listed: Mutex<VecDeque<Arc<Job>>>,
    last_id: AtomicU64,
}

impl Resyncs {
    pub(crate) fn new(parts: Arc<Parts>) -> Self {
        Self { parts, listed: Mutex::default(), last_id: AtomicU64::new(0) }
    }

    /// Makes a job, which is listed and has not been started.
    pub(super) fn new_job(&self, options: ResyncOptions) -> Result<Arc<Job>> {
        let mut copies = self.parts.writer.copies();
        copies
            .retain(|(table, _)| options.tables.is_empty() || options.tables.contains(&table.name));
        let total = copies.iter().map(|(_, rows)| rows).sum();
        let job = Arc::new(Job::new(self.last_id.fetch_add(1, Relaxed) + 1, options, total)?);

        let mut listed = self.listed.lock();
        listed.push_back(job.clone());
        if listed.len() > MAX_LISTED
            && let Some(oldest_ended) = listed.iter().position(|job| !job.is_running())
        {
            listed.remove(oldest_ended);
        }
        Ok(job)
    }

    fn check(&self, options: &ResyncOptions) -> Result<()> {
        let Parts { directory, link, progress, .. } = &*self.parts;
        for name in &options.tables {
            if !directory.is_replicated(name) {
                let message = "it is not a copy, so there is nothing to compare";
                return Err(Error::invalid(message).in_table(name));
            }
            condition(&directory.table(name)?, options)?;
        }
        if options.filter.is_some() && options.tables.is_empty() {
            return Err(Error::invalid("a filter needs the tables that it is for"));
        }

        if link.is_down() && !progress.is_mirroring() {
            return Err(link.refusal());
        }
        if self.listed.lock().iter().filter(|job| job.is_running()).count() >= MAX_RUNNING {
            let message = format!("{MAX_RUNNING} resyncs are running; wait for one, or cancel it");
            return Err(ErrorKind::Busy.because(message));
        }
        Ok(())
    }
}

impl ResyncCapability for Resyncs {
    fn start(&self, options: ResyncOptions) -> Result<Arc<dyn ResyncJob>> {
        self.check(&options)?;
        let job = self.new_job(options)?;

        let parts = self.parts.clone();
        let ending = job.ending();
        self.parts.tasks.spawn(async move { drop(run_job(&parts, &ending.0).await) });
        Ok(job)
    }

    fn jobs(&self) -> Vec<Arc<dyn ResyncJob>> {
        self.listed.lock().iter().map(|job| job.clone() as _).collect()
    }
}
