//! One copy's commits, repeated by many others.
//!
//! In a fleet the *relay* follows the master, and tells a log of each commit to its own copy. The
//! other *members* mirror that log. A layer around the master carries it, and decides who relays.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use async_trait::async_trait;
use futures::stream::BoxStream;
use serde::{Deserialize, Serialize};
use tokio::sync::{mpsc, oneshot};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::feed::{Position, Waypoint};
use super::fleet::FleetStatus;
use super::replica::Change;
use super::source::Probe;
use crate::{Catalog, Error, Key, Result, Row, Rows, Table, Written};

/// A place in a fleet's log.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct LogPlace {
    /// A random number for one relay's time in office. Within it, no place is written twice.
    pub term: u64,
    /// It counts through all terms.
    pub sequence: u64,
}

/// Why a table of the relay's is not the master's as of the feed's position.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Shortfall {
    /// Rows that the master's log left out are on their way.
    Owed,
    /// It waits for a resync.
    Distrusted,
    /// The feed does not keep it.
    Unfollowed,
}

/// How the relay's copy stands to its feed.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Standing {
    /// The tables that are not level with it.
    pub shortfalls: BTreeMap<String, Shortfall>,
    /// Whether some rows were read past it.
    pub is_ahead: bool,
    /// Whether it is connected.
    pub is_following: bool,
}

/// A place in the log, and what the relay's copy was there.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct LogPoint {
    /// The place.
    pub place: LogPlace,
    /// How far it had followed the master.
    pub waypoint: Waypoint,
    /// What it lacked.
    pub standing: Standing,
}

/// What the relay says of a table that is not level.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct TableAge {
    /// How long ago it was last known to equal the master's.
    pub age: Option<Duration>,
    /// What its status says.
    pub reason: Option<String>,
    /// Whether the relay has no copy of it, and is not making one.
    pub has_failed: bool,
}

/// How current the relay's copy was at one moment. It names no time, so clocks need not agree.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Ages {
    /// That of the tables that are level.
    pub feed: Option<Duration>,
    /// How far its feed is behind.
    pub lag: Duration,
    /// Why that is down, or cannot be relied on.
    pub feed_error: Option<String>,
    /// Whether the master has failed its last probe.
    pub is_master_down: bool,
    /// The other tables.
    pub tables: BTreeMap<String, TableAge>,
}

/// A digest of some rows that follow each other in key order.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Stretch {
    /// Their table.
    pub table: String,
    /// The key that they follow, unless they are the first.
    pub after: Option<Key>,
    /// The last one's key, unless they run to the end.
    pub last: Option<Key>,
    /// How many there are.
    pub rows: u64,
    /// A sum of hashes for each column, so that a copy with fewer can compare too.
    pub sums: Vec<(String, u64)>,
}

impl Stretch {
    /// One of `table` that has no rows yet.
    pub fn empty(table: &Table, after: Option<Key>) -> Self {
        let sums = table.columns.iter().map(|column| (column.name.clone(), 0)).collect();
        Self { table: table.name.clone(), after, last: None, rows: 0, sums }
    }

    /// Takes in the next row.
    pub fn add(&mut self, row: &Row) {
        self.rows += 1;
        let mut bytes = Vec::new();
        for ((_, sum), value) in self.sums.iter_mut().zip(row.values()) {
            bytes.clear();
            value.fingerprint(&mut bytes);
            // The seed ties a value to its row, so that two cannot change places unseen.
            *sum = sum.wrapping_add(xxh3_64_with_seed(&bytes, self.rows));
        }
    }

    /// Whether it has the same rows as `whole`, in those columns that it has.
    pub fn is_part_of(&self, whole: &Self) -> bool {
        self.rows == whole.rows && self.sums.iter().all(|sum| whole.sums.contains(sum))
    }
}

/// Changes, some at a time.
pub type Changes = BoxStream<'static, Result<Vec<Change>>>;

