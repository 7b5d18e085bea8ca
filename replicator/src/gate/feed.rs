//! Applying what the change feed delivers.
//!
//! A table is *synced* while its copy is exactly the master's as of the feed's position. Changes to
//! any other are dropped, and go only to a copy that is being loaded for it.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use nearcopy_core::backend::{Batch, Change, Handle, detached};
use nearcopy_core::capability::{Cause, Position};
use nearcopy_core::{ErrorKind, Result, Written};

use super::Gate;
use crate::follow::AHEAD;
use crate::ledger::{RowId, id_of};
use crate::replicator::Replicator;

/// Whole transactions of the feed, or the start of one.
#[derive(Default)]
pub(crate) struct Delivery {
    pub(crate) changes: Vec<Change>,
    pub(crate) reshaped: BTreeSet<String>,
    pub(crate) suspects: Vec<RowId>,
    /// The tables in which a row got another key.
    pub(crate) rekeyed: BTreeSet<String>,
    /// Earlier changes, and the tables that they are to.
    pub(crate) spool: Option<Handle>,
    pub(crate) spooled: BTreeSet<String>,
}

/// Each row from before its first change to after its last. A replay over rows that are ahead of it
/// passes through old values, which no reader saw and no subscriber should.
fn net_changes(rows: &[Written]) -> Vec<Written> {
    let mut net = BTreeMap::new();
    for written in rows {
        let Some(row) = written.new.as_ref().or(written.old.as_ref()) else { continue };
        net.entry(id_of(row)).or_insert_with(|| written.clone()).new.clone_from(&written.new);
    }
    net.into_values().filter(|written| written.old != written.new).collect()
}

impl Replicator {
    /// Leaves in `delivery` only the changes to synced tables.
    async fn sort_out(&self, gate: &mut Gate, delivery: &mut Delivery) -> Result<()> {
        let mut lost = std::mem::take(&mut delivery.reshaped);
        lost.iter().for_each(|table| gate.spoil(table));
        let (copies, mut kept) =
            (self.replica.catalog(), Vec::with_capacity(delivery.changes.len()));
        for change in delivery.changes.drain(..) {
            gate.tee(&*self.store, &change, true).await;
            let table = change.table();
            let synced = self.tables.is_synced(&table.name);
            if synced {
                gate.spoil_unless_fed(&table.name);
            }
            match copies.get(&table.name).filter(|_| synced) {
                Some(copy) if copy.shape() != table.shape() => _ = lost.insert(table.name.clone()),
                Some(_) if !lost.contains(&table.name) => kept.push(change),
                _ => {}
            }
        }
        delivery.changes = kept;
        self.unsync(lost).await
    }

    /// Ends the feed's hold on tables, which are then copied again.
    pub(crate) async fn unsync(&self, tables: impl IntoIterator<Item = String>) -> Result<()> {
        let notes: Vec<_> =
            tables.into_iter().filter_map(|table| self.tables.unsync(&table)).collect();
        if !notes.is_empty() {
            self.recheck.notify_one();
        }
        self.save(notes).await
    }

    /// Moves the changes of a transaction that is not over to disk.
    pub(crate) async fn spool(self: &Arc<Self>, mut delivery: Delivery) -> Result<Delivery> {
        let this = self.clone();
        detached(async move {
            {
                let gate = &mut *this.gate.lock().await;
                gate.spooling = true;
                this.sort_out(gate, &mut delivery).await?;
            }
            for change in &delivery.changes {
                if !delivery.spooled.contains(&change.table().name) {
                    delivery.spooled.insert(change.table().name.clone());
                }
            }
            delivery.spool = Some(
                this.store.spool(delivery.spool, std::mem::take(&mut delivery.changes)).await?,
            );
            Ok(delivery)
        })
        .await
    }

    /// Applies transactions that end at `position`, and stores that with them.
    pub(crate) async fn deliver(
        self: &Arc<Self>,
        mut delivery: Delivery,
        position: Position,
    ) -> Result<()> {
        let this = self.clone();
        detached(async move {
            let gate = &mut *this.gate.lock().await;
            this.sort_out(gate, &mut delivery).await?;
            let Delivery { changes, suspects, rekeyed, spool, spooled: mut wholesale, .. } =
                delivery;
            wholesale.extend(
                changes
                    .iter()
                    .filter(|c| matches!(c, Change::Truncate(_)))
                    .map(|c| c.table().name.clone()),
            );
            gate.pins.retain(|_, (until, _)| *until > position);
            let (mut batch, level) = (Batch::default(), gate.pins.is_empty());
            batch.notes.extend((gate.ahead && level).then(|| (AHEAD.to_owned(), None)));
            if !changes.is_empty() || spool.is_some() || !batch.notes.is_empty() {
                this.stamp_delivered(&changes, &wholesale);
                batch.notes.push(this.position_note(position));
                (batch.spool, batch.changes) = (spool, changes);
                batch.changes.extend(gate.pins.values().map(|(_, change)| change.clone()));
                let mut applied = match this.store.apply(batch).await {
                    // Replay would meet the same row again, and hold up all other tables for good.
                    Err(error) if error.kind() == ErrorKind::TooLarge => {
                        this.unsync(error.table().map(str::to_owned)).await?;
                        return Err(error);
                    }
                    applied => applied?,
                };
                applied.rows.retain(|written| {
                    level
                        || !written
                            .old
                            .iter()
                            .chain(&written.new)
                            .any(|row| gate.pins.contains_key(&id_of(row)))
                });
                wholesale.iter().for_each(|table| this.changes.push_reset(table, Cause::Feed));
                match gate.ahead {
                    true => this.report(&net_changes(&applied.rows), Cause::Feed),
                    false => this.report(&applied.rows, Cause::Feed),
                }
                this.follow_up(applied, &wholesale);
            }
            this.suspect(suspects);
            this.resync_children(rekeyed);
            (gate.position, gate.spooling, gate.ahead) =
                (Some(position), false, gate.ahead && !level);
            this.progress.send_modify(|progress| progress.reach(position));
            Ok(())
        })
        .await
    }

    fn stamp_delivered(&self, changes: &[Change], wholesale: &BTreeSet<String>) {
        let ledger = &mut *self.ledger.lock();
        // A later ticket is followed by a wait until the master shows what was delivered.
        if ledger.has_open_tickets() {
            let rows = changes.iter().flat_map(|change| {
                change.keys().into_iter().flatten().map(|key| (change.table().name.clone(), key))
            });
            // A patch may have found nothing to take its other values from.
            let whole = changes.iter().all(|change| !matches!(change, Change::Patch { .. }));
            ledger.stamp(if whole { ledger.feed_horizon } else { 0 }, rows);
            wholesale.iter().for_each(|table| ledger.upheave(table, true));
        }
    }

    /// Ends a session of the feed. Whatever was loading by it must start again.
    pub(crate) async fn close_feed(&self) {
        let gate = &mut *self.gate.lock().await;
        gate.spooling = false;
        gate.pins.clear();
        gate.loads.values_mut().for_each(|load| load.spoiled |= load.fed);
        self.progress.send_modify(|progress| progress.live = false);
    }
}
