//! Applying a fleet's log to a member's copy.
//!
//! A table that is followed here is *mirrored*: it is the relay's at the place that was reached.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::SystemTime;

use nearcopy_core::backend::{
    Applied, Batch, Change, Handle, LogPoint, Shortfall, Standing, Stretch, detached,
};
use nearcopy_core::capability::Cause;
use nearcopy_core::{ErrorKind, Result, Table, Written};

use super::bookmark::ahead_note;
use super::feed::net_changes;
use super::replica::Writer;
use super::unshared::{Origin, Unshared};
use crate::order::RowId;
use crate::tables::{Check, Enrollment, Memo, Record, Unrepaired, Work};

/// Changes that wait to be applied together, in bounded memory.
#[derive(Default)]
pub(crate) struct Staged {
    spool: Option<Handle>,
    spooled: BTreeSet<String>,
    changes: Vec<Change>,
    weight: usize,
    /// The tables that the relay has had to resync on the way.
    doubted: BTreeSet<String>,
}

impl Staged {
    pub(crate) fn pass(&mut self, standing: &Standing) {
        let lasting = standing.shortfalls.iter().filter(|(_, it)| **it != Shortfall::Owed);
        self.doubted.extend(lasting.map(|(table, _)| table.clone()));
    }
}

/// A table that was loaded from a snapshot.
pub(crate) struct Snapshot {
    pub(crate) table: Table,
    pub(crate) rows: Handle,
    pub(crate) epoch: Option<u64>,
}

impl Writer {
    pub(crate) async fn stage(&self, staged: &mut Staged, mut changes: Vec<Change>) -> Result<()> {
        staged.weight += changes.iter().map(Change::weight).sum::<usize>();
        staged.changes.append(&mut changes);
        if staged.weight > self.options.limits.feed_batch {
            staged.weight = 0;
            let changes = std::mem::take(&mut staged.changes);
            let tables = BTreeSet::from_iter(changes.iter().map(|change| &change.table().name));
            staged.spooled.extend(tables.into_iter().cloned());
            staged.spool = Some(self.store.spool(staged.spool.take(), changes).await?);
        }
        Ok(())
    }

    /// Applies `staged`, which leads to `at`, or gives it back if that would take rows back.
    pub(crate) async fn commit_mirrored(
        self: &Arc<Self>,
        staged: Staged,
        at: LogPoint,
    ) -> Result<Option<Staged>> {
        let this = self.clone();
        detached(async move {
            let _between_steps = this.between_steps.lock().await;
            // A relay's last steps may be in no log, and have no marks.
            let is_unpublished =
                this.progress.relayed_up_to().is_some() && this.order.lock().lead.exists();
            let mut tables = staged.spooled.clone();
            tables.extend(this.tables.names(|record| is_unpublished && record.is_followed()));
            tables.extend(this.unshared.all().into_keys().filter(|t| this.tables.is_followed(t)));
            for change in &staged.changes {
                if !tables.contains(&change.table().name) {
                    tables.insert(change.table().name.clone());
                }
            }
            let mut locked = this.locks.lock(&tables).await;

            let Some(ends_lead) = this.decide_step(&at) else { return Ok(Some(staged)) };

            // The log is past the rows that were read without it, and a level table has them. But
            // the log vouches only for what it has delivered, and a restore may have undone the rest.
            let has_restarted =
                this.progress.applied().is_none_or(|it| it.at.run != at.waypoint.run);
            let mut shared = Vec::new();
            let mut lost = Vec::new();
            for table in tables.iter().filter(|table| this.tables.is_followed(table)) {
                let is_vouched_for = !has_restarted && !staged.doubted.contains(table);
                let is_level = !at.standing.shortfalls.contains_key(table);
                match this.unshared.get(table).map(|mark| mark.origin) {
                    Some(Origin::Member) if is_level && is_vouched_for => {
                        shared.push(table.clone())
                    }
                    None if is_vouched_for || !is_unpublished => {}
                    _ => lost.push(table.clone()),
                }
            }
            this.unfollow_locked(&mut locked, &lost).await?;

            this.write_mirrored(staged, &at, &shared, ends_lead).await?;
            shared.iter().for_each(|table| drop(this.unshared.clear(table)));
            this.reach(at, ends_lead);
            Ok(None)
        })
        .await
    }

    /// Whether a step to `at` makes the copy level again, unless it may not end there.
    fn decide_step(&self, at: &LogPoint) -> Option<bool> {
        let position = at.waypoint.position;
        let lead = &mut self.order.lock().lead;
        if !lead.exists() {
            return Some(false);
        }
        if !self.progress.is_lead_measured() {
            return None;
        }
        if !lead.allows_step_to(position) {
            lead.held_back_step(position);
            return None;
        }
        lead.seal();
        Some(true)
    }

