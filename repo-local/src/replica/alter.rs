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
use crate::storage::{Allowance, Checkpoint, Engine, Records, State, TableLock};
use crate::table::{Builder, Built, Edit, Stored};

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
    let build = IndexBuild { engine, copy };
    let built = build.scan(table)?;
    build.catch_up(&built)?;
    build.commit(&built)
}

struct IndexBuild<'a> {
    engine: &'a Arc<Engine>,
    /// The copy as the call found it. An earlier build may have changed its indexes since.
    copy: &'a Stored,
}

impl IndexBuild<'_> {
    fn scan(&self, table: Table) -> Result<Arc<Built>> {
        let log = Records::new(&self.engine.directory.path)?;
        let lock = self.lock();
        let old = self.current(&self.engine.state())?.clone();
        self.copy.backfill.start_logging(log);
        drop(lock);

        let still_wanted = |state: &State| self.current(state).map(drop);
        Builder::alter(self.engine, &old, table, still_wanted).map(Arc::new)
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
