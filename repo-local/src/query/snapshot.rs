//! Scans whose caller decides on which thread they run, and for how long.

use std::sync::Arc;

use nearcopy_core::backend::{Scan, Sink, Snapshot};
use nearcopy_core::{Catalog, Key, Result};

use super::goal::Goal;
use super::lender::{Lender, Loan, lend_one};
use super::plan::Node;
use super::run::Run;

/// All scans of one snapshot draw on the fuel of one run.
pub(super) struct Scans(pub(super) Arc<Run>);

impl Snapshot for Scans {
    fn catalog(&self) -> &Arc<Catalog> {
        &self.0.view.state.catalog
    }

    fn allow(&self, rows: u64) {
        self.0.set_fuel(rows);
    }

    fn is_exhausted(&self) -> bool {
        self.0.ran_out()
    }

    fn get(&self, table: &str, key: &Key, sink: &mut dyn Sink) -> Result<()> {
        self.0.tick()?;
        let stored = self.0.view.state.stored(table)?;
        match self.0.view.get(&stored.rows, &stored.locate(key))? {
            Some(bytes) => lend_one(bytes, stored, sink),
            None => Ok(()),
        }
    }

    fn scan(&self, scan: Scan<'_>, sink: &mut dyn Sink) -> Result<()> {
        let Scan { table, filter, order, columns, limit } = scan;
        let run = &self.0;
        // A scan that finds nothing is work too.
        run.tick()?;

        let goal = Goal { order, select: Some(columns), limit, ..Goal::new(filter) };
        let node = Arc::new(Node::plan(&run.view, run.view.state.stored(table)?, goal)?);
        let mut lender = Lender::new(run, &node);
        while let Loan::Taken(_) = lender.lend_next(sink)? {}
        Ok(())
    }
}
