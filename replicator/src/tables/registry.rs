//! The records of all tables, and waiting for one to change.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::{Duration, SystemTime};

use nearcopy_core::backend::{Currency, Partition};
use nearcopy_core::capability::TableState;
use nearcopy_core::{Catalog, Table};
use parking_lot::RwLock;
use tokio::sync::watch;

use super::memo::Memo;
use super::record::{Check, Record, State};
use super::reviews::Reviews;
use crate::progress::FeedProgress;

pub(crate) struct Tables {
    records: RwLock<BTreeMap<String, Record>>,
    /// The master's tables as the last review saw them. Until there is one, the copies.
    catalog: RwLock<Arc<Catalog>>,
    has_catalog: AtomicBool,
    /// The database that answered last, if one has.
    master: RwLock<Option<String>>,
    /// How often the feed has shown that a table is no longer as the catalog had it.
    reshapings: AtomicU64,
    /// Whether some copy has rows that were read past the feed, beside older ones.
    has_rows_ahead: AtomicBool,
    /// The same for the copy of a fleet's relay, which this one mirrors.
    is_relay_ahead: AtomicBool,
    /// How often that has come to be, or a table has ceased to be level.
    upsets: AtomicU64,
    pub(super) progress: Arc<FeedProgress>,
    pub(crate) reviews: Reviews,
    /// Ticks whenever a record changes.
    changed: watch::Sender<()>,
    /// Set once each table known at the start is ready, skipped or failed.
    ready: watch::Sender<bool>,
}

impl Tables {
    pub(crate) fn new(copies: Arc<Catalog>, progress: Arc<FeedProgress>) -> Self {
        Self {
            records: RwLock::default(),
            catalog: RwLock::new(copies),
            master: RwLock::default(),
            reshapings: AtomicU64::new(0),
            has_rows_ahead: AtomicBool::new(false),
            is_relay_ahead: AtomicBool::new(false),
            has_catalog: AtomicBool::new(false),
            upsets: AtomicU64::new(0),
            progress,
            reviews: Reviews::new(),
            changed: watch::Sender::default(),
            ready: watch::Sender::default(),
        }
    }

    pub(crate) fn catalog(&self) -> Arc<Catalog> {
        self.catalog.read().clone()
    }

    /// Takes the master's tables as a review has found them. Those that it has redefined keep the
    /// age that they had, whatever work is under way on them.
    pub(crate) fn set_catalog(&self, catalog: Arc<Catalog>) {
        let before = self.take_catalog(catalog.clone());
        if !Arc::ptr_eq(&before, &catalog) {
            self.suspect_redefined(&before, &catalog);
        }
    }

    /// Takes them as a relay has found them, and returns those from before.
    pub(crate) fn take_catalog(&self, catalog: Arc<Catalog>) -> Arc<Catalog> {
        let before = std::mem::replace(&mut *self.catalog.write(), catalog);
        self.has_catalog.store(true, SeqCst);
        before
    }

    /// Whether the catalog is the master's, and not only the list of copies.
    pub(crate) fn has_catalog(&self) -> bool {
        self.has_catalog.load(SeqCst)
    }

    pub(crate) fn suspect_redefined(&self, before: &Catalog, catalog: &Catalog) {
        for table in before.tables() {
            if catalog.get(&table.name).is_some_and(|now| !holds_same_rows(now, &table)) {
                self.suspect(&table.name, "it has changed on the master, with no row logged");
            }
        }
    }

    /// Whether the last review found a table that `table` still describes.
    pub(crate) fn is_up_to_date(&self, table: &Table) -> bool {
        self.catalog().get(&table.name).is_some_and(|now| holds_same_rows(now, table))
    }

    pub(crate) fn reshapings(&self) -> u64 {
        self.reshapings.load(SeqCst)
    }

    /// Records that a description of `table` which was read before now may be outdated.
    pub(crate) fn reshaped(&self, table: &str) {
        self.update(table, |record| {
            record.last_reshaping = self.reshapings.fetch_add(1, SeqCst) + 1;
        });
    }

    /// Records which database the master is, and tells whether any copy is of another.
    pub(crate) fn set_master(&self, identity: &str) -> bool {
        *self.master.write() = Some(identity.to_owned());

        let foreign = self.names(|record| record.has_copy() && !record.is_copy_of(identity));
        foreign.iter().for_each(|table| self.suspect(table, "the master is another database"));
        !foreign.is_empty()
    }

    pub(crate) fn read<T>(&self, table: &str, read: impl FnOnce(&Record) -> T) -> Option<T> {
        self.records.read().get(table).map(read)
    }

    /// Whether there is a record, and `test` holds for it.
    pub(crate) fn is(&self, table: &str, test: impl FnOnce(&Record) -> bool) -> bool {
        self.read(table, test) == Some(true)
    }

    pub(crate) fn any(&self, test: impl Fn(&Record) -> bool) -> bool {
        self.records.read().values().any(test)
    }

