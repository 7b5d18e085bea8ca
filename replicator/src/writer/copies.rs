//! Changes to a copy as a whole: loading a new one, putting it in place, vouching for it, taking
//! it off the feed, and removing it.

use std::collections::BTreeSet;
use std::sync::Arc;

use futures::stream::BoxStream;
use nearcopy_core::backend::{Handle, detached};
use nearcopy_core::capability::Cause;
use nearcopy_core::{Result, Row, Table};

use super::bookmark::ahead_note;
use super::load::{Load, Source};
use super::locks::Locked;
use super::replica::Writer;
use crate::order::RowId;
use crate::tables::{Check, Enrollment, Evidence, Memo, Record, Shelved, State, Unrepaired, Work};

/// A copy that is loaded, and not in place yet.
#[derive(Clone)]
pub(crate) struct NewCopy {
    pub(crate) table: String,
    pub(crate) rows: Handle,
    pub(crate) source: Source,
    /// The database that it is of.
    pub(crate) identity: String,
    pub(crate) evidence: Evidence,
}

/// What came of an attempt to put a new copy in place.
pub(crate) enum Flip {
    Done,
    /// The feed must first reach rows that were read past it.
    FeedIsBehind,
    /// These rows must first be read from the master.
    Wrong(BTreeSet<RowId>),
    /// It has missed changes, or is no longer wanted.
    Invalidated,
}

/// What becomes of the rows of a copy that is no longer served.
#[derive(Clone, Copy)]
enum Stored {
    Deleted,
    Kept(Shelved),
}

impl Writer {
    /// Begins to keep changes for a new copy of `table`. Fails with `false` if the feed is its
    /// source, and must first reach rows that were read past it.
    pub(crate) async fn open_load(&self, table: &Table, source: Source) -> bool {
        let mut slot = self.locks.lock_one(&table.name).await;
        let mut ledger = self.order.lock();
        if source != Source::Observations && ledger.lead.exists() {
            return false;
        }

        ledger.stamps.void_table(&table.name);
        *slot = Some(Load::new(table.clone(), source, self.options.limits));
        true
    }

    /// Stores the rows of a new copy, unseen by readers.
    pub(crate) async fn load(
        &self,
        table: &Table,
        pages: BoxStream<'_, Result<Vec<Row>>>,
    ) -> Result<Handle> {
        self.store.load(table.clone(), pages).await
    }

    /// Records that the feed has passed every snapshot that a load read.
    pub(crate) async fn feed_has_passed_load(&self, table: &str) {
        self.locks.lock_one(table).await.iter_mut().for_each(|load| load.doubts.caught_up());
    }

    pub(crate) async fn abandon_load(&self, table: &str) {
        *self.locks.lock_one(table).await = None;
    }

    /// Puts `copy` in place, with the changes that were kept for it.
    pub(crate) async fn flip(self: &Arc<Self>, copy: NewCopy) -> Result<Flip> {
        let this = self.clone();
        detached(async move {
            // The load must not end in the middle of a step. Later steps wait for the table's lock.
            let between_steps = match copy.source {
                Source::Feed { .. } => Some(this.between_steps.lock().await),
                Source::Observations => None,
            };
            let mut slot = this.locks.lock_one(&copy.table).await;
            let obstacle = slot.as_ref().and_then(|load| this.obstacle(&copy.table, load));
            drop(between_steps);

            if let Some(obstacle) = obstacle {
                return Ok(obstacle);
            }
            match slot.take() {
                Some(load) => this.put_in_place(copy, load).await.map(|()| Flip::Done),
                None => Ok(Flip::Invalidated),
            }
        })
        .await
    }

    fn obstacle(&self, table: &str, load: &Load) -> Option<Flip> {
        if self.tables.is_kept_on_master(table) {
            return Some(Flip::Invalidated);
        }
        let Source::Feed { session, epoch } = load.source else { return None };

        let is_enrolled = |record: &Record| record.enrollment.epoch() == Some(epoch);
        if self.progress.session() != Some(session)
            || !self.tables.is(table, is_enrolled)
            || !load.doubts.overflowed().is_empty()
        {
            Some(Flip::Invalidated)
        } else if self.order.lock().lead.exists() {
            Some(Flip::FeedIsBehind)
        } else if !load.doubts.wrong().is_empty() {
            Some(Flip::Wrong(load.doubts.wrong().clone()))
        } else {
            None
        }
    }

    async fn put_in_place(&self, copy: NewCopy, load: Load) -> Result<()> {
        let NewCopy { table, rows, identity, evidence, .. } = copy;
        let epoch = load.source.epoch();
        let memo = Memo { identity, followed: load.is_fed(), epoch, as_of: Some(evidence.as_of) };
        let mut batch = load.changes;
        batch.notes.push(memo.note(&table));
        batch.notes.extend(self.tell_replaced(&table, false));
        // Cascades are traced through the old copy's rows, which are about to go.
        if self.tables.is(&table, Record::has_age_holds) {
            self.distrust_dependents([&table]);
        }

        self.tables.update(&table, |record| {
            let rows = record.work.rows_loaded().unwrap_or(0);
            record.work = Work::Flipping { rows, as_of: evidence.as_of };
        });
        let applied = self.store.flip(rows, batch).await?;

        self.order.lock().stamps.void_table(&table);
        if !(applied.incomplete.is_empty() && applied.incomplete_tables.is_empty()) {
            self.tables.distrust_from(&table, None);
        }
        self.tables.update(&table, |record| {
            record.state = memo.into();
            record.unrepaired.replace(Unrepaired::default());
            record.vouch(evidence);
        });
        self.emit(Cause::Resync, Vec::new(), BTreeSet::from([table]), None);
        Ok(())
    }

