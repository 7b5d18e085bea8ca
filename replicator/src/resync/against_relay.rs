//! The resyncs of a fleet's member that nobody asks for.
//!
//! The relay's digests audit most tables all the time. One that fails is resynced at once, and
//! those that they cannot cover are resynced on schedule.

use std::sync::Arc;
use std::time::Duration;

use nearcopy_core::capability::{ResyncJob, ResyncOptions};
use tokio::time::Instant;

use super::jobs::Resyncs;
use super::pass::run_job;
use super::schedule::next_scheduled;
use crate::parts::Parts;
use crate::tables::Record;

const TICK: Duration = Duration::from_millis(500);
const AFTER_FAILURE: Duration = Duration::from_secs(2);

pub(crate) async fn run_member_schedule(parts: Arc<Parts>, resyncs: Arc<Resyncs>) {
    let Parts { tables, progress, options, .. } = &*parts;
    let mut scheduled = next_scheduled(options.resync_every);
    loop {
        tokio::time::sleep(TICK).await;
        if !(progress.is_mirroring() && progress.is_live()) {
            continue;
        }

        let is_on_schedule = scheduled.is_some_and(|at| at <= Instant::now());
        let is_due = |record: &Record| {
            record.is_followed()
                && (record.differs_from_relay || (is_on_schedule && !record.was_audited))
        };
        let mut job = ResyncOptions::default().speed(options.resync_speed);
        job.tables = tables.names(is_due);
        if is_on_schedule {
            tables.update_all(|record| record.was_audited = false);
            scheduled = next_scheduled(options.resync_every);
        }
        if job.tables.is_empty() {
            continue;
        }

        let error = match resyncs.new_job(job) {
            Ok(job) => {
                let _ending = job.ending();
                run_job(&parts, &job).await;
                job.report().error
            }
            Err(error) => Some(error.to_string()),
        };
        if let Some(error) = error {
            tracing::warn!(error, "a resync against the relay failed");
            tokio::time::sleep(AFTER_FAILURE).await;
        }
    }
}
