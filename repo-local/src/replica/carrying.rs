//! Which indexes of the copies carry their rows.
//!
//! A scan of a plain index searches for each row, which is most of its time. An index that carries
//! its rows is read straight through, but is a second copy of the table: on disk, and for each write.
//! No schema tells where that pays, so each index starts plain, and queries earn it the rows.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use nearcopy_core::{ErrorKind, Result};

use super::alter::change_carrying;
use crate::storage::{Engine, GoOn};
use crate::table::{Stored, StoredIndex};

/// Each index's demand is halved this often, so that only a steady or a great one counts.
const HALF_LIFE: Duration = Duration::from_secs(60);
/// An index earns its rows with a demand of a tenth of them, and of at least this.
const LEAST_DEMAND: u64 = 10_000;
/// It takes them from another only with this many times the other's demand, and ten times the
/// usual, so that two which are busy in turn are not built over and over.
const ADVANTAGE: u64 = 4;
const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(60);
/// The free disk that a build needs, in times the size of the rows and the plain index: for its sorted
/// runs, for the new index, and as much again to leave to others.
const DISK_FACTOR: u64 = 3;

/// Makes one change at a time, on a thread of its own. Dropping it stops that.
pub(crate) struct Carrier {
    engine: Arc<Engine>,
    halved: Instant,
    paused_until: Instant,
    is_stopping: Arc<AtomicBool>,
    build: Option<JoinHandle<Result<()>>>,
}

impl Carrier {
    pub(crate) fn new(engine: Arc<Engine>) -> Self {
        let now = Instant::now();
        Self { engine, halved: now, paused_until: now, is_stopping: Arc::default(), build: None }
    }

    /// Begins the next change, if one is due and the last is over. It does not wait for either.
    pub(crate) fn tend(&mut self) {
        let state = self.engine.state();
        let copies = || state.tables.values().filter(|stored| stored.copy);
        if self.halved.elapsed() > HALF_LIFE {
            self.halved = Instant::now();
            for index in copies().flat_map(|copy| &copy.indexes) {
                index.demand.fetch_sub(index.demand.load(Relaxed) / 2, Relaxed);
            }
        }

        if let Some(ended) = self.build.take_if(|build| build.is_finished()) {
            let lost = |_| Err(ErrorKind::Internal.because("the build did not finish"));
            // The next call sees the tables as the build has left them.
            return self.take_outcome(ended.join().unwrap_or_else(lost));
        }
        if self.build.is_some() || Instant::now() < self.paused_until {
            return;
        }

        let most = self.engine.options.carrying_indexes;
        let changes = copies().filter_map(|copy| Some((copy, next_change(copy, most)?)));
        // A table that is too large for the disk must not keep the others from their turn.
        if let Some((copy, change)) = changes.min_by_key(|(copy, _)| copy.count.load(Relaxed)) {
            let begun = self.begin(copy.clone(), change);
            self.take_outcome(begun);
        }
    }

    fn begin(&mut self, copy: Arc<Stored>, change: Change) -> Result<()> {
        let engine = self.engine.clone();
        let is_stopping = self.is_stopping.clone();
        let build = move || {
            let go_on = || match is_stopping.load(Relaxed) {
                true => Err(ErrorKind::Busy.because("the store is closing")),
                false => Ok(()),
            };
            change.make(&engine, &copy, &go_on).map_err(|error| error.in_table(&copy.table.name))
        };
        self.build = Some(std::thread::Builder::new().name("nearcopy-carry".into()).spawn(build)?);
        Ok(())
    }

    fn take_outcome(&mut self, outcome: Result<()>) {
        match outcome {
            Ok(()) => {}
            // Other work on the table came first.
            Err(error) if matches!(error.kind(), ErrorKind::Busy | ErrorKind::SchemaChanged) => {
                tracing::debug!(%error, "an index stays as it is for now");
            }
            Err(error) => {
                tracing::warn!(%error, "cannot change which indexes carry rows; queries go on as they are");
                self.paused_until = Instant::now() + PAUSE_AFTER_FAILURE;
            }
        }
    }
}