    /// Builds and drops indexes, while the copy's rows go on changing.
    pub(crate) async fn alter(&self, table: Table) -> Result<()> {
        self.store.alter(table).await
    }

    pub(crate) async fn remove_copy(self: &Arc<Self>, table: &str) -> Result<()> {
        self.take_out(table, Stored::Deleted).await
    }

    /// The same for this run alone. The next finds the copy as it is now, and off the feed.
    pub(crate) async fn shelve_copy(self: &Arc<Self>, table: &str, why: Shelved) -> Result<()> {
        self.take_out(table, Stored::Kept(why)).await
    }

    async fn take_out(self: &Arc<Self>, table: &str, rows: Stored) -> Result<()> {
        let this = self.clone();
        let table = table.to_owned();
        detached(async move {
            let mut slot = this.locks.lock_one(&table).await;
            *slot = None;
            this.save(this.tell_replaced(&table, false)).await?;
            match rows {
                Stored::Deleted => this.store.remove(&table).await?,
                Stored::Kept(_) => {
                    let memo = this.tables.memo_off_the_feed(&table);
                    this.save(memo.map(|memo| memo.note(&table))).await?;
                    this.store.shelve(&table).await?;
                }
            }

            this.tables.update(&table, |record| {
                record.state =
                    if record.is_kept_on_master { State::MasterOnly } else { State::Absent };
                record.shelved = match rows {
                    Stored::Deleted => None,
                    Stored::Kept(why) => Some(why),
                };
                record.enrollment = Enrollment::None;
                record.check = Check::NotNeeded;
                record.unrepaired.replace(Unrepaired::default());
            });
            this.emit(Cause::Resync, Vec::new(), BTreeSet::from([table.clone()]), None);
            // A memo without a copy means nothing, so a crash may come before this.
            let unshared = this.progress.is_mirroring().then(|| this.unshared.clear(&table));
            let memo = matches!(rows, Stored::Deleted).then(|| Memo::removal(&table));
            this.save(unshared.into_iter().chain(memo)).await?;

            drop(slot);
            this.locks.forget_idle();
            Ok(())
        })
        .await
    }

    /// Readies `table` for a pass whose evidence will count from now: nothing that was seen on the
    /// master before now will reach its copy later, except as part of a step that ends after now.
    pub(crate) async fn begin_pass(self: &Arc<Self>, table: &str) -> Result<()> {
        self.void_observations(table).await;

        let is_ahead_of_feed = {
            let mut ledger = self.order.lock();
            let is_ahead = !self.progress.is_live() && self.tables.is_followed(table);
            if is_ahead {
                ledger.lead.begin_unmeasured();
            }
            is_ahead
        };
        self.save(is_ahead_of_feed.then(|| ahead_note(true))).await
    }

    /// Records that a pass over all of `table` has left its copy right.
    pub(crate) async fn vouch(self: &Arc<Self>, table: &str, evidence: Evidence) -> Result<()> {
        let this = self.clone();
        let table = table.to_owned();
        detached(async move {
            let _locked = this.locks.lock_one(&table).await;
            let memo = this.tables.update(&table, |record| {
                record.vouch(evidence);
                record.memo()
            });
            this.save(memo.flatten().map(|memo| memo.note(&table))).await
        })
        .await
    }

    /// Takes tables off the feed, which has them copied again if it carries them.
    pub(crate) async fn unfollow(self: &Arc<Self>, tables: Vec<String>) -> Result<()> {
        if tables.is_empty() {
            return Ok(());
        }
        let this = self.clone();
        detached(async move {
            let mut locked = this.locks.lock(&tables).await;
            this.unfollow_locked(&mut locked, &tables).await
        })
        .await
    }

    pub(super) async fn unfollow_locked<'a>(
        &self,
        locked: &mut Locked,
        tables: impl IntoIterator<Item = &'a String>,
    ) -> Result<()> {
        let mut memos = Vec::new();
        for table in tables {
            if let Some(slot) = locked.slot(table) {
                slot.take_if(|load| load.is_fed());
            }
            if self.tables.is_followed(table) {
                // In case the store fails, and the table stays on the feed.
                self.tables.distrust(table);
                memos.extend(self.tables.memo_off_the_feed(table).map(|memo| (table, memo)));
            }
        }
        if memos.is_empty() {
            return Ok(());
        }

        // The store comes first. If it said "followed" of a copy that the feed has passed by, a
        // restart would believe it.
        self.save(memos.iter().map(|(table, memo)| memo.note(table)).collect::<Vec<_>>()).await?;
        for (table, memo) in memos {
            self.tables.update(table, |record| record.state = memo.into());
        }
        self.tables.reviews.request();
        Ok(())
    }
}
