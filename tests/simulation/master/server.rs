//! The server's state: its rows, locks and log, and every version that each row has had.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use nearcopy_core::backend::Outcome;
use nearcopy_core::capability::Position;
use nearcopy_core::{Catalog, Table};
use tokio::sync::Notify;

use crate::executor::clock;
use crate::scenario::{Log, Scenario};
use crate::schema::{self, Definition, Fields, KINDS, Kind, Place};

pub(crate) type Rows = BTreeMap<Place, Fields>;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Author {
    /// Written through nearcopy, as part of this operation.
    Own(u32),
    Other,
}

/// One thing that a transaction did.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Step {
    Row {
        kind: Kind,
        old: Option<Fields>,
        new: Option<Fields>,
        cascaded: bool,
    },
    /// Logged in place of the deletions of all rows.
    Truncate(Kind),
}

/// What a transaction has done so far.
#[derive(Clone, Debug, Default)]
pub(crate) struct Work {
    pub(crate) steps: Vec<Step>,
    /// The last value of each row written.
    pub(crate) written: BTreeMap<Place, Option<Fields>>,
    /// Those of them that a cascade wrote.
    pub(crate) cascaded: BTreeSet<Place>,
    /// Whether it emptied a table.
    pub(crate) wholesale: bool,
    pub(crate) locks: BTreeSet<Place>,
}

impl Work {
    /// The rows that a cascade changed after the transaction had written them, as it wrote them.
    /// That is what a log without cascades tells, and what a copy shows until it has read the rest.
    fn logged_before_cascades(&self) -> BTreeMap<Place, Option<Fields>> {
        let mut logged = BTreeMap::new();
        for step in &self.steps {
            if let Step::Row { kind, old, new, cascaded: false } = *step {
                logged.extend(old.map(|old| (old.place(kind), None)));
                logged.extend(new.map(|new| (new.place(kind), Some(new))));
            }
        }
        logged.retain(|place, fields| self.written[place] != *fields);
        logged
    }
}

/// A transaction in the log. Its number is its place there, from 1.
pub(crate) struct Committed {
    pub(crate) author: Author,
    pub(crate) work: Work,
    pub(crate) position: Position,
    pub(crate) definitions: [Definition; 4],
    pub(crate) logged_at: Duration,
    /// Readers see a commit only some time after it is logged.
    pub(crate) visible_at: Option<Duration>,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Version {
    /// The transaction that wrote it; 0 for what was there at first.
    pub(crate) commit: usize,
    /// What a copy should have.
    pub(crate) fields: Option<Fields>,
}

/// The replication slot, and the connection that reads it.
#[derive(Default)]
pub(crate) struct Slot {
    /// The log before this is gone. None until the slot is made, or once it is lost.
    pub(crate) confirmed: Option<Position>,
    /// The last position that nearcopy acknowledged in this slot.
    pub(crate) acknowledged: Option<Position>,
    /// Counts up to cut the open connection.
    pub(crate) session: u64,
    pub(crate) refused_until: Duration,
    /// Each transaction is sent this long after it was logged.
    pub(crate) lag: Duration,
    /// How many transactions were ever sent.
    pub(crate) sent: usize,
    /// Since when it has been connected and level. None while it is not connected.
    pub(crate) healthy_since: Option<Duration>,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Health {
    Up,
    Refusing,
    /// It answers nothing, and closes nothing.
    Hanging,
}

pub(crate) struct Server {
    scenario: Arc<Scenario>,
    pub(crate) health: Health,
    pub(crate) rows: Arc<Rows>,
    pub(crate) definitions: [Definition; 4],
    pub(crate) catalog: Arc<Catalog>,
    pub(crate) log: Vec<Committed>,
    pub(crate) end_of_log: Position,
    /// Wakes the feed.
    pub(crate) logged: Arc<Notify>,
    pub(crate) slot: Slot,
    pub(crate) versions: BTreeMap<Place, Vec<Version>>,
    /// The transactions that have begun and are not logged, by id.
    pub(crate) open: BTreeMap<u64, Work>,
    /// The numbers of those that are logged and not visible, which still hold their locks.
    committing: BTreeMap<u64, usize>,
    outcomes: Vec<Outcome>,
    last_mark: i64,
}

impl Server {
    pub(crate) fn new(scenario: Arc<Scenario>) -> Self {
        let first = |place: Place| {
            let parent = place.parent().or(Some(place.slot % 3));
            let mark = place.kind as i64 * 10 + place.slot;
            let fields = Fields { id: place.id(), parent, mark, version: 1, body: mark };
            (place.slot < [3, 4, 6, 6][place.kind as usize]).then_some((place, fields))
        };
        let rows: Rows = Place::all().filter_map(first).collect();

        let mut server = Self {
            health: Health::Up,
            rows: Arc::default(),
            definitions: Default::default(),
            catalog: Arc::default(),
            log: Vec::new(),
            end_of_log: Position(100),
            logged: Arc::default(),
            slot: Slot::default(),
            versions: BTreeMap::new(),
            open: BTreeMap::new(),
            committing: BTreeMap::new(),
            outcomes: Vec::new(),
            last_mark: 100,
            scenario,
        };
        Place::all().for_each(|place| server.add_version(place, rows.get(&place).copied()));
        server.rows = Arc::new(rows);
        server.redefine(Kind::Item, Definition::default());
        server
    }

