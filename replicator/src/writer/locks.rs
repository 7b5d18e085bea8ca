//! One lock for each table, so that long work on one holds up no other.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use tokio::sync::{Mutex, OwnedMutexGuard};

use super::load::Slot;

/// After this many waits with empty hands, a caller keeps what it has while it waits for the rest.
const POLITE_WAITS: usize = 3;

#[derive(Default)]
pub(super) struct TableLocks(parking_lot::Mutex<BTreeMap<String, Arc<Mutex<Slot>>>>);

/// Some tables, which nobody else changes. Each lock guards its table's load.
pub(super) struct Locked(BTreeMap<String, OwnedMutexGuard<Slot>>);

impl Locked {
    pub(super) fn slot(&mut self, table: &str) -> Option<&mut Slot> {
        self.0.get_mut(table).map(|slot| &mut **slot)
    }
}

impl TableLocks {
    pub(super) async fn lock_one(&self, table: &str) -> OwnedMutexGuard<Slot> {
        self.of(table).lock_owned().await
    }

    /// Locks all of `tables`.
    ///
    /// To hold one while waiting for another would pass that one's stall on, so this first waits
    /// with empty hands. In the end it takes them in order, which neither starves nor deadlocks.
    pub(super) async fn lock<'a>(&self, tables: impl IntoIterator<Item = &'a String>) -> Locked {
        let tables = BTreeSet::from_iter(tables);
        let mut locked = BTreeMap::new();
        for _ in 0..POLITE_WAITS {
            let Some(busy) = self.try_lock(&tables, &mut locked) else { return Locked(locked) };
            locked.clear();
            locked.insert(busy.clone(), self.lock_one(busy).await);
        }

        locked.clear();
        for table in tables {
            locked.insert(table.clone(), self.lock_one(table).await);
        }
        Locked(locked)
    }

    /// Forgets the locks that guard nothing, as those of tables that are gone.
    pub(super) fn forget_idle(&self) {
        let is_idle = |lock: &Arc<Mutex<Slot>>| {
            Arc::strong_count(lock) == 1 && lock.try_lock().is_ok_and(|slot| slot.is_none())
        };
        self.0.lock().retain(|_, lock| !is_idle(lock));
    }

    /// Adds `tables` to `locked`, up to the first that is busy, which it returns.
    fn try_lock<'a>(
        &self,
        tables: &BTreeSet<&'a String>,
        locked: &mut BTreeMap<String, OwnedMutexGuard<Slot>>,
    ) -> Option<&'a String> {
        for table in tables {
            if !locked.contains_key(*table) {
                let Ok(slot) = self.of(table).try_lock_owned() else { return Some(table) };
                locked.insert((*table).clone(), slot);
            }
        }
        None
    }

    fn of(&self, table: &str) -> Arc<Mutex<Slot>> {
        self.0.lock().entry(table.to_owned()).or_default().clone()
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;

    use super::*;

    #[tokio::test]
    async fn waiting_for_one_table_holds_up_no_other() {
        let locks = TableLocks::default();
        let both = ["free".to_owned(), "stalled".to_owned()];
        let stalled = locks.lock_one("stalled").await;

        let mut waiting = Box::pin(locks.lock(&both));
        assert!(futures::poll!(&mut waiting).is_pending());
        assert!(locks.lock_one("free").now_or_never().is_some());

        drop(stalled);
        assert!(waiting.await.slot("free").is_some());
    }
}