impl Drop for Carrier {
    fn drop(&mut self) {
        self.is_stopping.store(true, Relaxed);
        if self.build.take().is_some_and(|build| build.join().is_err()) {
            tracing::error!("an index build had stopped");
        }
    }
}

/// One index that is to be built again.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Change {
    pub(crate) place: usize,
    pub(crate) carries: bool,
}

impl Change {
    pub(crate) fn make(self, engine: &Arc<Engine>, copy: &Stored, go_on: GoOn<'_>) -> Result<()> {
        let chosen = &copy.indexes[self.place];
        if self.carries {
            let size = engine.size_of(&copy.rows) + engine.size_of(&chosen.tree);
            engine.directory.require_free(DISK_FACTOR * size)?;
        }

        let began = Instant::now();
        let carries = |index: &StoredIndex| match index.tree.id == chosen.tree.id {
            true => self.carries,
            false => index.carries,
        };
        change_carrying(engine, copy, &carries, go_on)?;

        let what = if self.carries { "now carries" } else { "no longer carries" };
        tracing::info!(
            table = copy.table.name,
            took = ?began.elapsed(),
            "the index on ({}) {what} its rows",
            chosen.spec.describe(&copy.table)
        );
        Ok(())
    }
}

fn next_change(copy: &Stored, most: usize) -> Option<Change> {
    // An index on a collection would hold a row once for each member.
    let able = copy.indexes.iter().enumerate().filter(|(_, index)| index.spec.members.is_none());
    let uses = able.map(|(place, index)| Use {
        place,
        carries: index.carries,
        demand: index.demand.load(Relaxed),
    });
    choose(&Vec::from_iter(uses), copy.count.load(Relaxed), most)
}

struct Use {
    place: usize,
    carries: bool,
    demand: u64,
}

/// What to change among the indexes of a table of so many `rows`, of which `most` may carry them.
/// One gives them up before another gets them, so that there are never more.
fn choose(uses: &[Use], rows: u64, most: usize) -> Option<Change> {
    let carrying = || uses.iter().filter(|index| index.carries);
    let idlest = carrying().min_by_key(|index| index.demand);
    let give_up = idlest.map(|index| Change { place: index.place, carries: false });
    if carrying().count() > most {
        return give_up;
    }

    let enough = (rows / 10).max(LEAST_DEMAND);
    let busiest = uses.iter().filter(|index| !index.carries).max_by_key(|index| index.demand)?;
    if carrying().count() < most {
        return (busiest.demand >= enough)
            .then_some(Change { place: busiest.place, carries: true });
    }
    let to_beat = idlest?.demand.saturating_mul(ADVANTAGE).max(10 * enough);
    give_up.filter(|_| busiest.demand >= to_beat)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The change for a million rows, with each index given by whether it carries and its demand.
    fn change(indexes: &[(bool, u64)], most: usize) -> Option<(usize, bool)> {
        let of = |(place, &(carries, demand))| Use { place, carries, demand };
        let uses = Vec::from_iter(indexes.iter().enumerate().map(of));
        choose(&uses, 1_000_000, most).map(|change| (change.place, change.carries))
    }

    #[test]
    fn the_busiest_index_gets_its_rows_once_it_has_earned_them() {
        assert_eq!(change(&[(false, 99_999)], 2), None);
        assert_eq!(change(&[(false, 100_000), (false, 200_000), (true, 0)], 2), Some((1, true)));
    }

    #[test]
    fn the_budget_is_never_passed() {
        assert_eq!(change(&[(false, u64::MAX)], 0), None);
        assert_eq!(change(&[(true, 9), (true, 5)], 1), Some((1, false)));
        assert_eq!(change(&[(true, 0), (false, u64::MAX)], 1), Some((0, false)));
    }

    #[test]
    fn an_index_gives_its_rows_up_only_to_a_much_busier_one() {
        assert_eq!(change(&[(true, 0), (false, 999_999)], 1), None);
        assert_eq!(change(&[(true, 1_000_000), (false, 3_999_999)], 1), None);
        assert_eq!(change(&[(true, 1_000_000), (false, 4_000_000)], 1), Some((0, false)));
    }
}
