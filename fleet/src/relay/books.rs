//! What the next directory is made from, and when a snapshot or a directory is due.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Duration;

use nearcopy_core::backend::{LogPlace, LogPoint, now};
use nearcopy_core::{Catalog, Table};

use crate::FleetOptions;
use crate::broker::LogState;
use crate::format::{Charter, Directory, Listed, SnapshotInfo};
use crate::member::Vacancy;

/// A member that was away for more terms than this cannot tell that the history is still its own.
const TERMS: usize = 200;
/// Reading a message costs a member about as much as this many bytes of one do.
const MESSAGE_COST: u64 = 512;
/// So much log is read in a moment, and no snapshot is renewed to spare it.
const SHORT_REPLAY: u64 = 8 << 20;

/// Members get a directory no more often than this for the asking.
const ASKED_EVERY: Duration = Duration::from_secs(1);

/// A snapshot or a directory, from which a new member would read the log.
#[derive(Clone, Copy)]
struct Start {
    place: LogPlace,
    age: Duration,
    bytes: u64,
}

impl Start {
    /// Whether the log may soon not reach back to it, or costs more to read than a new one would.
    fn is_due(self, log: &LogState, options: &FleetOptions) -> bool {
        let messages = log.last.saturating_sub(self.place.sequence);
        let size = log.bytes / log.messages.max(1);
        self.place.sequence + 1 < log.first
            || messages * size > options.log_size / 2
            || self.age > options.log_age / 2
            || messages * size.max(MESSAGE_COST) > SHORT_REPLAY.max(2 * self.bytes)
    }

    fn of(info: &SnapshotInfo) -> Self {
        let age = now().duration_since(info.time).unwrap_or_default();
        Self { place: info.place, age, bytes: info.bytes }
    }
}

struct Announced {
    catalog: Arc<Catalog>,
    place: LogPlace,
    at: tokio::time::Instant,
    bytes: u64,
    /// Whether a member has asked for another since.
    is_unusable: bool,
}

pub(super) struct Books {
    charter: Charter,
    terms: Vec<LogPlace>,
    snapshots: BTreeMap<String, SnapshotInfo>,
    /// By table, a sequence at or after its last change, and its last replacement.
    changed: HashMap<String, u64>,
    replaced: HashMap<String, u64>,
    announced: Option<Announced>,
}

impl Books {
    pub(super) fn new(charter: Charter, vacancy: Vacancy, start: LogPlace) -> Self {
        let Vacancy { mut terms, snapshots, .. } = vacancy;
        terms.push(start);
        terms.drain(..terms.len().saturating_sub(TERMS));
        // What earlier terms changed is not known.
        let changed = snapshots.keys().map(|table| (table.clone(), start.sequence)).collect();
        Self { charter, terms, snapshots, changed, replaced: HashMap::new(), announced: None }
    }

    pub(super) fn charter(&self) -> &Charter {
        &self.charter
    }

    pub(super) fn note_change(&mut self, table: &str, sequence: u64) {
        match self.changed.get_mut(table) {
            Some(changed) => *changed = sequence,
            None => _ = self.changed.insert(table.to_owned(), sequence),
        }
    }

    pub(super) fn note_replacement(&mut self, table: &str, sequence: u64) {
        self.snapshots.remove(table);
        self.replaced.insert(table.to_owned(), sequence);
    }

    /// Lists a snapshot, unless its table was replaced while it was being stored.
    pub(super) fn add(&mut self, table: &str, info: SnapshotInfo) {
        if self.replaced.get(table).is_none_or(|replaced| *replaced <= info.place.sequence) {
            self.snapshots.insert(table.to_owned(), info);
        }
    }

    pub(super) fn discard(&mut self, table: &str, object: &str) {
        self.snapshots.retain(|name, info| name != table || info.object != object);
    }

    fn has_changed(&self, table: &str, info: &SnapshotInfo) -> bool {
        self.changed.get(table).is_some_and(|changed| *changed > info.place.sequence)
    }

    /// Whether `table` has a snapshot that is no older than `age`, or has not changed since.
    pub(super) fn has_recent(&self, table: &str, age: Duration) -> bool {
        let is_recent = |info| !self.has_changed(table, info) || Start::of(info).age < age;
        self.snapshots.get(table).is_some_and(is_recent)
    }

    pub(super) fn needs_snapshot(
        &self,
        table: &Table,
        log: &LogState,
        options: &FleetOptions,
    ) -> bool {
        self.snapshots.get(&table.name).is_none_or(|info| {
            let is_due =
                self.has_changed(&table.name, info) && Start::of(info).is_due(log, options);
            is_due || info.shape != table.shape()
        })
    }

    pub(super) fn needs_directory(&self, log: &LogState, options: &FleetOptions) -> bool {
        self.announced.as_ref().is_some_and(
            |Announced { place, at, bytes, is_unusable, .. }| {
                // Sooner than a snapshot, whose place it moves on if the table has not changed.
                let age = at.elapsed() * 2;
                (*is_unusable && at.elapsed() > ASKED_EVERY)
                    || Start { place: *place, age, bytes: *bytes }.is_due(log, options)
            },
        )
    }

    pub(super) fn ask_for_directory(&mut self) {
        self.announced.iter_mut().for_each(|announced| announced.is_unusable = true);
    }

    pub(super) fn subjects(&self) -> BTreeSet<String> {
        self.snapshots.values().flat_map(|info| info.subjects.clone()).collect()
    }

    pub(super) fn has_announced(&self, identity: &str, catalog: &Arc<Catalog>) -> bool {
        let is_same = |it: &Announced| Arc::ptr_eq(&it.catalog, catalog);
        self.charter.identity == identity && self.announced.as_ref().is_some_and(is_same)
    }

    /// The directory for a log that ends at `point`.
    pub(super) fn directory(
        &mut self,
        identity: String,
        catalog: &Catalog,
        point: &LogPoint,
    ) -> Directory {
        if self.charter.identity != identity {
            self.snapshots.clear();
            self.charter.identity = identity;
        }
        self.snapshots
            .retain(|name, info| catalog.get(name).is_some_and(|it| it.shape() == info.shape));
        self.changed.retain(|name, _| catalog.get(name).is_some());

        let unchanged = self.snapshots.iter().filter(|(name, info)| !self.has_changed(name, info));
        for name in Vec::from_iter(unchanged.map(|(name, _)| name.clone())) {
            self.snapshots
                .entry(name)
                .and_modify(|info| (info.place, info.time) = (point.place, now()));
        }

        let listed = |table: Table| Listed { shape: table.shape(), schema: (*table).clone() };
        Directory {
            charter: self.charter.clone(),
            point: point.clone(),
            terms: self.terms.clone(),
            tables: catalog.tables().into_iter().map(listed).collect(),
            skipped: catalog.skipped().clone(),
            snapshots: self.snapshots.clone(),
        }
    }

    pub(super) fn note_announced(&mut self, catalog: Arc<Catalog>, place: LogPlace, bytes: u64) {
        self.announced = Some(Announced {
            catalog,
            place,
            at: tokio::time::Instant::now(),
            bytes,
            is_unusable: false,
        });
    }
}