    async fn write_mirrored(
        &self,
        staged: Staged,
        at: &LogPoint,
        shared: &[String],
        ends_lead: bool,
    ) -> Result<()> {
        let Staged { spool, spooled, mut changes, .. } = staged;
        if !spooled.iter().all(|table| self.tables.is_followed(table)) {
            // Its changes cannot be picked out of the spool, and would take it back.
            return Err(ErrorKind::Busy.because("a table left the log in a large transaction"));
        }
        changes.retain(|change| self.tables.is_followed(&change.table().name));

        // No reader may take these rows for level before it is told otherwise.
        if self.progress.has_other_standing(&at.standing) {
            self.tables.add_shortfalls(&at.standing.shortfalls);
            if at.standing.is_ahead {
                self.tables.set_relay_ahead(true);
            }
        }
        if spool.is_none() && changes.is_empty() && shared.is_empty() && !ends_lead {
            return Ok(());
        }

        let touched = self.touched_by(&changes, &spooled);
        let mut batch = Batch::default();
        batch.spool = spool;
        batch.changes = changes;
        batch.notes.extend(ends_lead.then(|| ahead_note(false)));
        batch.notes.extend(shared.iter().map(|table| Unshared::removal(table)));
        batch.notes.push(self.bookmark(&self.progress.place_at(at)));
        let Applied { rows, unlisted, .. } = self.store.apply(batch).await?;

        self.stamp(touched, &[], &BTreeSet::new());
        let rows = if ends_lead { net_changes(rows) } else { rows };
        self.emit(Cause::Feed, rows, unlisted, Some(at.waypoint.position));
        Ok(())
    }

    fn reach(&self, at: LogPoint, ends_lead: bool) {
        if self.progress.has_other_standing(&at.standing) {
            self.tables.keep_shortfalls(&at.standing.shortfalls);
            self.tables.set_relay_ahead(at.standing.is_ahead);
        }

        let position = at.waypoint.position;
        let mut ledger = self.order.lock();
        if ends_lead {
            ledger.lead.step_applied(position);
            self.tables.set_rows_ahead(ledger.lead.exists());
        }
        if self.progress.applied().is_some_and(|before| before.at.position > position) {
            ledger.pending.forget_positions();
        }
        self.progress.mirrored(&at);
    }

    /// Takes tables off the log. If their next copies may be older, those must first catch up to now.
    pub(crate) async fn withdraw(
        self: &Arc<Self>,
        tables: Vec<String>,
        goes_back: bool,
    ) -> Result<()> {
        let this = self.clone();
        detached(async move {
            let mut locked = this.locks.lock(&tables).await;
            if goes_back {
                let copies = tables.iter().filter(|table| this.tables.is(table, Record::has_copy));
                let notes = Vec::from_iter(copies.map(|t| this.unshared.mark(t, Origin::UNTOLD)));
                this.save(notes).await?;
            }
            this.unfollow_locked(&mut locked, &tables).await?;

            for table in tables.iter().filter(|_| goes_back) {
                this.tables.update(table, |record| {
                    record.relayed.iter_mut().for_each(|relayed| relayed.as_of = None);
                });
            }
            Ok(())
        })
        .await
    }

    /// Gives the log's word to the tables that have had no record to take it.
    pub(crate) async fn repeat_standing(&self) {
        let _between_steps = self.between_steps.lock().await;
        if let Some(point) = self.progress.point().filter(|_| self.progress.is_mirroring()) {
            self.tables.add_shortfalls_as_of(&point.standing.shortfalls, None);
        }
    }

    /// Goes on at `to`, with no table mirrored.
    pub(crate) async fn jump(self: &Arc<Self>, to: LogPoint, goes_back: bool) -> Result<()> {
        self.withdraw(self.tables.names(Record::has_copy), goes_back).await?;

        let _between_steps = self.between_steps.lock().await;
        self.progress.forget_time();
        self.tables.keep_shortfalls(&Default::default());
        self.tables.add_shortfalls(&to.standing.shortfalls);
        self.tables.set_relay_ahead(to.standing.is_ahead);
        self.order.lock().pending.forget_positions();
        self.progress.mirrored(&to);
        self.save([self.bookmark(&self.progress.place_at(&to))]).await
    }

    /// The copies that are off the log, each with the time that a new one must be current as of.
    pub(crate) fn floors(&self) -> Vec<(String, SystemTime)> {
        let marks = self.unshared.all().into_iter();
        let withdrawn = marks.filter(|(table, _)| !self.tables.is_followed(table));
        withdrawn.map(|(table, mark)| (table, mark.until)).collect()
    }

