//! What nearcopy asks of the master: how much, and for how long.

use std::collections::BTreeMap;
use std::time::Duration;

use nearcopy_core::capability::Position;

use super::{Breach, Checker};
use crate::executor::owner;

/// Longer than the delays of a few small calls to the store, and shorter than any long one.
const MAX_IDLE_WITH_LOCKS: Duration = Duration::from_millis(400);
/// An operation that reads rows by key more often than this is being starved.
const MAX_READS_PER_OPERATION: u32 = 40;

#[derive(Default)]
pub(super) struct Load {
    calls: u64,
    reads_by_operation: BTreeMap<u32, u32>,
}

impl Checker {
    pub(crate) fn count_call(&mut self) {
        self.load.calls += 1;
    }

    /// How many calls the master has answered.
    pub(crate) fn calls(&self) -> u64 {
        self.load.calls
    }

    pub(crate) fn count_read_by_key(&mut self) {
        let operation = owner().operation;
        let reads = self.load.reads_by_operation.entry(operation).or_default();
        *reads += 1;
        if operation != 0 && *reads > MAX_READS_PER_OPERATION {
            self.report(Breach::NoProgress, format_args!("op{operation} reads again and again"));
        }
    }

    pub(crate) fn locks_were_held_idle(&mut self, time: Duration) {
        if time > MAX_IDLE_WITH_LOCKS {
            self.report(Breach::Harm, format_args!("row locks were held idle for {time:?}"));
        }
    }

    pub(crate) fn feed_resumes(&mut self, from: Option<Position>, acknowledged: Position) {
        if from < Some(acknowledged) {
            let detail = format_args!("{acknowledged:?} was acknowledged, and {from:?} stored");
            self.report(Breach::UnsyncedAcknowledgement, detail);
        }
    }
}
