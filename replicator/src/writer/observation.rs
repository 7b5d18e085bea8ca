//! Applying rows that were seen on the master, under the ticket rule.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use nearcopy_core::backend::{Batch, Change, detached};
use nearcopy_core::capability::{Cause, Position};
use nearcopy_core::{ErrorKind, Result, Written};

use super::adapt::adapt;
use super::bookmark::ahead_note;
use super::load::{self, Slot};
use super::locks::Locked;
use super::replica::Writer;
use super::unshared::Origin;
use crate::order::{CommitId, RowId, Ticket};
use crate::tables::Record;

/// Where an observation stands relative to the change feed.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Standing {
    /// The feed was not waited for: it is down, or carries none of the tables.
    Unknown,
    /// The feed has applied all that was seen.
    Passed,
    /// It will have at this position.
    Ahead(Position),
    /// A fleet's relay has read the same rows since, and its log has brought them.
    Relayed,
}

/// What some rows were on the master, all at one moment between `ticket` and `ended`.
pub(crate) struct Observation {
    pub(crate) ticket: Ticket,
    pub(crate) ended: u64,
    /// A put or a delete for each row. None for one whose table is gone on both sides.
    pub(crate) rows: BTreeMap<RowId, Option<Change>>,
    pub(crate) standing: Standing,
}

/// Which of an observation's rows are to be applied, and why.
pub(crate) struct Purpose {
    pub(crate) cause: Cause,
    /// These rows need to be as they were at the time `since`, or later.
    pub(crate) needed: Vec<RowId>,
    pub(crate) since: u64,
    /// Rows that go with those, if any of them is applied.
    pub(crate) attached: Vec<RowId>,
    /// Whether pending commits tie rows together. Only a group too large to hold is untied.
    pub(crate) keeps_ties: bool,
    /// Whether only to find out which rows differ.
    pub(crate) dry_run: bool,
    /// A pending commit that the copy has whole once this is applied.
    pub(crate) completes: Option<CommitId>,
}

/// The rows that the rule lets through.
struct Admitted {
    rows: BTreeSet<RowId>,
    is_ahead_of_feed: bool,
    /// Whether this is a member's copy, and its fleet's log may never bring them.
    is_unshared: bool,
}

impl Writer {
    /// Applies `observation`, and returns the rows that differed by no write that is on its way.
    /// With `None` the rule forbids it, and the rows must be read again.
    pub(crate) async fn apply(
        self: &Arc<Self>,
        mut observation: Observation,
        purpose: Purpose,
    ) -> Result<Option<Vec<Written>>> {
        self.await_journal().await;
        let this = self.clone();
        detached(async move {
            let mut locked = this.locks.lock(observation.rows.keys().map(|row| &row.table)).await;
            let Some(admitted) = this.admit(&observation, &purpose) else { return Ok(None) };
            observation.rows.retain(|row, _| admitted.rows.contains(row));

            let mut differed = match purpose.dry_run {
                true => this.differences(&observation.rows).await?,
                false => this.write_observed(&mut locked, observation, admitted, &purpose).await?,
            };

            let ledger = this.order.lock();
            differed.retain(|written| {
                !written.old.iter().chain(&written.new).any(|row| ledger.pending.has_row(row))
            });
            Ok(Some(differed))
        })
        .await
    }

    fn admit(&self, observation: &Observation, purpose: &Purpose) -> Option<Admitted> {
        #[cfg(feature = "sabotage")]
        if self.options.ignore_tickets {
            let rows = purpose.needed.iter().cloned().collect();
            return Some(Admitted { rows, is_ahead_of_feed: false, is_unshared: false });
        }
        let ledger = &mut *self.order.lock();

        let mut rows = purpose.needed.clone();
        rows.retain(|row| !ledger.stamps.is_fresh(purpose.since, row));
        if !rows.is_empty() {
            rows.extend(purpose.attached.iter().cloned());
        }

        // A feed that has passed has brought each transaction whole, so its rows need no ties.
        let is_from_feed = |row: &RowId| {
            observation.standing == Standing::Passed && self.tables.is_followed(&row.table)
        };
        let tieable = |row: &RowId| purpose.keeps_ties && !is_from_feed(row);
        let mut rows = ledger.pending.tie(rows, observation.ended, tieable).rows;

        let is_mirroring = self.progress.is_mirroring();
        match observation.standing {
            // A term has begun or ended since.
            Standing::Relayed if !is_mirroring => return None,
            Standing::Passed if is_mirroring => return None,
            Standing::Relayed => rows.retain(|row| !self.tables.is_followed(&row.table)),
            _ => {}
        }

        let is_allowed = |row: &RowId| {
            observation.rows.contains_key(row)
                && ledger.stamps.allows(observation.ticket.number, row)
        };
        if !rows.iter().all(is_allowed) {
            return None;
        }

        let is_on_feed = rows.iter().any(|row| self.tables.is(&row.table, Record::is_on_feed));
        let is_ahead_of_feed = match observation.standing {
            _ if !is_on_feed => false,
            Standing::Passed | Standing::Relayed => false,
            // The feed has opened, or taken up a table, since the rows were read.
            Standing::Unknown if self.progress.is_live() => return None,
            Standing::Unknown => {
                ledger.lead.begin_unmeasured();
                true
            }
            Standing::Ahead(position) if self.progress.has_reached(position) => false,
            Standing::Ahead(position) if ledger.lead.request(position) => true,
            Standing::Ahead(_) => return None,
        };
        if is_ahead_of_feed && !purpose.dry_run {
            self.tables.set_rows_ahead(true);
        }
        let is_unshared = is_mirroring && observation.standing != Standing::Relayed;
        Some(Admitted { rows, is_ahead_of_feed, is_unshared })
    }

