//! Applying what the change feed delivers, in steps: whole transactions, and the position after.
//!
//! Changes to a table that is not followed go only to a copy that is being loaded for it.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use nearcopy_core::backend::{Applied, Batch, Change, Handle, Standing, Waypoint, detached};
use nearcopy_core::capability::Cause;
use nearcopy_core::{ErrorKind, Result, Written};
use tokio::sync::OwnedMutexGuard;

use super::bookmark::ahead_note;
use super::journal::Told;
use super::load;
use super::locks::Locked;
use super::replica::Writer;
use crate::order::RowId;
use crate::progress::Place;
use crate::tables::{AgeHold, Record};

/// Some of a step's changes, in order.
#[derive(Default)]
pub(crate) struct Chunk {
    pub(crate) changes: Vec<Change>,
    /// The tables whose copies cannot take these changes, or later ones.
    pub(crate) lost: BTreeSet<String>,
    /// The tables that changed in a way that their rows in the log do not tell, and how.
    pub(crate) missed: BTreeMap<String, &'static str>,
    /// The tables in which a row got another key.
    pub(crate) rekeyed: BTreeSet<String>,
}

impl Chunk {
    pub(crate) fn append(&mut self, mut later: Self) {
        self.changes.append(&mut later.changes);
        self.lost.append(&mut later.lost);
        self.missed.append(&mut later.missed);
        self.rekeyed.append(&mut later.rekeyed);
    }
}

/// A step whose first changes have gone to disk, and to loads.
pub(crate) struct OpenStep {
    _between_steps: OwnedMutexGuard<()>,
    spool: Option<Handle>,
    spooled: BTreeSet<String>,
    /// Whether it had any change, even one that was dropped.
    has_changes: bool,
}

pub(crate) struct StepEnd {
    pub(crate) at: Waypoint,
    /// Rows of which it has not told all.
    pub(crate) owed: Vec<RowId>,
    /// Whether it passes over rows that were ahead of it.
    pub(crate) is_replay: bool,
}

impl Writer {
    /// Begins a session of the feed at `start`. If that is not where the last one ended, no table
    /// is continuous with it.
    pub(crate) async fn open_feed(self: &Arc<Self>, start: Place, has_gap: bool) -> Result<()> {
        let this = self.clone();
        let between_steps = self.between_steps.clone().lock_owned().await;
        detached(async move {
            let _between_steps = between_steps;
            if has_gap {
                // That includes a table whose new copy is being put in place, and will be followed.
                this.unfollow(this.tables.names(Record::is_on_feed)).await?;
                let in_log = this.progress.applied().and_then(|place| place.in_log);
                this.save([this.bookmark(&Place { in_log, ..start.clone() })]).await?;
                *this.stored_position.lock() = Some(start.at.position);
            }

            // Observations under way have not waited for this session.
            let mut ledger = this.order.lock();
            ledger.stamps.void_all();
            if has_gap {
                ledger.pending.forget_positions();
            }
            this.progress.opened(start);
            Ok(())
        })
        .await
    }

    /// Ends a session, once no step of it is under way.
    pub(crate) async fn close_feed(&self) {
        let _between_steps = self.between_steps.lock().await;
        let mut ledger = self.order.lock();
        ledger.lead.session_ended();
        self.progress.closed();
    }

    pub(crate) async fn begin_step(&self) -> OpenStep {
        self.await_journal().await;
        OpenStep {
            _between_steps: self.between_steps.clone().lock_owned().await,
            spool: None,
            spooled: BTreeSet::new(),
            has_changes: false,
        }
    }

    /// Moves the changes of a step that is not over to disk.
    pub(crate) async fn spool(
        self: &Arc<Self>,
        mut step: OpenStep,
        chunk: Chunk,
    ) -> Result<OpenStep> {
        let this = self.clone();
        detached(async move {
            let mut locked = this.lock_for(&chunk, &BTreeSet::new()).await;
            let changes = this.sort_out(&mut locked, &mut step, chunk).await?;
            drop(locked);

            step.spooled.extend(tables_of(&changes).into_iter().cloned());
            if !changes.is_empty() {
                step.spool = Some(this.store.spool(step.spool.take(), changes).await?);
            }
            Ok(step)
        })
        .await
    }

