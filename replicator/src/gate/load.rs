//! Putting a newly loaded copy in place.
//!
//! A load reads the master over many snapshots. Every change that passes the gate meanwhile is kept
//! for it, and replayed on it in the commit that flips it in. So no row goes back, and with a feed
//! the new copy is exactly at the feed's position.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use nearcopy_core::backend::{Batch, Change, Handle, ReplicaCapability, detached};
use nearcopy_core::capability::Cause;
use nearcopy_core::{ErrorKind, Result, Table};

use super::Gate;
use crate::replicator::Replicator;

/// The weight of changes that a load keeps in memory.
const BUFFER: usize = 1 << 20;

pub(super) struct Load {
    table: Table,
    /// Whether it takes its changes from the feed, rather than from observations.
    pub(super) fed: bool,
    batch: Batch,
    weight: usize,
    /// Whether it has missed changes, and is of no use.
    pub(super) spoiled: bool,
    /// Whether it may have missed a few, which a resync will find.
    doubtful: bool,
}

impl Gate {
    /// Keeps `change` for the load of its table, if there is one.
    pub(super) async fn tee(
        &mut self,
        store: &dyn ReplicaCapability,
        change: &Change,
        from_feed: bool,
    ) {
        let Some(load) = self.loads.get_mut(&change.table().name).filter(|load| !load.spoiled)
        else {
            return;
        };
        if load.fed != from_feed {
            // What had to be read beside the feed is what the feed does not tell.
            load.doubtful |= load.fed;
            return;
        }
        load.spoiled = change.table().shape() != load.table.shape();
        load.weight += change.weight();
        load.batch.changes.push(change.clone());
        if load.weight > BUFFER {
            let spooled =
                store.spool(load.batch.spool.take(), std::mem::take(&mut load.batch.changes)).await;
            (load.spoiled, load.weight) = (load.spoiled || spooled.is_err(), 0);
            load.batch.spool = spooled
                .inspect_err(|error| tracing::warn!(%error, "cannot keep changes for a load"))
                .ok();
        }
    }

    /// A write to a synced table leaves its rows to the feed, so a load that began while that was
    /// down would never get them.
    pub(super) fn spoil_unless_fed(&mut self, table: &str) {
        self.loads.get_mut(table).into_iter().for_each(|load| load.spoiled |= !load.fed);
    }

    pub(super) fn spoil(&mut self, table: &str) {
        self.loads.get_mut(table).into_iter().for_each(|load| load.spoiled = true);
    }
}

impl Replicator {
    pub(crate) async fn open_load(&self, table: &Table, fed: bool) {
        let gate = &mut *self.gate.lock().await;
        let spoiled = fed && !self.progress.borrow().live;
        let load = Load {
            table: table.clone(),
            fed,
            batch: Batch::default(),
            weight: 0,
            spoiled,
            doubtful: false,
        };
        gate.loads.insert(table.name.clone(), load);
        self.ledger.lock().upheave(&table.name, true);
    }

    pub(crate) async fn abandon_load(&self, table: &str) {
        self.gate.lock().await.loads.remove(table);
    }

    /// Notes that rows of `tables` have changed on the master by a cascade. Once this returns, each
    /// earlier sighting of one is either in the replica or will never be.
    pub(crate) async fn expect_cascade(&self, tables: impl IntoIterator<Item = &String>) {
        let gate = &mut *self.gate.lock().await;
        for table in tables {
            self.ledger.lock().upheave(table, false);
            gate.loads.get_mut(table).into_iter().for_each(|load| load.doubtful = true);
        }
    }

    /// Puts `loaded` in place, as the master's table was at `started` or later.
    pub(crate) async fn flip(
        self: &Arc<Self>,
        name: String,
        loaded: Handle,
        started: SystemTime,
        identity: String,
    ) -> Result<()> {
        let this = self.clone();
        detached(async move {
            let mut gate = this.gate.lock().await;
            while gate.spooling
                && gate.loads.get(&name).is_some_and(|load| load.fed && !load.spoiled)
            {
                drop(gate);
                tokio::time::sleep(Duration::from_millis(10)).await;
                gate = this.gate.lock().await;
            }
            let usable =
                |load: &Load| !load.spoiled && (!load.fed || this.tables.is_enrolled(&name));
            let Some(Load { mut batch, fed, doubtful, .. }) =
                gate.loads.remove(&name).filter(usable)
            else {
                return Err(ErrorKind::SchemaChanged
                    .because("it changed while it was copied")
                    .in_table(&name));
            };
            batch.changes.extend(
                gate.pins
                    .iter()
                    .filter(|(row, _)| row.0 == name)
                    .map(|(_, (_, change))| change.clone()),
            );
            let memo = crate::tables::Memo { identity, synced: fed, as_of: Some(started) };
            batch.notes.push(memo.note(&name));
            batch
                .notes
                .extend(gate.position.filter(|_| fed).map(|position| this.position_note(position)));
            let applied = this.store.flip(loaded, batch).await?;
            this.ledger.lock().upheave(&name, true);
            this.tables.update(&name, |record| {
                record.memo = memo;
                record.due |= doubtful || !applied.incomplete.is_empty();
            });
            this.changes.push_reset(&name, Cause::Resync);
            Ok(())
        })
        .await
    }

    pub(crate) async fn remove_copy(&self, table: &str) -> Result<()> {
        let gate = &mut *self.gate.lock().await;
        gate.spoil(table);
        self.save([self.tables.forget(table)]).await?;
        self.store.remove(table).await?;
        self.ledger.lock().forget(table);
        self.changes.push_reset(table, Cause::Resync);
        Ok(())
    }
}
