//! The changes that a new copy must have, gathered while it is being loaded.
//!
//! A load reads the master over many snapshots. Every change that is made meanwhile is kept for it,
//! and replayed on it in the commit that puts it in place. So no row goes back, and with a feed the
//! new copy is exactly at the feed's position.

use nearcopy_core::Table;
use nearcopy_core::backend::{Batch, Change, ReplicaCapability};

use crate::Limits;
use crate::order::Doubts;

/// Where a load gets its changes from.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Source {
    /// Writes, repairs and resyncs.
    Observations,
    /// The feed, for as long as this session of it, and this epoch of the table's enrollment, last.
    Feed { session: u64, epoch: u64 },
}

impl Source {
    pub(super) fn epoch(self) -> Option<u64> {
        match self {
            Self::Observations => None,
            Self::Feed { epoch, .. } => Some(epoch),
        }
    }
}

/// A table's load, if it has one that has missed no change.
pub(super) type Slot = Option<Load>;

pub(super) struct Load {
    table: Table,
    pub(super) source: Source,
    pub(super) changes: Batch,
    /// The weight of the changes that are not spooled, and how much that may be.
    weight: usize,
    max_weight: usize,
    pub(super) doubts: Doubts,
}

impl Load {
    pub(super) fn new(table: Table, source: Source, limits: Limits) -> Self {
        Self {
            table,
            source,
            changes: Batch::default(),
            weight: 0,
            max_weight: limits.feed_batch,
            doubts: Doubts::over_any_rows(limits.keys),
        }
    }

    pub(super) fn is_fed(&self) -> bool {
        self.source != Source::Observations
    }
}

/// Keeps `change` for the load in `slot`, or invalidates the load if that cannot be done.
pub(super) async fn keep(slot: &mut Slot, change: &Change, store: &dyn ReplicaCapability) {
    slot.take_if(|load| load.table.shape() != change.table().shape());
    let Some(load) = slot else { return };

    load.doubts.replay(change);
    load.weight += change.weight();
    load.changes.changes.push(change.clone());
    if load.weight <= load.max_weight {
        return;
    }

    load.weight = 0;
    match store.spool(load.changes.spool.take(), std::mem::take(&mut load.changes.changes)).await {
        Ok(spool) => load.changes.spool = Some(spool),
        Err(error) => {
            tracing::warn!(%error, "cannot keep the changes for a new copy; starting it again");
            *slot = None;
        }
    }
}
