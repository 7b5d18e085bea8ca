//! A shortcut to the rows that were hit lately, which takes fewer trips to memory than moka does.
//!
//! It holds rows weakly, so what moka evicts is freed, and the bound in bytes still holds.

use nearcopy_core::Row;
use nearcopy_core::backend::WeakRow;
use parking_lot::Mutex;

const SLOTS: usize = 1 << 16;

/// For each hash, the last row that was hit and its stamp. A slot that is in use is passed over.
pub(crate) struct Recent(Box<[Mutex<(u64, WeakRow)>]>);

impl Recent {
    pub(crate) fn new() -> Self {
        Self((0..SLOTS).map(|_| Mutex::default()).collect())
    }

    /// A row that was kept with this stamp. It may be of another key.
    pub(crate) fn get(&self, hash: u64, stamp: u64) -> Option<Row> {
        self.0[hash as usize % SLOTS].try_lock().filter(|slot| slot.0 == stamp)?.1.upgrade()
    }

    pub(crate) fn set(&self, hash: u64, stamp: u64, row: &Row) {
        if let Some(mut slot) = self.0[hash as usize % SLOTS].try_lock() {
            *slot = (stamp, WeakRow::new(row));
        }
    }
}
