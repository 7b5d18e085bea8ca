//! The writer's state, and what follows every commit that it makes.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use nearcopy_core::backend::{Batch, ReplicaCapability, Visitor};
use nearcopy_core::capability::{Cause, Position};
use nearcopy_core::cursor::SortOptions;
use nearcopy_core::{Key, Repository, RepositoryExt, Result, Table, Written};
use tokio::sync::Mutex;

use super::changes::{ChangeLog, Committed};
use super::debts::Debts;
use super::journal::Journal;
use super::locks::TableLocks;
use super::unshared::Unshared;
use crate::ReplicatorOptions;
use crate::order::Order;
use crate::progress::FeedProgress;
use crate::references::{acting_references, dependents, possible_cascade};
use crate::tables::{Note, Record, Tables};

pub(crate) struct Writer {
    pub(super) options: ReplicatorOptions,
    pub(super) order: Order,
    pub(super) progress: Arc<FeedProgress>,
    pub(super) tables: Arc<Tables>,
    /// For reading only.
    pub(super) replica: Arc<dyn Repository>,
    pub(super) store: Arc<dyn ReplicaCapability>,
    pub(super) locks: TableLocks,
    /// Held, before any table's lock, from the first change of a step of the feed to its commit.
    pub(super) between_steps: Arc<Mutex<()>>,
    /// The feed's position as the store has it.
    pub(super) stored_position: parking_lot::Mutex<Option<Position>>,
    /// Whether there is a feed, and it leaves out what foreign keys do.
    pub(super) feed_omits_cascades: bool,
    /// Set while this is the copy of a fleet's relay. That changes only with all tables locked.
    pub(super) journal: parking_lot::Mutex<Option<Arc<Journal>>>,
    pub(super) unshared: Unshared,
    pub(crate) debts: Debts,
    pub(crate) changes: ChangeLog,
}

impl Writer {
    pub(crate) fn new(
        replica: Arc<dyn Repository>,
        order: Order,
        progress: Arc<FeedProgress>,
        tables: Arc<Tables>,
        feed_omits_cascades: bool,
        options: ReplicatorOptions,
    ) -> Result<Self> {
        Ok(Self {
            store: replica.require()?,
            locks: TableLocks::default(),
            between_steps: Arc::default(),
            stored_position: parking_lot::Mutex::default(),
            journal: parking_lot::Mutex::default(),
            unshared: Unshared::default(),
            debts: Debts::new(tables.clone(), options.limits.keys),
            changes: ChangeLog::new(),
            options,
            order,
            progress,
            tables,
            replica,
            feed_omits_cascades,
        })
    }

    /// Each copy, with its number of rows.
    pub(crate) fn copies(&self) -> Vec<(Table, u64)> {
        self.store.copies()
    }

    /// See [`ReplicaCapability::scan`].
    pub(crate) async fn scan(
        &self,
        table: &Table,
        after: Option<Key>,
        limit: usize,
        visitor: Box<dyn Visitor>,
    ) -> Result<Option<Key>> {
        self.store.scan(table, after, limit, visitor).await
    }

    pub(crate) fn sort_options(&self) -> SortOptions {
        self.store.sort_options()
    }

    /// Why the store takes no more writes, if it does not.
    pub(crate) fn failure(&self) -> Option<String> {
        self.store.failure()
    }

    /// Whether rows of `table` can change with nothing in the log to say so.
    pub(crate) fn has_unlogged_cascades(&self, table: &Table) -> bool {
        self.feed_omits_cascades && acting_references(table).next().is_some()
    }

    /// Once this returns, each earlier observation of `table` is in the copy or will never be.
    pub(crate) async fn void_observations(&self, table: &str) {
        let _locked = self.locks.lock_one(table).await;
        self.order.lock().stamps.void_table(table);
    }

    pub(super) async fn save(&self, notes: impl IntoIterator<Item = Note>) -> Result<()> {
        let mut batch = Batch::default();
        batch.notes.extend(notes);
        if !batch.notes.is_empty() {
            self.store.apply(batch).await?;
        }
        Ok(())
    }

    /// Tells subscribers of one commit.
    pub(super) fn emit(
        &self,
        cause: Cause,
        rows: Vec<Written>,
        unlisted: BTreeSet<String>,
        position: Option<Position>,
    ) {
        let ledger = self.order.lock();
        // Whichever way it came, a row of a pending commit is that transaction's write.
        let with_cause = |written: Written| match written.new.as_ref().or(written.old.as_ref()) {
            Some(row) if ledger.pending.has_row(row) => (written, Cause::Write),
            _ => (written, cause),
        };
        let rows = rows.into_iter().map(with_cause).collect();
        drop(ledger);

        self.changes.publish(Committed { cause, rows, unlisted, position });
    }

    /// Sees to it that what a commit cascaded to is read from the master, if the feed omits that.
    /// `as_of` gives, for a table, a time from before its changes.
    pub(super) fn owe_cascades(
        &self,
        rows: &[Written],
        unlisted: &BTreeSet<String>,
        as_of: impl Fn(&str) -> Option<std::time::SystemTime>,
    ) {
        if !self.feed_omits_cascades {
            return;
        }
        self.distrust_dependents(unlisted);

        let catalog = self.tables.catalog();
        let mut by_table: BTreeMap<String, Vec<Written>> = BTreeMap::new();
        for parent in rows.iter().filter_map(|written| possible_cascade(&catalog, written)) {
            let Some(old) = &parent.old else { continue };
            by_table.entry(old.table().name.clone()).or_default().push(parent);
        }

        for (table, parents) in by_table {
            // Rows that an update has moved cannot be traced by key, since a later one may have
            // moved them again. Nor can rows that only a new copy has.
            let is_loading = |table: &String| {
                self.tables.is(table, |record| record.work.rows_loaded().is_some())
            };
            if parents.iter().any(|parent| parent.new.is_some())
                || dependents(&catalog, [&table]).iter().any(is_loading)
            {
                self.distrust_dependents([&table]);
            }
            self.debts.add_cascades(&table, parents, as_of(&table));
        }
    }

    /// Distrusts all that changes to `parents` may have cascaded to unseen.
    pub(super) fn distrust_dependents<'a>(&self, parents: impl IntoIterator<Item = &'a String>) {
        if !self.feed_omits_cascades {
            return;
        }
        for table in dependents(&self.tables.catalog(), parents) {
            if self.tables.is(&table, Record::is_on_feed) {
                self.tables.distrust(&table);
            }
        }
    }
}
