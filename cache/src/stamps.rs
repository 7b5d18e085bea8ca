//! How a cached row is known to be no older than the store's.
//!
//! Invalidating after a commit is not enough: a reader can hit between the two, or insert what it
//! loaded before both. So each key has a stamp, shared with the few keys that hash alike:
//!
//! ```text
//! writer   open the stamp ---- commit ---- close it, with a new value
//! reader   read the stamp, load the row, keep the two together
//! hit      only if the stamp is closed and has the value that was kept
//! ```

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

const STRIPES: usize = 1 << 16;
/// A stamp's low bits count the writers that have it open.
const WRITERS: u64 = (1 << 24) - 1;

pub(crate) struct Stamps {
    stripes: Box<[AtomicU64]>,
    all: AtomicU64,
}

/// The keys that a write may change, by their hashes, or with `None` any.
pub(crate) type Reach = Option<Vec<u64>>;

impl Stamps {
    pub(crate) fn new() -> Self {
        Self { stripes: (0..STRIPES).map(|_| AtomicU64::new(0)).collect(), all: AtomicU64::new(0) }
    }

    fn stripe(&self, hash: u64) -> &AtomicU64 {
        &self.stripes[(hash >> 32) as usize % STRIPES]
    }

    /// The stamp of a key, unless it is being written.
    pub(crate) fn read(&self, hash: u64) -> Option<u64> {
        let (own, all) = (self.stripe(hash).load(SeqCst), self.all.load(SeqCst));
        ((own | all) & WRITERS == 0).then_some(own.wrapping_add(all))
    }

    /// Runs `write` with the stamps open. If it is dropped midway they stay open, which is safe.
    pub(crate) async fn around<T>(&self, reach: Reach, write: impl Future<Output = T>) -> T {
        let add = |amount| match &reach {
            Some(hashes) => {
                hashes.iter().for_each(|hash| _ = self.stripe(*hash).fetch_add(amount, SeqCst))
            }
            None => _ = self.all.fetch_add(amount, SeqCst),
        };
        add(1);
        let result = write.await;
        // One writer fewer, and a carry into the value.
        add(WRITERS);
        result
    }
}