    pub(crate) fn scenario(&self) -> &Scenario {
        &self.scenario
    }

    /// A value that no write has set before.
    pub(crate) fn new_mark(&mut self) -> i64 {
        self.last_mark += 1;
        self.last_mark
    }

    pub(crate) fn redefine(&mut self, kind: Kind, definition: Definition) {
        self.definitions[kind as usize] = definition;
        let table = |kind| schema::table(kind, self.definitions[kind as usize], &self.scenario);
        self.catalog = Arc::new(Catalog::new(KINDS.map(table), BTreeMap::new()));
    }

    /// Whether a statement that names the columns of `table` still works.
    pub(crate) fn has_columns_of(&self, table: &Table) -> bool {
        let now = self.catalog.get(&table.name).unwrap();
        table.columns.len() <= now.columns.len()
    }

    pub(crate) fn begin(&mut self) -> u64 {
        self.outcomes.push(Outcome::Running);
        let id = self.outcomes.len() as u64;
        self.open.insert(id, Work::default());
        id
    }

    pub(crate) fn outcome(&self, id: u64) -> Outcome {
        self.outcomes[id as usize - 1]
    }

    /// Whether a transaction other than `id` holds one of `locks`.
    pub(crate) fn is_locked(&self, id: u64, locks: &BTreeSet<Place>) -> bool {
        let open = self.open.iter().filter(|(other, _)| **other != id).map(|(_, work)| work);
        let committing = self.committing.values().map(|number| &self.log[number - 1].work);
        open.chain(committing).any(|work| !work.locks.is_disjoint(locks))
    }

    pub(crate) fn has_transactions(&self) -> bool {
        !self.open.is_empty() || !self.committing.is_empty()
    }

    pub(crate) fn roll_back(&mut self, id: u64) {
        if self.open.remove(&id).is_some() {
            self.outcomes[id as usize - 1] = Outcome::RolledBack;
        }
    }

    /// The first half of a commit. Returns its number, unless the transaction was rolled back.
    pub(crate) fn log_commit(&mut self, id: u64, author: Author) -> Option<usize> {
        let work = self.open.remove(&id)?;
        let mut written = Vec::new();
        if self.scenario.log == Log::WithWholeRows {
            written.extend(work.logged_before_cascades());
        }
        written.extend(work.written.clone());
        self.extend_log();
        self.log.push(Committed {
            author,
            work,
            position: self.end_of_log,
            definitions: self.definitions,
            logged_at: clock(),
            visible_at: None,
        });

        written.into_iter().for_each(|(place, fields)| self.add_version(place, fields));
        self.committing.insert(id, self.log.len());
        Some(self.log.len())
    }

    /// The second half: readers see it, and its locks are free.
    pub(crate) fn show_commit(&mut self, id: u64) {
        let Some(number) = self.committing.remove(&id) else { return };
        let committed = &mut self.log[number - 1];
        let rows = Arc::make_mut(&mut self.rows);
        for (place, fields) in &committed.work.written {
            match fields {
                Some(fields) => rows.insert(*place, *fields),
                None => rows.remove(place),
            };
        }
        committed.visible_at = Some(clock());
        self.outcomes[id as usize - 1] = Outcome::Committed;
    }

    /// Moves the end of the log on, as work in other databases does too.
    pub(crate) fn extend_log(&mut self) {
        self.end_of_log = Position(self.end_of_log.0 + 10);
        self.logged.notify_waiters();
    }

    fn add_version(&mut self, place: Place, fields: Option<Fields>) {
        let fields = fields.filter(|fields| fields.is_copied(place.kind, &self.scenario));
        self.versions.entry(place).or_default().push(Version { commit: self.log.len(), fields });
    }

    pub(crate) fn cut_feed(&mut self) {
        self.slot.session += 1;
        self.slot.healthy_since = None;
        self.logged.notify_waiters();
    }

    /// What is logged survives, and all else is rolled back.
    pub(crate) fn go_down(&mut self, health: Health) {
        self.health = health;
        Vec::from_iter(self.open.keys().copied()).into_iter().for_each(|id| self.roll_back(id));
        self.cut_feed();
    }

    /// When readers stopped seeing the version at `index`, if they have.
    pub(crate) fn replaced_at(&self, place: Place, index: usize) -> Option<Duration> {
        let next = self.versions[&place].get(index + 1)?;
        self.log[next.commit - 1].visible_at
    }
}