    pub(crate) fn names(&self, test: impl Fn(&Record) -> bool) -> Vec<String> {
        let records = self.records.read();
        records.iter().filter(|(_, record)| test(record)).map(|(name, _)| name.clone()).collect()
    }

    /// By table, what `read` makes of the records that it has a use for.
    pub(crate) fn collect<T>(&self, read: impl Fn(&Record) -> Option<T>) -> BTreeMap<String, T> {
        let records = self.records.read();
        let entry = |(name, record): (&String, &Record)| read(record).map(|it| (name.clone(), it));
        records.iter().filter_map(entry).collect()
    }

    pub(crate) fn all(&self) -> BTreeMap<String, Record> {
        self.records.read().clone()
    }

    /// Changes a record, if there is one.
    pub(crate) fn update<T>(
        &self,
        table: &str,
        change: impl FnOnce(&mut Record) -> T,
    ) -> Option<T> {
        let result = self.records.write().get_mut(table).map(|record| self.change(record, change));
        self.changed.send_replace(());
        result
    }

    pub(crate) fn upsert<T>(&self, table: &str, change: impl FnOnce(&mut Record) -> T) -> T {
        let result = self.change(self.records.write().entry(table.to_owned()).or_default(), change);
        self.changed.send_replace(());
        result
    }

    pub(crate) fn update_all(&self, change: impl Fn(&mut Record)) {
        self.records.write().values_mut().for_each(|record| self.change(record, &change));
        self.changed.send_replace(());
    }

    pub(crate) fn retain(&self, keep: impl Fn(&str, &Record) -> bool) {
        self.records.write().retain(|name, record| {
            let is_kept = keep(name, record);
            self.count_upset_if(!is_kept && record.shows_feed_position());
            is_kept
        });
        self.changed.send_replace(());
    }

    fn change<T>(&self, record: &mut Record, change: impl FnOnce(&mut Record) -> T) -> T {
        let was_level = record.shows_feed_position();
        let result = change(record);
        self.count_upset_if(was_level && !record.shows_feed_position());
        result
    }

    fn count_upset_if(&self, is_upset: bool) {
        self.upsets.fetch_add(u64::from(is_upset), SeqCst);
    }

    pub(crate) fn upsets(&self) -> u64 {
        self.upsets.load(SeqCst)
    }

    /// To be set before such rows are written, and cleared once the feed has reached them. The lock
    /// of the order must be held.
    pub(crate) fn set_rows_ahead(&self, has_rows_ahead: bool) {
        self.has_rows_ahead.store(has_rows_ahead, SeqCst);
        self.count_upset_if(has_rows_ahead);
    }

    pub(crate) fn set_relay_ahead(&self, is_ahead: bool) {
        let was_ahead = self.is_relay_ahead.swap(is_ahead, SeqCst);
        self.count_upset_if(is_ahead && !was_ahead);
    }

    pub(crate) fn is_relay_ahead(&self) -> bool {
        self.is_relay_ahead.load(SeqCst)
    }

    pub(crate) async fn next_change(&self) {
        // The sender lives as long as `self`.
        drop(self.changed.subscribe().changed().await);
    }

    /// Waits until `test` holds. It is tried again whenever a record changes.
    pub(crate) async fn wait_until(&self, test: impl Fn() -> bool) {
        // The sender lives as long as `self`.
        drop(self.changed.subscribe().wait_for(|()| test()).await);
    }

    pub(crate) fn is_followed(&self, table: &str) -> bool {
        self.is(table, Record::is_followed)
    }

    /// Whether what is read from the master for `table` must wait for the feed to get as far.
    pub(crate) fn waits_for_feed(&self, table: &str) -> bool {
        self.progress.is_live() && self.is(table, Record::is_on_feed)
    }

    pub(crate) fn is_master_only(&self, table: &str) -> bool {
        self.is(table, |record| matches!(record.state, State::MasterOnly))
    }

    /// Whether `table` is master-only, or will be once its copy is removed.
    pub(crate) fn is_kept_on_master(&self, table: &str) -> bool {
        self.is(table, |record| record.is_kept_on_master)
    }

    /// Has `table` resynced soon.
    pub(crate) fn mark_due(&self, table: &str) {
        self.update(table, |record| record.check = Check::Due);
    }

    /// Has `table` resynced soon, and takes the feed's word for its age no further until then.
    pub(crate) fn distrust(&self, table: &str) {
        self.distrust_from(table, self.progress.as_of());
    }

    pub(crate) fn distrust_from(&self, table: &str, as_of: Option<SystemTime>) {
        self.update(table, |record| record.distrust(as_of));
    }

    /// Distrusts `table`, and has the status say why until then.
    pub(crate) fn suspect(&self, table: &str, reason: &'static str) {
        let as_of = self.progress.as_of();
        self.update(table, |record| record.suspect(as_of, reason));
    }