/// What the relay's copy has for the log, in the order in which it happened to each table.
pub enum Entry {
    /// One commit. None of its changes is a patch.
    Commit {
        /// They may be far more than fit in memory.
        changes: Changes,
        /// Where the feed is after it, if it is one of the feed's.
        waypoint: Option<Waypoint>,
        /// The standing after it, if that is another.
        standing: Option<Standing>,
    },
    /// The copy of a table is gone, or is now another.
    Replaced {
        /// The table.
        table: String,
        /// Whether the new one may lack changes that the log has had.
        goes_back: bool,
    },
    /// Some rows as they are here, for the member that asked.
    Restated {
        /// The number that it asked under.
        ask: u64,
        /// A put for each that is here.
        changes: Vec<Change>,
        /// The places of the others in its list. Their keys may be of rows that the fleet leaves out.
        absent: Vec<u32>,
    },
    /// A digest of rows as they are here, for each member's audit.
    Audit(Table, Stretch),
    /// It asks for this very place, once all before it is in the log.
    Mark(oneshot::Sender<LogPlace>),
}

/// One table of the relay's, at one place.
pub struct TableSnapshot {
    /// The table.
    pub table: Table,
    /// The epoch of the enrollment that it was loaded under.
    pub epoch: Option<u64>,
    /// The place.
    pub place: LogPlace,
    /// Its rows.
    pub rows: Rows,
}

/// The relay's copy, for as long as its term lasts.
#[async_trait]
pub trait Office: Send + Sync {
    /// The database that it follows, once that has answered, and its tables.
    fn catalog(&self) -> Option<(String, Arc<Catalog>)>;

    /// The tables that a snapshot can be taken of, each with its number of rows.
    fn copies(&self) -> Vec<(Table, u64)>;

    /// Tells it that this many entries are in the log, which ends at `point`.
    fn published(&self, entries: u64, point: &LogPoint);

    /// Waits until all that has happened so far is in the log.
    async fn mark(&self) -> Result<LogPlace>;

    /// Waits a bounded time for its next look at the master's position.
    async fn await_look(&self);

    /// The ages now. They hold for whoever has reached a later [`mark`](Self::mark).
    fn ages(&self) -> Ages;

    /// Has `table` resynced, unless it is younger than `age`.
    fn freshen(&self, table: &str, age: Duration);

    /// Brings rows to what they are on the master, `together` if they are one transaction's.
    async fn refresh(&self, rows: &[(String, Key)], together: bool) -> Result<()>;

    /// Adds an [`Entry::Restated`] for these rows.
    async fn restate(&self, ask: u64, rows: &[(String, Key)]) -> Result<()>;

    /// Waits for a look at the master's catalog.
    async fn review(&self) -> Result<()>;

    /// Takes a snapshot.
    async fn snapshot(&self, table: &str) -> Result<TableSnapshot>;

    /// Stops following the master. Writes may still add entries.
    async fn stop(&self);

    /// Ends the term, and makes the copy a mirror again.
    async fn leave(&self) -> Result<()>;
}

/// What a new relay starts with.
pub struct Term {
    /// Its copy.
    pub office: Arc<dyn Office>,
    /// The entries. Whoever would add more waits while too many are not published.
    pub entries: mpsc::UnboundedReceiver<Entry>,
}

/// Changes from the log that readers are to get at once.
#[async_trait]
pub trait MirrorStep: Send + Sync {
    /// Takes in the next ones.
    async fn add(&mut self, changes: Vec<Change>) -> Result<()>;

    /// Takes note of a standing that the log passes through.
    fn pass(&mut self, standing: &Standing);

    /// Applies them, unless the copy has rows from after `at`. Then it must be added to.
    async fn commit(&mut self, at: &LogPoint) -> Result<bool>;
}

/// A new copy of a table, unseen by readers.
#[async_trait]
pub trait MirrorLoad: Send + Sync {
    /// Takes in the next changes after its snapshot.
    async fn add(&mut self, changes: Vec<Change>) -> Result<()>;

    /// Puts it in place, unless the old copy may have newer rows. It must be where the others are.
    async fn finish(&mut self) -> Result<bool>;
}

