//! One resync: its pace, its counts and its end.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use async_trait::async_trait;
use nearcopy_core::Result;
use nearcopy_core::capability::{
    Drift, ResyncJob, ResyncOptions, ResyncReport, ResyncState, Sample,
};
use nearcopy_core::cursor::Throttle;
use tokio::sync::{Mutex, watch};
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use crate::tables::MAX_SAMPLES;

pub(super) struct Job {
    pub(super) options: ResyncOptions,
    pub(super) throttle: Throttle,
    pub(super) cancelled: CancellationToken,
    pub(super) compared: AtomicU64,
    /// When the work since the last pause began.
    working_since: Mutex<Instant>,
    report: watch::Sender<ResyncReport>,
}

/// Ends a job as cancelled if its task is dropped before it has ended.
pub(super) struct Ending(pub(super) Arc<Job>);

impl Drop for Ending {
    fn drop(&mut self) {
        self.0.end(ResyncState::Cancelled, None);
    }
}

impl Job {
    pub(super) fn new(id: u64, options: ResyncOptions, total: u64) -> Result<Self> {
        let mut report = ResyncReport::default();
        report.id = id;
        report.total = total;
        report.dry_run = options.dry_run;
        report.tables.clone_from(&options.tables);
        Ok(Self {
            throttle: Throttle::new(options.speed, options.rows_per_second)?,
            options,
            cancelled: CancellationToken::new(),
            compared: AtomicU64::new(0),
            working_since: Mutex::new(Instant::now()),
            report: watch::Sender::new(report),
        })
    }

    pub(super) fn ending(self: &Arc<Self>) -> Ending {
        Ending(self.clone())
    }

    pub(super) fn is_running(&self) -> bool {
        self.report.borrow().state == ResyncState::Running
    }

    /// Pauses for the work done so far, and until `rows` more may be read. No lock or connection
    /// may be held across it.
    pub(super) async fn pace(&self, rows: usize) {
        let mut since = self.working_since.lock().await;
        self.throttle.pause(&mut since).await;
        let began = Instant::now();
        self.throttle.admit(rows).await;
        *since += began.elapsed();
    }

    /// Keeps a long wait for something else from counting as work.
    pub(super) async fn resume(&self) {
        let mut since = self.working_since.lock().await;
        if since.elapsed().as_secs() >= 1 {
            *since = Instant::now();
        }
    }

    /// Counts rows that differed, and returns a description of each.
    pub(super) fn record(&self, table: &str, differed: &[Drift]) -> Vec<Sample> {
        let mut samples = Vec::new();
        self.report.send_modify(|report| {
            for drift in differed {
                let (kind, count) = match (&drift.old, &drift.new) {
                    (Some(_), Some(_)) => ("different", &mut report.updated),
                    (None, Some(_)) => ("missing", &mut report.inserted),
                    (_, None) => ("extra", &mut report.deleted),
                };
                *count += 1;
                samples.extend(sample(table, kind, drift));
            }
            let room = MAX_SAMPLES - report.samples.len();
            report.samples.extend(samples.iter().take(room).cloned());
        });

        if let Some(listener) = &self.options.listener {
            differed.iter().for_each(|drift| listener(drift));
        }
        samples
    }

    pub(super) fn end(&self, state: ResyncState, error: Option<String>) {
        if !self.is_running() {
            return;
        }
        let label = format!("{state:?}").to_lowercase();
        metrics::counter!("nearcopy_resyncs_total", "state" => label).increment(1);

        self.report.send_modify(|report| {
            report.state = state;
            report.error = error;
        });
    }
}

fn sample(table: &str, kind: &'static str, drift: &Drift) -> Option<Sample> {
    let row = drift.new.as_ref().or(drift.old.as_ref())?;
    let mut sample = Sample::default();
    sample.kind = kind;
    sample.table = table.to_owned();
    sample.key = row.key().to_string();

    if let Some((old, new)) = drift.old.as_ref().zip(drift.new.as_ref()) {
        let pairs = old.values().iter().zip(new.values()).zip(&row.table().columns);
        let differing = pairs.filter(|((old, new), _)| old != new);
        sample.columns = differing.map(|(_, column)| column.name.clone()).collect();
    }
    Some(sample)
}

#[async_trait]
impl ResyncJob for Job {
    fn report(&self) -> ResyncReport {
        let mut report = self.report.borrow().clone();
        report.compared = self.compared.load(Relaxed);
        report.speed = self.throttle.speed();
        report
    }

    fn set_speed(&self, speed: f64) -> Result<()> {
        self.throttle.set_speed(speed)
    }

    fn cancel(&self) {
        self.cancelled.cancel();
    }

    async fn wait(&self) -> ResyncReport {
        // The sender lives as long as `self`.
        let _ =
            self.report.subscribe().wait_for(|report| report.state != ResyncState::Running).await;
        self.report()
    }
}