    async fn write_observed(
        &self,
        locked: &mut Locked,
        observation: Observation,
        admitted: Admitted,
        purpose: &Purpose,
    ) -> Result<Vec<Written>> {
        let Observation { ticket, rows, .. } = observation;
        let mut batch = Batch::default();
        batch.notes.extend(admitted.is_ahead_of_feed.then(|| ahead_note(true)));
        batch.notes.extend(purpose.completes.map(super::commits::removal));

        let copies = self.replica.catalog();
        for (row, change) in rows {
            let Some(change) = change else { continue };
            if let Some(slot) = locked.slot(&row.table) {
                self.keep_observed(slot, &row, &change, &ticket, admitted.is_ahead_of_feed).await;
            }
            batch.changes.extend(copies.get(&row.table).and_then(|copy| adapt(change, copy)));
        }

        let draft = self.begin_draft(&batch).await?;
        let marked = self.mark_unshared(&mut batch, admitted.is_unshared);
        let applied = match self.store.apply(batch).await {
            Ok(applied) => applied,
            Err(error) => {
                // A load may have these rows now, so no older sighting may follow them there.
                self.order.lock().stamps.applied(0, admitted.rows);
                return Err(error);
            }
        };

        self.owe_cascades(&applied.rows, &applied.unlisted, |table| self.tables.feed_as_of(table));
        if let Some(draft) = draft {
            let has_changed = !(applied.rows.is_empty() && applied.unlisted.is_empty());
            let entry =
                self.finish_draft(draft).await.add_as_observation(admitted.is_ahead_of_feed);
            for (table, before) in marked {
                // Rows that were as they are now leave the log lacking nothing new.
                let unchanged = before.unwrap_or(Origin::Relay { entry: 0 });
                self.unshared
                    .replace(&table, if has_changed { Origin::Relay { entry } } else { unchanged });
            }
        }
        self.emit(purpose.cause, applied.rows.clone(), applied.unlisted, None);

        let ledger = &mut *self.order.lock();
        ledger.stamps.applied(ticket.number, admitted.rows);
        purpose.completes.into_iter().for_each(|id| ledger.pending.remove(id));
        Ok(applied.rows)
    }

    /// Marks the tables of `batch`, where a fleet's log lacks it. Returns each with its earlier mark.
    fn mark_unshared(&self, batch: &mut Batch, as_member: bool) -> Vec<(String, Option<Origin>)> {
        let origin = match self.journal() {
            Some(_) => Origin::UNTOLD,
            None if as_member => Origin::Member,
            None => return Vec::new(),
        };
        let tables = BTreeSet::from_iter(batch.changes.iter().map(|change| &change.table().name));
        let mut marked = Vec::new();
        for table in tables {
            marked.push((table.clone(), self.unshared.get(table).map(|mark| mark.origin)));
            batch.notes.push(self.unshared.mark(table, origin));
        }
        marked
    }

    /// Gives an observed row to the load of its table, if it has one.
    async fn keep_observed(
        &self,
        slot: &mut Slot,
        row: &RowId,
        change: &Change,
        ticket: &Ticket,
        is_ahead_of_feed: bool,
    ) {
        let Some(load) = slot else { return };
        let is_out_of_order = load.is_fed()
            && (is_ahead_of_feed || self.order.lock().stamps.was_loaded_since(ticket.number, row));

        if !is_out_of_order {
            load::keep(slot, change, &*self.store).await;
        } else if self.has_unlogged_cascades(change.table()) {
            // The feed brings the row, but not a cascade that readers may now have seen.
            load.doubts.mark_wrong(row.clone());
        }
    }

    pub(super) async fn differences(
        &self,
        rows: &BTreeMap<RowId, Option<Change>>,
    ) -> Result<Vec<Written>> {
        let mut differing = Vec::new();
        for (RowId { table, key }, change) in rows {
            let new = match change {
                Some(Change::Put(row)) if row.table().admits(row) => Some(row.clone()),
                Some(_) => None,
                None => continue,
            };

            // The copy may find a row whose key is spelled differently.
            let old = self.replica.get(table, key).await;
            match old.map(|old| old.filter(|old| old.key() == *key)) {
                Ok(old) if old == new => {}
                Ok(old) => differing.push(Written::new(old, new)),
                Err(error) if error.kind() == ErrorKind::Storage => {
                    differing.push(Written::new(None, new));
                }
                Err(error) => return Err(error),
            }
        }
        Ok(differing)
    }
}
