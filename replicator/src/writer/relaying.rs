//! A relay's copy: how a mirror becomes one and goes back, and what it tells between commits.

use std::collections::BTreeSet;
use std::sync::Arc;

use nearcopy_core::backend::{
    Change, Entry, LogPlace, Shortfall, Standing, Stretch, TableSnapshot, Visitor, Waypoint,
};
use nearcopy_core::{ErrorKind, Key, Query, Result, Row, Table, TransactionOptions};
use parking_lot::Mutex;
use tokio::sync::mpsc::UnboundedReceiver;

use super::bookmark::ahead_note;
use super::journal::{Journal, exactly};
use super::locks::Locked;
use super::replica::Writer;
use super::unshared::Origin;
use crate::tables::{Check, Enrollment, Memo, Note, Record, Relayed, Work};

impl Writer {
    /// Nothing changes any table while this is held, beside the lock between steps.
    async fn lock_all(&self) -> Locked {
        self.locks.lock(&self.tables.names(|_| true)).await
    }

    /// Makes the copy a relay's, for a term that begins at `place`.
    pub(crate) async fn begin_relaying(
        &self,
        place: LogPlace,
        continues: Option<Waypoint>,
    ) -> Result<(Arc<Journal>, UnboundedReceiver<Entry>)> {
        let _between_steps = self.between_steps.lock().await;
        let mut locked = self.lock_all().await;
        let (journal, entries) = Journal::new();
        *self.journal.lock() = Some(journal.clone());

        let mut notes = Vec::new();
        for table in self.tables.names(|_| true) {
            let mark = self.unshared.get(&table);
            let goes_back = continues.is_none()
                || !self.tables.is_followed(&table)
                || mark.is_some_and(|mark| mark.origin != Origin::Member);
            if goes_back || (mark.is_some() && !self.is_told_whole(&table)) {
                notes.extend(self.tell_replaced(&table, goes_back));
            } else if self.order.lock().lead.exists() {
                journal.withheld.lock().insert(table);
            }
        }

        // What its predecessor owed, it now owes itself.
        let mut unfollowed = Vec::new();
        for (table, relayed) in self.tables.collect(|record| record.relayed.clone()) {
            self.tables.distrust_from(&table, relayed.as_of);
            self.tables.update(&table, |record| record.relayed = None);
            unfollowed.extend((relayed.shortfall == Shortfall::Unfollowed).then_some(table));
        }
        self.unfollow_locked(&mut locked, &unfollowed).await?;
        self.tables.update_all(|record| {
            record.failure = None;
            record.work = Work::None;
            record.differs_from_relay = false;
            if record.check == Check::Begun {
                record.check = Check::Due;
            }
        });

        if self.tables.is_relay_ahead() {
            self.begin_lead();
            notes.push(ahead_note(true));
            self.tables.set_relay_ahead(false);
        }
        self.progress.begin_relaying(place, continues);
        notes.extend(self.progress.applied().map(|place| self.bookmark(&place)));
        self.tell_standing();
        self.save(notes).await?;
        Ok((journal, entries))
    }

    /// Whether the master's log brings every change of `table`, so that replay makes all copies equal.
    fn is_told_whole(&self, table: &str) -> bool {
        let is_level = self.tables.is(table, |record| record.relayed.is_none());
        is_level && self.replica.table(table).is_ok_and(|copy| !self.may_be_owed(&copy))
    }

    fn begin_lead(&self) {
        let mut ledger = self.order.lock();
        ledger.lead.begin_unmeasured();
        self.tables.set_rows_ahead(true);
    }

    /// Makes the copy a mirror again. The feed and the loads must have been stopped.
    pub(crate) async fn end_relaying(&self) -> Result<()> {
        let _between_steps = self.between_steps.lock().await;
        let mut locked = self.lock_all().await;
        let Some(journal) = self.journal.lock().take() else { return Ok(()) };
        for table in self.tables.names(|_| true) {
            locked.slot(&table).into_iter().for_each(|slot| *slot = None);
        }

        let mut notes = self.clear_published(&journal, self.unshared.all().into_keys());
        let marks = self.unshared.all();
        let has_unpublished = journal.has_unpublished_step() || !marks.is_empty();
        for (table, _) in marks.iter().filter(|(_, mark)| mark.origin != Origin::Member) {
            // The next term counts its entries anew.
            notes.push(self.unshared.mark(table, Origin::UNTOLD));
        }

        notes.extend(self.become_mirror(has_unpublished));
        self.save(notes).await
    }

