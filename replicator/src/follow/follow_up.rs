//! Reading what the feed does not tell: computed columns, and cascades that are not logged.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use nearcopy_core::backend::Applied;
use nearcopy_core::capability::Cause;
use nearcopy_core::{Result, Written};
use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::ledger::RowId;
use crate::replicator::Replicator;
use crate::settle::Settling;
use crate::write::{cascades, dependents};

/// With more than this waiting, the tables are resynced instead.
const MAX_WAITING: usize = 10_000;

#[derive(Default)]
pub(crate) struct FollowUps {
    waiting: Mutex<Waiting>,
    wake: Notify,
}

#[derive(Default)]
struct Waiting {
    rows: Vec<RowId>,
    /// Changes that cascade.
    parents: Vec<Written>,
    working: bool,
}

impl FollowUps {
    pub(crate) fn is_idle(&self) -> bool {
        let waiting = self.waiting.lock();
        waiting.rows.is_empty() && waiting.parents.is_empty() && !waiting.working
    }
}

impl Replicator {
    /// Queues what `applied` calls for. The changes to the `wholesale` tables are not listed in it.
    pub(crate) fn follow_up(&self, applied: Applied, wholesale: &BTreeSet<String>) {
        self.suspect(
            applied.incomplete.into_iter().map(|(table, key)| (table.name.clone(), key)).collect(),
        );
        if self.feed.as_ref().is_none_or(|feed| feed.logs_cascades()) {
            return;
        }
        let catalog = self.master.catalog();
        let parents: Vec<_> =
            applied.rows.into_iter().filter(|written| cascades(&catalog, written)).collect();
        let updated = parents.iter().filter_map(|written| written.new.as_ref());
        self.resync_children(updated.map(|row| row.table().name.clone()).collect());
        let mut waiting = self.follow_ups.waiting.lock();
        let mut unlisted = wholesale.clone();
        if waiting.parents.len() + parents.len() < MAX_WAITING {
            waiting.parents.extend(parents);
            self.follow_ups.wake.notify_one();
        } else {
            unlisted.extend(
                parents
                    .iter()
                    .filter_map(|written| Some(written.old.as_ref()?.table().name.clone())),
            );
        }
        dependents(&catalog, unlisted).iter().for_each(|table| self.tables.mark_due(table));
    }

    /// Resyncs the tables that an update of `parents` cascades to unlogged. Their rows cannot be
    /// traced by key, since a later update may have moved them again before they are read.
    pub(crate) fn resync_children(&self, mut parents: BTreeSet<String>) {
        if parents.is_empty() || self.feed.as_ref().is_none_or(|feed| feed.logs_cascades()) {
            return;
        }
        let catalog = self.master.catalog();
        parents.retain(|parent| catalog.dependents(parent).any(|(_, key)| key.acts_on_update));
        dependents(&catalog, parents).iter().for_each(|table| self.tables.mark_due(table));
    }

    /// Has `rows` read from the master soon.
    pub(crate) fn suspect(&self, rows: Vec<RowId>) {
        let mut waiting = self.follow_ups.waiting.lock();
        if waiting.rows.len() + rows.len() >= MAX_WAITING {
            BTreeSet::from_iter(rows.iter().map(|row| &row.0))
                .into_iter()
                .for_each(|table| self.tables.mark_due(table));
        } else if !rows.is_empty() {
            waiting.rows.extend(rows);
            self.follow_ups.wake.notify_one();
        }
    }

    pub(crate) async fn run_follow_ups(self: Arc<Self>) {
        loop {
            self.follow_ups.wake.notified().await;
            let Waiting { rows, parents, .. } = std::mem::replace(
                &mut *self.follow_ups.waiting.lock(),
                Waiting { working: true, ..Waiting::default() },
            );
            if let Err(error) = self.read_untold(&rows, &parents).await {
                tracing::debug!(%error, "cannot read what the feed left out; resyncing instead");
                let parents = parents
                    .iter()
                    .filter_map(|written| Some(written.old.as_ref()?.table().name.clone()));
                let mut tables = dependents(&self.master.catalog(), parents);
                tables.extend(rows.into_iter().map(|row| row.0));
                tables.iter().for_each(|table| self.tables.mark_due(table));
            }
            self.follow_ups.waiting.lock().working = false;
        }
    }

    async fn read_untold(self: &Arc<Self>, rows: &[RowId], parents: &[Written]) -> Result<()> {
        let reach = self.trace(parents).await?;
        reach.tables.iter().for_each(|table| self.tables.mark_due(table));
        let how = Settling { patience: Some(Duration::from_secs(60)), ..Cause::Feed.into() };
        self.settle(rows.iter().cloned().chain(reach.rows), how).await.map(drop)
    }
}