    /// Applies a step, whose last changes are `chunk`, and stores its position with it.
    pub(crate) async fn commit_step(
        self: &Arc<Self>,
        mut step: OpenStep,
        chunk: Chunk,
        end: StepEnd,
    ) -> Result<()> {
        let this = self.clone();
        detached(async move {
            let mut locked = this.lock_for(&chunk, &step.spooled).await;
            let changes = this.sort_out(&mut locked, &mut step, chunk).await?;
            if !step.spooled.iter().all(|table| this.tables.is_followed(table)) {
                // Its changes cannot be picked out of the spool, and would take it back.
                return Err(ErrorKind::Busy.because("a table left the feed in a large transaction"));
            }

            let at @ Waypoint { position, .. } = end.at;
            let ends_lead = this.order.lock().lead.ends_by(position);
            let told = if step.has_changes || ends_lead {
                // No reader may take the step for whole before its debts are recorded.
                let mut hold = AgeHold::new(&this.tables);
                for table in BTreeSet::from_iter(end.owed.iter().map(|row| &row.table)) {
                    hold.hold(table, this.progress.as_of());
                }
                let written =
                    this.write_step(&mut locked, &mut step, changes, end, ends_lead).await;
                hold.release();
                written?
            } else {
                this.debts.replace_rows(end.owed, this.progress.as_of());
                this.journal().filter(|journal| !journal.is_at(at)).map(Told::nothing)
            };
            let told = told.map(|told| (told, this.standing()));

            let mut ledger = this.order.lock();
            ledger.lead.step_applied(position);
            if !ledger.lead.exists() {
                this.tables.set_rows_ahead(false);
            }
            if let Some((told, standing)) = told {
                told.add_as_step(at, Standing { is_ahead: ledger.lead.exists(), ..standing });
            }
            this.progress.reached(at);
            Ok(())
        })
        .await
    }

    async fn lock_for(&self, chunk: &Chunk, others: &BTreeSet<String>) -> Locked {
        let tables = tables_of(&chunk.changes).into_iter().chain(&chunk.lost).chain(others);
        self.locks.lock(tables).await
    }

    /// Gives each change to the load of its table, and returns those to followed tables.
    async fn sort_out(
        &self,
        locked: &mut Locked,
        step: &mut OpenStep,
        chunk: Chunk,
    ) -> Result<Vec<Change>> {
        let Chunk { mut changes, mut lost, missed, rekeyed } = chunk;
        step.has_changes |= !changes.is_empty();
        missed.iter().for_each(|(table, reason)| self.suspect(table, reason));
        lost.iter().for_each(|table| self.tables.reshaped(table));

        let copies = self.replica.catalog();
        for change in &changes {
            let table = change.table();
            let is_reshaped =
                copies.get(&table.name).is_none_or(|copy| copy.shape() != table.shape());
            if is_reshaped && self.tables.is_followed(&table.name) {
                lost.insert(table.name.clone());
            }
            self.keep_delivered(locked, change).await;
        }
        self.unfollow_locked(locked, &lost).await?;

        // Cascades are traced from a parent's row in its copy, which these changes do not have.
        let mut untraceable = BTreeSet::from_iter(lost.into_iter().chain(missed.into_keys()));
        changes.retain(|change| {
            let table = change.table();
            let is_followed = self.tables.is_followed(&table.name);
            let may_be_absent = table.row_filter.is_some() && matches!(change, Change::Delete(..));
            if self.feed_omits_cascades && (!is_followed || may_be_absent) {
                untraceable.insert(table.name.clone());
            }
            is_followed
        });
        let catalog = self.tables.catalog();
        let moves_rows =
            |table: &String| catalog.dependents(table).any(|(_, key)| key.acts_on_update);
        untraceable.extend(rekeyed.into_iter().filter(moves_rows));
        self.distrust_dependents(&untraceable);

        Ok(changes)
    }

    fn suspect(&self, table: &str, reason: &'static str) {
        if !self.tables.is(table, Record::is_on_feed) {
            return;
        }
        if self.tables.is(table, |record| record.is_followed() && record.suspicion().is_none()) {
            tracing::info!(table, "the table may have missed a change: {reason}");
        }
        self.tables.suspect(table, reason);
    }

    async fn keep_delivered(&self, locked: &mut Locked, change: &Change) {
        let table = &change.table().name;
        let Some(slot) = locked.slot(table).filter(|slot| slot.is_some()) else { return };

        if slot.as_ref().is_some_and(|load| load.is_fed()) {
            load::keep(slot, change, &*self.store).await;
            let stamps = &mut self.order.lock().stamps;
            match change {
                Change::Truncate(_) => stamps.void_fed_table(table),
                _ => stamps.loaded(RowId::all_of(change)),
            }
        } else if self.tables.is_followed(table) {
            // A write to a followed table leaves its rows to the feed, so a load that began while
            // that was down would never get them.
            *slot = None;
        }
    }

