//! PostgreSQL can stream a commit before other connections see it.

use std::collections::HashSet;
use std::time::Duration;

use nearcopy_core::Result;
use parking_lot::Mutex;

use crate::connection::Pools;

/// Only the latest transactions can still be invisible, unless a synchronous standby is away.
const MAX_DELIVERED: usize = 100_000;
const POLL: Duration = Duration::from_millis(2);

/// The transactions that were delivered, and are not yet known to be visible to queries.
#[derive(Default)]
pub(super) struct Delivered(Mutex<Vec<u32>>);

impl Delivered {
    pub(super) fn push(&self, xid: u32) {
        let mut delivered = self.0.lock();
        if delivered.len() >= MAX_DELIVERED {
            delivered.drain(..MAX_DELIVERED / 2);
        }
        delivered.push(xid);
    }

    pub(super) fn clear(&self) {
        self.0.lock().clear();
    }

    /// Forgets those that a snapshot, as `xmin:xmax:running`, can see.
    pub(super) fn forget_visible(&self, snapshot: &str) {
        let numbers =
            snapshot.split([':', ',']).skip(1).filter_map(|number| number.parse::<u64>().ok());
        let xids = Vec::from_iter(numbers.map(|number| number as u32));
        let Some((next, running)) = xids.split_first() else { return };

        self.0
            .lock()
            .retain(|xid| xid.wrapping_sub(*next).cast_signed() >= 0 || running.contains(xid));
    }

    /// Waits for those that were delivered before this call.
    pub(super) async fn await_visible(&self, pools: &Pools) -> Result<()> {
        let mut waiting = self.0.lock().clone();
        while !waiting.is_empty() {
            let snapshot =
                pools.background.lease().await?.one("SELECT txid_current_snapshot()::text").await?;
            self.forget_visible(&snapshot.text(0));

            let left: HashSet<_> = self.0.lock().iter().copied().collect();
            waiting.retain(|xid| left.contains(xid));
            if !waiting.is_empty() {
                tokio::time::sleep(POLL).await;
            }
        }
        Ok(())
    }
}
