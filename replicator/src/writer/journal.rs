//! Telling a fleet's log of each commit to the relay's copy.
//!
//! An entry is added under the locks of its tables, and before any age or position rests on it. So
//! the entries of one table are in order, and whoever has all up to a mark has what was claimed
//! before that. A standing is taken only between steps of the feed, whose debts it must include.

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;

use futures::{StreamExt, TryStreamExt, stream};
use nearcopy_core::backend::{Batch, Change, Changes, Entry, Handle, LogPlace, Standing, Waypoint};
use nearcopy_core::{ErrorKind, Key, Result, Row, Table, Transaction, TransactionOptions};
use tokio::sync::{mpsc, oneshot, watch};

use super::replica::Writer;

/// Writers wait while the entries that are not in the log weigh more than this.
const CAPACITY: usize = 16 << 20;
const ENTRY_WEIGHT: usize = 256;

#[derive(Default)]
struct Backlog {
    /// Those of the entries that are not in the log.
    weights: VecDeque<usize>,
    weight: usize,
    published: u64,
    /// The number of the last entry that is a step of the feed.
    last_step: u64,
    waypoint: Option<Waypoint>,
    /// As of the last entry.
    standing: Option<Standing>,
    is_closed: bool,
}

pub(crate) struct Journal {
    entries: mpsc::UnboundedSender<Entry>,
    backlog: watch::Sender<Backlog>,
    /// The tables that may have rows from before the term which the log lacks, until its lead ends.
    pub(super) withheld: parking_lot::Mutex<BTreeSet<String>>,
}

/// A batch that is about to be applied, and must be told.
pub(super) struct Draft {
    journal: Arc<Journal>,
    spool: Option<Handle>,
    changes: Vec<Change>,
    /// The copy before it, if some of its changes must be looked up.
    before: Option<Box<dyn Transaction>>,
}

/// The same, once it is applied.
pub(super) struct Told {
    journal: Arc<Journal>,
    changes: Changes,
    weight: usize,
}

impl Journal {
    pub(super) fn new() -> (Arc<Self>, mpsc::UnboundedReceiver<Entry>) {
        let (entries, receiver) = mpsc::unbounded_channel();
        (
            Arc::new(Self {
                entries,
                backlog: watch::Sender::default(),
                withheld: Default::default(),
            }),
            receiver,
        )
    }

    /// Adds an entry, and returns its number.
    pub(super) fn push(&self, entry: Entry, weight: usize) -> u64 {
        self.push_with(weight, |_| entry)
    }

    fn push_with(&self, weight: usize, entry: impl FnOnce(&mut Backlog) -> Entry) -> u64 {
        let mut number = 0;
        self.backlog.send_if_modified(|backlog| {
            // Once the term is over, an entry only counts as one that the log lacks.
            drop(self.entries.send(entry(backlog)));
            backlog.weights.push_back(weight + ENTRY_WEIGHT);
            backlog.weight += weight + ENTRY_WEIGHT;
            number = backlog.published + backlog.weights.len() as u64;
            false
        });
        number
    }

    fn push_commit(
        &self,
        told: (Changes, usize),
        waypoint: Option<Waypoint>,
        standing: impl FnOnce(Standing) -> Standing,
    ) -> u64 {
        let (changes, weight) = told;
        self.push_with(weight, |backlog| {
            let standing = Some(standing(backlog.standing.clone().unwrap_or_default()));
            let is_news = backlog.standing != standing;
            backlog.standing.clone_from(&standing);
            if waypoint.is_some() {
                backlog.waypoint = waypoint;
                backlog.last_step = backlog.published + backlog.weights.len() as u64 + 1;
            }
            Entry::Commit { changes, waypoint, standing: standing.filter(|_| is_news) }
        })
    }

    pub(super) fn push_standing(&self, standing: Standing) {
        if self.backlog.borrow().standing.as_ref() != Some(&standing) {
            self.push_commit((stream::empty().boxed(), 0), None, |_| standing);
        }
    }

    pub(super) fn push_mark(&self) -> impl Future<Output = Result<LogPlace>> + use<> {
        let (sender, place) = oneshot::channel();
        self.push(Entry::Mark(sender), 0);
        async { place.await.map_err(|_| ErrorKind::Busy.because("it is no longer the relay")) }
    }

    pub(crate) fn published(&self, entries: u64) {
        self.backlog.send_modify(|backlog| {
            while backlog.published < entries {
                backlog.weight -= backlog.weights.pop_front().unwrap_or(0);
                backlog.published += 1;
            }
        });
    }

    /// How many entries are in the log.
    pub(super) fn count_published(&self) -> u64 {
        self.backlog.borrow().published
    }

    /// Whether a snapshot of `table` would have a part of some transaction that the log lacks.
    pub(crate) fn withholds(&self, table: &str) -> bool {
        self.withheld.lock().contains(table)
    }

    pub(super) fn is_at(&self, waypoint: Waypoint) -> bool {
        self.backlog.borrow().waypoint == Some(waypoint)
    }

    pub(super) fn has_unpublished_step(&self) -> bool {
        let backlog = self.backlog.borrow();
        backlog.last_step > backlog.published
    }