    /// Puts `snapshot` in place with the changes since, or gives those back if it is too old yet.
    pub(crate) async fn flip_mirrored(
        self: &Arc<Self>,
        snapshot: Arc<Snapshot>,
        staged: Staged,
    ) -> Result<Option<Staged>> {
        let this = self.clone();
        detached(async move {
            let Snapshot { table, rows, epoch } = &*snapshot;
            let name = &table.name;
            let _between_steps = this.between_steps.lock().await;
            let _locked = this.locks.lock_one(name).await;
            let is_wanted = this.progress.is_mirroring()
                && this.tables.is_up_to_date(table)
                && !this.tables.is_kept_on_master(name);
            let Some(place) = this.progress.applied().filter(|_| is_wanted) else {
                return Err(ErrorKind::SchemaChanged.because("it has changed since its snapshot"));
            };

            let as_of = this.tables.relayed_as_of(name);
            if this.unshared.get(name).is_some_and(|mark| as_of < Some(mark.until)) {
                return Ok(Some(staged));
            }

            let as_of = as_of.unwrap_or(SystemTime::UNIX_EPOCH);
            let identity = place.identity.clone();
            let memo = Memo { identity, followed: true, epoch: *epoch, as_of: Some(as_of) };
            let mut batch = Batch::default();
            batch.spool = staged.spool;
            batch.changes = staged.changes;
            batch.notes = vec![memo.note(name), Unshared::removal(name), this.bookmark(&place)];

            this.tables.update(name, |record| {
                let rows = record.work.rows_loaded().unwrap_or(0);
                record.work = Work::Flipping { rows, as_of };
            });
            this.store.flip(rows.clone(), batch).await?;

            this.order.lock().stamps.void_table(name);
            drop(this.unshared.clear(name));
            this.tables.update(name, |record| {
                record.state = memo.into();
                record.enrollment = Enrollment::Enrolled { epoch: *epoch };
                record.vouch(record.gather_evidence(as_of));
                let awaits_rebuild = record.rebuilds_asked > record.rebuilds_done;
                record.check = if awaits_rebuild { Check::Due } else { Check::NotNeeded };
                record.work = Work::None;
                record.failure = None;
                record.differs_from_relay = false;
                record.unrepaired.replace(Unrepaired::default());
            });
            this.emit(Cause::Resync, Vec::new(), BTreeSet::from([name.clone()]), None);
            Ok(None)
        })
        .await
    }

    /// Whether `table` should now be just what the relay had at the place that was reached.
    fn equals_relay(&self, table: &str) -> bool {
        self.tables.is_followed(table) && self.unshared.get(table).is_none()
    }

    /// Compares rows with the relay's `changes`, and returns those that differ.
    pub(crate) async fn restate_mirrored(
        self: &Arc<Self>,
        mut changes: Vec<Change>,
        repairs: bool,
    ) -> Result<Vec<Written>> {
        let this = self.clone();
        detached(async move {
            let _locked = this.locks.lock(changes.iter().map(|change| &change.table().name)).await;
            changes.retain(|change| this.equals_relay(&change.table().name));

            let rows =
                changes.iter().flat_map(|c| RowId::all_of(c).map(|row| (row, Some(c.clone()))));
            let differing = this.differences(&rows.collect()).await?;
            if repairs && !differing.is_empty() {
                let touched = this.touched_by(&changes, &BTreeSet::new());
                let mut batch = Batch::default();
                batch.changes = changes;
                let Applied { rows, unlisted, .. } = this.store.apply(batch).await?;
                this.stamp(touched, &[], &BTreeSet::new());
                this.emit(Cause::Repair, rows, unlisted, None);
            }
            Ok(differing)
        })
        .await
    }

    /// Whether the copy has the rows of the relay's `stretch`, if that can be told now.
    pub(crate) async fn matches_stretch(&self, stretch: &Stretch) -> Result<Option<bool>> {
        let _locked = self.locks.lock_one(&stretch.table).await;
        if !self.equals_relay(&stretch.table) || self.order.lock().lead.exists() {
            return Ok(None);
        }

        // At the table's end there must be no further row.
        let rows = stretch.rows as usize + usize::from(stretch.last.is_none());
        let table = self.replica.table(&stretch.table)?;
        let own = self.digest(&table, stretch.after.clone(), rows, usize::MAX).await?;
        Ok(Some(own.is_some_and(|own| own.is_part_of(stretch))))
    }
}