    /// The time up to which the copy of `table` has every change.
    pub(crate) fn as_of(&self, table: &str) -> Option<SystemTime> {
        // The feed's time is read first. What holds it back is recorded before it moves.
        let feed = self.progress.as_of();
        self.read(table, |record| match &*self.master.read() {
            // It has never equalled this master's table.
            Some(master) if record.has_copy() && !record.is_copy_of(master) => {
                Some(SystemTime::UNIX_EPOCH)
            }
            _ => record.as_of(feed),
        })?
    }

    pub(crate) fn age(&self, table: &str) -> Option<Duration> {
        let as_of = self.as_of(table)?;
        Some(nearcopy_core::backend::now().duration_since(as_of).unwrap_or_default())
    }

    pub(crate) fn currency(&self, table: &str) -> Currency {
        let is_level = |record: &Record| {
            let is_followed = record.is_followed() && !record.has_left_the_log();
            let is_ahead = self.has_rows_ahead.load(SeqCst) || self.is_relay_ahead();
            is_followed.then(|| record.shows_feed_position() && !is_ahead)
        };
        match (self.age(table), self.read(table, is_level).flatten()) {
            (Some(age), Some(true)) => Currency::Level { age },
            (_, Some(_)) => Currency::Behind,
            (_, None) => Currency::Unfollowed,
        }
    }

    /// The feed's time, as far as it counts for `table`.
    pub(crate) fn feed_as_of(&self, table: &str) -> Option<SystemTime> {
        let feed = self.progress.as_of();
        self.read(table, |record| record.capped(feed)).unwrap_or(feed)
    }

    /// The followed tables for which the feed's time counts only up to some earlier one.
    pub(crate) fn behind_feed(&self) -> BTreeMap<String, Option<SystemTime>> {
        let records = self.records.read();
        let followed = records.iter().filter(|(_, record)| record.is_followed());
        followed
            .filter_map(|(name, record)| Some((record.own_cap()?, name)))
            .map(|(cap, name)| (name.clone(), cap))
            .collect()
    }

    /// The memo of `table` once it has left the feed, unless it has already.
    pub(crate) fn memo_off_the_feed(&self, table: &str) -> Option<Memo> {
        let memo = self.read(table, Record::memo)?.filter(|memo| memo.followed)?;
        Some(Memo { followed: false, as_of: self.as_of(table), ..memo })
    }

    /// Becomes ready if no table is still being filled for the first time.
    pub(crate) fn check_ready(&self) {
        if self.is_ready() || self.any(|record| record.public_state() == TableState::Filling) {
            return;
        }
        if !self.ready.send_replace(true) {
            tracing::info!(tables = self.names(Record::has_copy).len(), "ready");
        }
    }

    pub(crate) fn is_ready(&self) -> bool {
        *self.ready.borrow()
    }

    pub(crate) async fn await_ready(&self) {
        // The sender lives as long as `self`.
        drop(self.ready.subscribe().wait_for(|ready| *ready).await);
    }
}

fn holds_same_rows(now: &Table, before: &Table) -> bool {
    let mut earlier = BTreeMap::from_iter(
        before.partitions.iter().map(|partition| (partition.id, &partition.revision)),
    );
    let is_accounted_for = |partition: &Partition| match earlier.remove(&partition.id) {
        Some(revision) => *revision == partition.revision,
        None => partition.began_empty,
    };

    now.shape() == before.shape()
        && now.revision == before.revision
        && now.partitions.iter().all(is_accounted_for)
        && earlier.is_empty()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::tables::record::{Enrollment, Work};

    /// With the one table `t`, which is level.
    fn tables() -> Tables {
        let tables = Tables::new(Arc::default(), Arc::new(FeedProgress::new(true)));
        tables.upsert("t", |record| {
            record.state = Memo { followed: true, epoch: Some(1), ..Memo::default() }.into();
            record.enrollment = Enrollment::Enrolled { epoch: Some(1) };
        });
        assert!(matches!(tables.currency("t"), Currency::Level { .. }));
        tables
    }

    #[test]
    fn a_table_whose_new_copy_is_put_in_place_is_not_level() {
        let tables = tables();
        let flipping = Work::Flipping { rows: 1, as_of: SystemTime::UNIX_EPOCH };
        tables.update("t", |record| record.work = flipping);
        assert!(matches!(tables.currency("t"), Currency::Behind));
    }

    #[test]
    fn only_a_change_that_ends_a_tables_being_level_is_an_upset() {
        let upsetting: [fn(&Tables); 5] = [
            |tables| tables.distrust("t"),
            |tables| tables.upsert("t", |record| record.state = State::Absent),
            |tables| tables.update_all(|record| record.enrollment = Enrollment::None),
            |tables| tables.retain(|_, _| false),
            |tables| tables.set_rows_ahead(true),
        ];
        for upset in upsetting {
            let tables = tables();
            let before = tables.upsets();
            tables.mark_due("t");
            tables.upsert("other", |_| {});
            tables.retain(|name, _| name == "t");
            assert_eq!(tables.upsets(), before);

            upset(&tables);
            assert!(tables.upsets() > before);
        }
    }
}