    /// The same for a copy that was a relay's when its process ended.
    pub(super) async fn recover_from_relaying(&self) -> Result<()> {
        let mut notes = self.become_mirror(true);
        // A power cut may have undone what the log has, and the master's log cannot bring again.
        for table in self.tables.names(Record::has_copy) {
            if !self.is_told_whole(&table) {
                notes.push(self.unshared.mark(&table, Origin::UNTOLD));
            }
        }
        self.save(notes).await
    }

    /// Every copy of a relay's is the log's, whether the feed kept it or not.
    fn become_mirror(&self, has_unpublished: bool) -> Vec<Note> {
        self.tables.update_all(|record| record.work = Work::None);
        let standing = self.standing();

        let mut notes = Vec::new();
        for (table, &shortfall) in &standing.shortfalls {
            let as_of = self.tables.as_of(table);
            self.tables.update(table, |record| {
                record.relayed = Some(Relayed { shortfall, as_of, reason: None });
                let Some(memo) = record.memo() else { return };
                let memo = Memo { followed: true, ..memo };
                notes.push(memo.note(table));
                record.enrollment = Enrollment::Enrolled { epoch: memo.epoch };
                record.state = memo.into();
                record.check = Check::Due;
            });
        }

        if has_unpublished {
            self.begin_lead();
            notes.push(ahead_note(true));
        }
        self.progress.end_relaying(standing);
        notes.extend(self.progress.applied().map(|place| self.bookmark(&place)));
        notes
    }

    pub(super) fn standing(&self) -> Standing {
        let shortfalls = self.tables.shortfalls();
        let is_ahead = self.order.lock().lead.exists();
        Standing { shortfalls, is_ahead, is_following: self.progress.is_live() }
    }

    /// The lock between steps must be held.
    fn tell_standing(&self) {
        let Some(journal) = self.journal() else { return };
        let shortfalls = self.tables.shortfalls();
        // Under this lock, or rows could get ahead, and be told, before it is said that none are.
        let ledger = self.order.lock();
        let is_ahead = ledger.lead.exists();
        journal.push_standing(Standing {
            shortfalls,
            is_ahead,
            is_following: self.progress.is_live(),
        });
    }

    /// The lock of `table` must be held. Returns the note to store with the change.
    pub(super) fn tell_replaced(&self, table: &str, goes_back: bool) -> Option<Note> {
        let entry = self.journal()?.push(Entry::Replaced { table: table.to_owned(), goes_back }, 0);
        Some(self.unshared.mark(table, Origin::Relay { entry }))
    }

    /// Tells the standing, if that has changed with no commit.
    pub(crate) async fn tell_news(&self) {
        let _between_steps = self.between_steps.lock().await;
        self.tell_standing();
    }

    /// Waits until all that any age or position rests on so far is in the log.
    pub(crate) async fn mark(&self, journal: &Journal) -> Result<LogPlace> {
        let between_steps = self.between_steps.lock().await;
        self.tell_standing();
        let place = journal.push_mark();
        drop(between_steps);
        place.await
    }

    /// Forgets the marks of tables whose rows have reached the log.
    pub(crate) async fn forget_published(&self, journal: &Journal) -> Result<()> {
        for table in self.unshared.all().into_keys() {
            let _locked = self.locks.lock_one(&table).await;
            self.save(self.clear_published(journal, [table])).await?;
        }
        Ok(())
    }

    /// The locks of `tables` must be held.
    fn clear_published(
        &self,
        journal: &Journal,
        tables: impl IntoIterator<Item = String>,
    ) -> Vec<Note> {
        // What it read as a member is in the step that ends its lead.
        if self.order.lock().lead.exists() {
            return Vec::new();
        }
        let is_published = |table: &String| match self.unshared.get(table).map(|mark| mark.origin) {
            Some(Origin::Relay { entry }) => entry <= journal.count_published(),
            Some(Origin::Member) => !journal.has_unpublished_step(),
            None => false,
        };
        tables.into_iter().filter(is_published).map(|table| self.unshared.clear(&table)).collect()
    }