    /// Has nobody wait for room any more.
    pub(crate) fn close(&self) {
        self.backlog.send_modify(|backlog| backlog.is_closed = true);
    }

    async fn await_room(&self) {
        let has_room = |backlog: &Backlog| backlog.weight < CAPACITY || backlog.is_closed;
        // The sender lives as long as `self`.
        drop(self.backlog.subscribe().wait_for(has_room).await);
    }
}

impl Told {
    pub(super) fn add_as_step(self, at: Waypoint, standing: Standing) {
        if !standing.is_ahead {
            self.journal.withheld.lock().clear();
        }
        self.journal.push_commit((self.changes, self.weight), Some(at), |_| standing);
    }

    /// Adds it as rows that were read from the master, and returns its number.
    pub(super) fn add_as_observation(self, is_ahead: bool) -> u64 {
        let standing = |last: Standing| Standing { is_ahead: last.is_ahead || is_ahead, ..last };
        self.journal.push_commit((self.changes, self.weight), None, standing)
    }

    pub(super) fn nothing(journal: Arc<Journal>) -> Self {
        Self { journal, changes: stream::empty().boxed(), weight: 0 }
    }
}

impl Writer {
    pub(super) fn journal(&self) -> Option<Arc<Journal>> {
        self.journal.lock().clone()
    }

    /// No table's lock may be held across this.
    pub(crate) async fn await_journal(&self) {
        if let Some(journal) = self.journal() {
            journal.await_room().await;
        }
    }

    /// The tables of `batch` must stay locked until [`Self::finish_draft`].
    pub(super) async fn begin_draft(&self, batch: &Batch) -> Result<Option<Draft>> {
        let Some(journal) = self.journal() else { return Ok(None) };
        let before = match batch.spool.is_some() || batch.changes.iter().any(needs_lookup) {
            true => Some(self.replica.begin(TransactionOptions::read_only()).await?),
            false => None,
        };
        Ok(Some(Draft {
            journal,
            spool: batch.spool.clone(),
            changes: batch.changes.clone(),
            before,
        }))
    }

    pub(super) async fn finish_draft(&self, draft: Draft) -> Told {
        let Draft { journal, spool, changes, before } = draft;
        let weight = match spool {
            Some(_) => CAPACITY,
            None => changes.iter().map(Change::weight).sum(),
        };
        let spooled = stream::iter(spool.map(|spool| self.store.unspool(spool))).flatten();
        let changes = spooled.chain(stream::iter([Ok(changes)]));
        let Some(before) = before else {
            return Told { journal, changes: changes.boxed(), weight };
        };

        // The batch stands, so a failure can only be the log's: the term ends, and it is told again.
        let changes = match self.replica.begin(TransactionOptions::read_only()).await {
            Ok(after) => {
                let sides = Arc::new(Sides { before, after });
                changes.map_ok(move |part| sides.clone().look_up(part)).try_flatten().boxed()
            }
            Err(error) => stream::iter([Err(error)]).boxed(),
        };
        Told { journal, changes, weight }
    }
}

/// A patch lacks values, and a row that the table's filter leaves out must not reach the log.
fn needs_lookup(change: &Change) -> bool {
    match change {
        Change::Patch { .. } => true,
        Change::Put(_) | Change::Delete(..) => change.table().row_filter.is_some(),
        Change::Truncate(_) => false,
    }
}

/// The copy on both sides of one commit.
struct Sides {
    before: Box<dyn Transaction>,
    after: Box<dyn Transaction>,
}

impl Sides {
    /// Sets each row that needs it to what it is after the commit, which later changes agree with.
    fn look_up(self: Arc<Self>, changes: Vec<Change>) -> Changes {
        // One by one, since a light patch can stand for a heavy row.
        let one = move |change: Change| {
            let this = self.clone();
            async move {
                let Some(keys) = change.keys().filter(|_| needs_lookup(&change)) else {
                    return Ok(vec![change]);
                };
                let mut whole = Vec::new();
                for key in BTreeSet::from_iter(keys) {
                    whole.extend(this.outcome(&change, key).await?);
                }
                Ok(whole)
            }
        };
        stream::iter(changes).then(one).boxed()
    }

    async fn outcome(&self, change: &Change, key: Key) -> Result<Option<Change>> {
        let table = change.table();
        if let Some(row) = exactly(&*self.after, table, &key).await? {
            return Ok(Some(Change::Put(row)));
        }

        // A member that is ahead may have a row that was there only within the commit.
        let may_be_held = match change {
            _ if table.row_filter.is_none() => true,
            Change::Put(row) | Change::Patch { row, .. } if table.admits(row) => true,
            _ => exactly(&*self.before, table, &key).await?.is_some(),
        };
        Ok(may_be_held.then(|| Change::Delete(table.clone(), key)))
    }
}

/// The row with this very key, where the copy would also find one that spells it differently.
pub(super) async fn exactly(
    copy: &dyn Transaction,
    table: &Table,
    key: &Key,
) -> Result<Option<Row>> {
    Ok(copy.get(&table.name, key).await?.filter(|row| row.key() == *key))
}
