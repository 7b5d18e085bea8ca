//! The one place that changes the replica's rows.
//!
//! Its lock is held from checking the ledger until the store has committed, and never while the
//! master is asked anything. Each entry runs to its end even if its caller goes away.

mod feed;
mod load;
mod observation;

use foldhash::HashMap;
use nearcopy_core::Written;
use nearcopy_core::backend::Change;
use nearcopy_core::capability::{Cause, Position};

pub(crate) use feed::Delivery;
pub(crate) use observation::{Observation, Purpose, Standing, is_adaptable};

use self::load::Load;
use crate::ledger::RowId;
use crate::replicator::Replicator;

#[derive(Default)]
pub(crate) struct Gate {
    /// The copies that are being loaded, which get every change too.
    loads: HashMap<String, Load>,
    /// Whether the feed is in the middle of a transaction that went to a spool.
    spooling: bool,
    /// Whether a followed table may have rows from after `position`.
    pub(crate) ahead: bool,
    /// Rows that were read from the master past a lagging feed, each to be kept until a position.
    pins: HashMap<RowId, (Position, Change)>,
    /// How far the feed is applied, if the replica has ever followed this master.
    pub(crate) position: Option<Position>,
}

impl Replicator {
    /// Tells subscribers and metrics of rows that changed.
    fn report(&self, rows: &[Written], cause: Cause) {
        if rows.is_empty() {
            return;
        }
        metrics::counter!("nearcopy_rows_applied_total", "cause" => cause.name())
            .increment(rows.len() as u64);
        let ledger = self.ledger.lock();
        // Whichever way it came, a row that a transaction has noted is that transaction's write.
        let cause_of = |written: &Written| match written.new.as_ref().or(written.old.as_ref()) {
            Some(row) if ledger.is_noted(row) => Cause::Write,
            _ => cause,
        };
        self.changes.push_rows(rows.iter().map(|written| (written.clone(), cause_of(written))));
    }
}
