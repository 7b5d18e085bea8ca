//! Telling how the stack is doing.

use std::collections::BTreeMap;
use std::time::Duration;

use async_trait::async_trait;
use nearcopy_core::capability::{
    FeedState, HealthCapability, MasterState, Status, TableState, TableStatus,
};
use nearcopy_core::{Error, ErrorKind, Result, Table};

use crate::replicator::Replicator;
use crate::tables::Record;

/// A feed that is further behind than this is catching up.
const LEVEL: Duration = Duration::from_secs(1);

fn state_of(record: &Record) -> TableState {
    match record {
        Record { skipped: Some(_), .. } | Record { master_only: true, .. } => TableState::Skipped,
        _ if record.memo.as_of.is_some() => TableState::Ready,
        Record { failed: Some(_), .. } => TableState::Failed,
        _ => TableState::Filling,
    }
}

impl Replicator {
    pub(crate) fn check_ready(&self) {
        if !self.is_ready()
            && !self.tables.any(|_, record| state_of(record) == TableState::Filling)
            && !self.tables.ready.send_replace(true)
        {
            tracing::info!(tables = self.store.copies().len(), "ready");
        }
    }

    /// The table with this name, wherever it is read from, or why it cannot be read.
    pub(crate) fn table(&self, name: &str) -> Result<Table> {
        self.replica.table(name).or_else(|error| match self.tables.is_master_only(name) {
            true => self
                .master
                .table(name)
                .map_err(|error| if self.is_up() { error } else { self.link.borrow().refusal() }),
            false => Err(self.explain_absence(name, error)),
        })
    }

    /// Replaces the replica's "no such table" with the reason that it has none yet.
    pub(crate) fn explain_absence(&self, name: &str, error: Error) -> Error {
        let reason = self.tables.read(name, |record| match (&record.skipped, &record.failed) {
            (Some(reason), _) => format!("it is skipped: {reason}"),
            (None, Some((error, _))) => format!("copying it failed: {}", error.message()),
            (None, None) => format!(
                "its first copy is being made ({} rows so far); try again",
                record.loading.unwrap_or(0)
            ),
        });
        let unmet = || {
            (!self.is_ready() && self.master.catalog().tables().is_empty())
                .then(|| self.link.borrow().refusal().message().to_owned())
        };
        let unseen = || {
            self.master
                .catalog()
                .get(name)
                .map(|_| "its first copy is about to be made; try again".to_owned())
        };
        match reason
            .or_else(unmet)
            .or_else(unseen)
            .filter(|_| error.kind() == ErrorKind::UnknownTable)
        {
            Some(reason) => ErrorKind::NotReady.because(reason).in_table(name),
            None => error,
        }
    }

    fn table_status(
        &self,
        name: String,
        record: &Record,
        rows: Option<u64>,
        live: bool,
    ) -> TableStatus {
        let mut status = TableStatus::default();
        let reasons = [
            record.master_only.then(|| "it is kept on the master".to_owned()),
            record.skipped.clone(),
            record.failed.as_ref().map(|(error, _)| error.message().to_owned()),
            record
                .loading
                .filter(|_| rows.is_some())
                .map(|read| format!("a new copy is being made ({read} rows so far)")),
            record
                .unfollowed
                .as_ref()
                .map(|reason| format!("not followed, so kept current by resyncs: {reason}")),
        ];
        status.reason = reasons.into_iter().flatten().next();
        (status.name, status.state, status.rows) =
            (name, state_of(record), rows.or(record.loading).unwrap_or(0));
        (status.current_as_of, status.followed, status.drift) =
            (self.tables.as_of(record), live && record.memo.synced, record.drift);
        status
    }
}

#[async_trait]
impl HealthCapability for Replicator {
    fn status(&self) -> Status {
        let (mut status, link, progress) =
            (Status::default(), self.link.borrow().clone(), self.progress.borrow().clone());
        status.master.state =
            if link.up == Some(true) { MasterState::Up } else { MasterState::Down };
        (status.master.since, status.master.error) = (link.since, link.error);
        let behind_since = if progress.live {
            progress.awaited.front().map(|(_, time)| *time)
        } else {
            *self.tables.feed_as_of.lock()
        };
        let lag = behind_since
            .filter(|_| self.feed.is_some())
            .and_then(|since| nearcopy_core::backend::now().duration_since(since).ok())
            .unwrap_or_default();
        status.feed.state = match (&self.feed, progress.live) {
            (None, _) => FeedState::Off,
            (Some(_), false) => FeedState::Down,
            (Some(_), true) if lag > LEVEL => FeedState::CatchingUp,
            (Some(_), true) => FeedState::Following,
        };
        (status.feed.lag_seconds, status.feed.error) =
            (lag.as_millis() as f64 / 1e3, progress.error);
        let (records, copies) = (self.tables.all(), self.store.copies());
        let rows: BTreeMap<_, _> = copies.iter().map(|(copy, rows)| (&copy.name, *rows)).collect();
        for (name, record) in records {
            let rows = rows.get(&name).copied();
            status.tables.push(self.table_status(name, &record, rows, progress.live));
        }
        status.storage_error = self.store.failure();
        status
    }

    fn is_ready(&self) -> bool {
        *self.tables.ready.borrow()
    }

    async fn ready(&self) {
        // The sender lives as long as `self`.
        let _ = self.tables.ready.subscribe().wait_for(|ready| *ready).await;
    }
}