/// A member's copy. Steps, withdrawals and the ends of loads must not overlap.
#[async_trait]
pub trait Mirror: Send + Sync {
    /// How far it has come, if it has ever been in a fleet.
    fn point(&self) -> Option<LogPoint>;

    /// How far it had followed the master, if it wrote the log itself at that point.
    fn relayed_up_to(&self) -> Option<Position>;

    /// Whether it has rows that were read past the log.
    fn is_ahead(&self) -> bool;

    /// Whether it is to copy each of the catalog's tables.
    fn is_whole(&self) -> bool;

    /// Whether its store takes no more writes.
    fn has_failed(&self) -> bool;

    /// How far it is behind.
    fn lag(&self) -> Duration;

    /// Takes the tables that are to be copied, and the database that they are of.
    async fn set_catalog(&self, identity: &str, catalog: Arc<Catalog>) -> Result<()>;

    /// Goes on at a point that does not follow its own, so withdraws every table.
    async fn jump(&self, to: &LogPoint, goes_back: bool) -> Result<()>;

    /// Takes a table off the log. Its copy serves on until a new one is in place.
    async fn withdraw(&self, table: &str, goes_back: bool) -> Result<()>;

    /// From now on it leaves it to the relay to read rows from the master.
    async fn attach(&self) -> Result<()>;

    /// From now on it works as with a feed that is down.
    async fn detach(&self, cause: &Error);

    /// Begins a step.
    fn begin(&self) -> Box<dyn MirrorStep>;

    /// Compares rows with the relay's at the place that it has reached, and returns what differed.
    async fn restate(&self, changes: Vec<Change>, repairs: bool) -> Result<Vec<Written>>;

    /// Compares a stretch likewise, and has its table resynced if that differs.
    async fn audit(&self, stretch: Stretch) -> Result<()>;

    /// Takes the ages that the relay had no earlier than `at`, at a place that it has reached.
    fn vouch(&self, at: SystemTime, ages: &Ages);

    /// The tables that it needs the relay to have younger than some age.
    fn wanted(&self) -> Vec<(String, Duration)>;

    /// The tables that need a new copy.
    fn lacking(&self) -> Vec<Table>;

    /// Loads a snapshot.
    async fn load(
        &self,
        table: &Table,
        epoch: Option<u64>,
        pages: BoxStream<'_, Result<Vec<Row>>>,
    ) -> Result<Box<dyn MirrorLoad>>;

    /// Has the status say why `table` cannot be loaded.
    fn fail(&self, table: &str, error: &Error);

    /// Starts following the master, for a term that begins at `place`. It `continues` the log from
    /// this waypoint, or else starts another history from its own copy.
    async fn take_office(&self, place: LogPlace, continues: Option<Waypoint>) -> Result<Term>;
}

/// What a member wants done with some rows.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Errand {
    /// The relay reads them from the master.
    Refresh,
    /// The same, for the rows of one transaction.
    RefreshTogether,
    /// They become what the relay has.
    Repair,
    /// They are only compared with that.
    Compare,
}

/// What the replicator asks of a layer that makes it a member of a fleet.
#[async_trait]
pub trait MembershipCapability: Send + Sync {
    /// Keeps `mirror` current, as member or as relay. It never ends.
    async fn run(&self, mirror: Arc<dyn Mirror>);

    /// Tells whether the master answers, if it can without a connection of its own.
    async fn probe(&self) -> Result<Probe>;

    /// Hands the relay's work to another, if it has that, and takes it up no more.
    async fn resign(&self);

    /// Waits until the copy has the outcome. Returns the rows in which it differed from the relay's.
    async fn settle(&self, rows: Vec<(String, Key)>, errand: Errand) -> Result<Vec<Written>>;

    /// Waits until the catalog is no older than this call.
    async fn review(&self) -> Result<()>;

    /// The relay's rows of `table`, from about now.
    async fn rows(&self, table: &Table) -> Result<Rows>;

    /// How this member is doing.
    fn status(&self) -> FleetStatus;
}