    async fn write_step(
        &self,
        locked: &mut Locked,
        step: &mut OpenStep,
        changes: Vec<Change>,
        end: StepEnd,
        ends_lead: bool,
    ) -> Result<Option<Told>> {
        let StepEnd { at, mut owed, is_replay } = end;
        let position = at.position;
        let touched = self.touched_by(&changes, &step.spooled);

        let mut batch = Batch::default();
        batch.spool = step.spool.take();
        batch.changes = changes;
        batch.notes.extend(ends_lead.then(|| ahead_note(false)));
        batch
            .notes
            .extend(self.progress.applied().map(|place| self.bookmark(&Place { at, ..place })));

        let draft = self.begin_draft(&batch).await?;
        let applied = match self.store.apply(batch).await {
            // Replay would meet the same row again, and hold up all other tables for good.
            Err(error) if error.kind() == ErrorKind::TooLarge => {
                self.unfollow_locked(locked, &error.table().map(str::to_owned)).await?;
                return Err(error);
            }
            applied => applied?,
        };
        *self.stored_position.lock() = Some(position);

        let Applied { rows, unlisted, incomplete, incomplete_tables, .. } = applied;
        owed.extend(incomplete.into_iter().map(|(table, key)| RowId::new(&table.name, key)));
        self.stamp(touched, &owed, &incomplete_tables);

        // The feed's time has not moved yet, so it is from before these changes.
        let as_of = self.progress.as_of();
        incomplete_tables.iter().for_each(|table| self.tables.distrust(table));
        self.debts.replace_rows(owed, as_of);
        self.owe_cascades(&rows, &unlisted, |_| as_of);

        let rows = if is_replay { net_changes(rows) } else { rows };
        self.emit(Cause::Feed, rows, unlisted, Some(position));
        Ok(match draft {
            Some(draft) => Some(self.finish_draft(draft).await),
            None => None,
        })
    }

    /// What must be stamped once `changes` are applied.
    pub(super) fn touched_by(&self, changes: &[Change], spooled: &BTreeSet<String>) -> Touched {
        let mut touched = Touched { rows: Vec::new(), tables: spooled.clone() };
        // Whoever takes a ticket later waits until the master shows what the feed has delivered.
        if self.order.lock().stamps.has_open_tickets() {
            for change in changes {
                touched.rows.extend(RowId::all_of(change));
                if let Change::Truncate(table) = change {
                    touched.tables.insert(table.name.clone());
                }
            }
        }
        touched
    }

    /// A row that the step has told all of is no older than the last barrier that the feed had
    /// passed. So whoever waited for that barrier is done with the row, however often it changes.
    pub(super) fn stamp(
        &self,
        touched: Touched,
        owed: &[RowId],
        incomplete_tables: &BTreeSet<String>,
    ) {
        let owed = BTreeSet::from_iter(owed);
        let is_whole = |row: &RowId| !owed.contains(row) && !incomplete_tables.contains(&row.table);
        let (whole, partial): (Vec<_>, Vec<_>) = touched.rows.into_iter().partition(is_whole);

        let stamps = &mut self.order.lock().stamps;
        stamps.applied(stamps.feed_horizon(), whole);
        stamps.applied(0, partial);
        touched.tables.iter().for_each(|table| stamps.void_fed_table(table));
    }
}

pub(super) struct Touched {
    rows: Vec<RowId>,
    /// The tables whose rows are not listed.
    tables: BTreeSet<String>,
}

fn tables_of(changes: &[Change]) -> BTreeSet<&String> {
    changes.iter().map(|change| &change.table().name).collect()
}

/// Each row from before its first change to after its last. A replay over rows that are ahead of it
/// passes through old values, which no reader saw and no subscriber should.
pub(super) fn net_changes(rows: Vec<Written>) -> Vec<Written> {
    let mut net = BTreeMap::new();
    for written in rows {
        let Some(row) = written.new.as_ref().or(written.old.as_ref()) else { continue };
        let first = net.entry(RowId::of(row)).or_insert_with(|| written.clone());
        first.new = written.new;
    }
    net.into_values().filter(|written| written.old != written.new).collect()
}
