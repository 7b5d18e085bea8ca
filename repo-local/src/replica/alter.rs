//! Building a copy's new indexes while writes to it go on.
//!
//! ```text
//! build     | scan the rows, unlocked | mend the logged rows, a piece to a lock | commit |
//! writers   | log each row they change| keep the new indexes up like the others |
//! ```
//!
//! The scan finds each row in some version. If that is not the last, the log has it, so mending
//! removes its entries and adds those of the current one. The log does not grow while it is mended,
//! so the build ends however fast the writes come.

use std::sync::Arc;

use nearcopy_core::{ErrorKind, Result, Table};

use super::reshaped;
use crate::storage::{Allowance, Checkpoint, Engine, GoOn, Records, State, TableLock};
use crate::table::{Builder, Built, Carries, Edit, Stored};

/// How often a build starts over because the rows that it reads were replaced.
const RESTARTS: usize = 3;

pub(super) fn alter(engine: &Arc<Engine>, table: Table) -> Result<()> {
    let find = || engine.state().tables.get(&table.name).cloned().filter(|found| found.copy);
    let copy = find().filter(|copy| copy.table.shape() == table.shape());
    let mut copy = copy.ok_or_else(|| reshaped(&table))?;

    for _ in 0..RESTARTS {
        match build(engine, &copy, table.clone()) {
            // A truncated copy still lacks the indexes. One with another description may be newer
            // than `table`, and is left as it is.
            Err(error) if error.kind() == ErrorKind::SchemaChanged => {
                copy = find().filter(|now| now.table == copy.table).ok_or(error)?;
            }
            result => return result,
        }
    }
    build(engine, &copy, table)
}

fn build(engine: &Arc<Engine>, copy: &Stored, table: Table) -> Result<()> {
    let _turn = copy.backfill.take_turn();
    IndexBuild { engine, copy, go_on: &|| Ok(()) }.run(Some(table), &|index| index.carries)
}

/// Builds each index of `copy` again that does not do as `carries` says. Nobody waits for this, so
/// it gives up as soon as anyone has another build to make, or `go_on` fails.
pub(super) fn change_carrying(
    engine: &Arc<Engine>,
    copy: &Stored,
    carries: Carries<'_>,
    go_on: GoOn<'_>,
) -> Result<()> {
    let _turn = copy.backfill.take_turn();
    let go_on = || match copy.backfill.is_awaited() {
        true => Err(ErrorKind::Busy.because("another index build goes first")),
        false => go_on(),
    };
    IndexBuild { engine, copy, go_on: &go_on }.run(None, carries)
}

struct IndexBuild<'a> {
    engine: &'a Arc<Engine>,
    /// The copy as the call found it. An earlier build may have changed its indexes since.
    copy: &'a Stored,
    go_on: GoOn<'a>,
}

impl IndexBuild<'_> {
    /// Gives the copy the description `table`, or leaves it the one that it has.
    fn run(self, table: Option<Table>, carries: Carries<'_>) -> Result<()> {
        let built = self.scan(table, carries)?;
        self.catch_up(&built)?;
        self.commit(&built)
    }

    fn scan(&self, table: Option<Table>, carries: Carries<'_>) -> Result<Arc<Built>> {
        let log = Records::new(&self.engine.directory.path)?;
        let lock = self.lock();
        let old = self.current(&self.engine.state())?.clone();
        self.copy.backfill.start_logging(log);
        drop(lock);

        let table = table.unwrap_or_else(|| old.table.clone());
        let still_wanted = |state: &State| self.current(state).and((self.go_on)());
        Builder::rebuild(self.engine, &old, table, Vec::new(), carries, still_wanted).map(Arc::new)
    }

    fn catch_up(&self, built: &Arc<Built>) -> Result<()> {
        let lock = self.lock();
        let mut log = self.copy.backfill.start_maintaining(built.clone())?;
        drop(lock);

        let mut log = log.read()?;
        let mut place = Vec::new();
        let mut before = Vec::new();
        while log.has_more()? {
            self.engine.pass(Checkpoint::CatchUp)?;
            (self.go_on)()?;
            let _lock = self.lock();
            let mut edit = self.edit()?;

            let mut allowance = Allowance::default();
            while !allowance.is_spent() && log.has_more()? {
                log.read_into(&mut place)?;
                log.read_into(&mut before)?;
                allowance.spend(edit.mend_entries(built, &place, &before)?);
            }
            edit.commit()?;
        }
        Ok(())
    }

    fn commit(&self, built: &Built) -> Result<()> {
        let _lock = self.lock();
        let mut edit = self.edit()?;
        edit.replace(built.stored.clone())?;
        self.copy.backfill.stop();
        edit.commit()
    }

    fn lock(&self) -> TableLock<'_> {
        self.engine.locks.lock(vec![self.copy.table.name.clone()])
    }

    /// Begins an edit of the copy, whose lock must be held.
    fn edit(&self) -> Result<Edit> {
        let state = self.engine.state();
        self.current(&state)?;
        Ok(Edit::new(self.engine, state))
    }

    /// The copy, unless it was flipped, truncated or removed: each of those lets go of its rows' tree.
    fn current<'s>(&self, state: &'s State) -> Result<&'s Arc<Stored>> {
        let name = &self.copy.table.name;
        state.tables.get(name).filter(|now| now.rows.id == self.copy.rows.id).ok_or_else(|| {
            ErrorKind::SchemaChanged
                .because("the copy was replaced while its indexes were built")
                .in_table(name)
        })
    }
}

impl Drop for IndexBuild<'_> {
    fn drop(&mut self) {
        // After a failure the new trees go away, which must not be while a writer has entries for them.
        if !self.copy.backfill.is_idle() {
            let _lock = self.lock();
            self.copy.backfill.stop();
        }
    }
}