    pub(crate) async fn snapshot(&self, journal: &Journal, name: &str) -> Result<TableSnapshot> {
        let between_steps = self.between_steps.lock().await;
        let locked = self.locks.lock_one(name).await;
        let copy = self.replica.begin(TransactionOptions::read_only()).await?;
        let epoch = self.tables.read(name, Record::memo).flatten().and_then(|memo| memo.epoch);
        self.tell_standing();
        let place = journal.push_mark();
        drop((locked, between_steps));

        let table = copy.table(name)?;
        if !self.tables.is_up_to_date(&table) {
            return Err(ErrorKind::SchemaChanged.because("its copy is about to be made again"));
        }
        let place = place.await?;
        Ok(TableSnapshot { table, epoch, place, rows: copy.fetch(&Query::new(name)).await? })
    }

    /// Tells the log what `rows` are here, for the member that has asked.
    pub(crate) async fn restate(
        &self,
        journal: &Journal,
        ask: u64,
        rows: &[(String, Key)],
    ) -> Result<()> {
        let mut rows = rows.iter().enumerate().peekable();
        while rows.peek().is_some() {
            self.await_journal().await;
            let tables = BTreeSet::from_iter(rows.clone().map(|(_, (table, _))| table));
            let _locked = self.locks.lock(tables).await;
            let copy = self.replica.begin(TransactionOptions::read_only()).await?;

            let mut changes = Vec::new();
            let mut weight = 0;
            let mut absent = Vec::new();
            while let Some((at, (table, key))) =
                rows.next_if(|_| weight < self.options.limits.feed_batch)
            {
                let Some(table) = copy.table(table).ok().filter(|t| t.key.len() == key.len())
                else {
                    continue;
                };
                match exactly(&*copy, &table, key).await? {
                    Some(row) => {
                        weight += row.weight();
                        changes.push(Change::Put(row));
                    }
                    None => absent.push(at as u32),
                }
            }
            journal.push(Entry::Restated { ask, changes, absent }, weight);
        }
        Ok(())
    }

    /// Tells the log a digest of the rows of `table` after a key. Returns the key to go on after.
    pub(crate) async fn tell_stretch(
        &self,
        journal: &Journal,
        table: &Table,
        after: Option<Key>,
    ) -> Result<Option<Key>> {
        // Each copy's feed stands still while it reads them.
        const ROWS: usize = 100;
        const BYTES: usize = 256 << 10;

        self.await_journal().await;
        let _locked = self.locks.lock_one(&table.name).await;
        // The log may lack some of the rows that are ahead.
        if self.order.lock().lead.exists() {
            return Ok(after);
        }
        let Some(stretch) = self.digest(table, after, ROWS, BYTES).await? else { return Ok(None) };
        let last = stretch.last.clone();
        journal.push(Entry::Audit(table.clone(), stretch), 0);
        Ok(last)
    }

    /// The digest of up to `rows` rows after a key, unless one of them cannot be decoded.
    pub(super) async fn digest(
        &self,
        table: &Table,
        after: Option<Key>,
        rows: usize,
        bytes: usize,
    ) -> Result<Option<Stretch>> {
        let stretch = Arc::new(Mutex::new(Some(Stretch::empty(table, after.clone()))));
        let summer = Box::new(Summer { stretch: stretch.clone(), room: bytes });
        let last = self.store.scan(table, after, rows, summer).await?;
        Ok(stretch.lock().take().map(|stretch| Stretch { last, ..stretch }))
    }
}

struct Summer {
    stretch: Arc<Mutex<Option<Stretch>>>,
    room: usize,
}

impl Visitor for Summer {
    fn visit(&mut self, row: Result<&Row, Key>) {
        let Ok(row) = row else { return *self.stretch.lock() = None };
        self.room = self.room.saturating_sub(row.weight());
        self.stretch.lock().iter_mut().for_each(|stretch| stretch.add(row));
    }

    fn is_full(&self) -> bool {
        self.room == 0
    }
}
