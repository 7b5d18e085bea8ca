//! Telling what was asked for before from what is asked for once, which is not worth keeping.

use std::sync::atomic::{AtomicU16, Ordering::Relaxed};

const SLOTS: usize = 1 << 16;

/// A few bits of each recent hash. It may forget, or confuse two, and that costs only speed.
pub(crate) struct Doorkeeper(Box<[AtomicU16]>);

impl Doorkeeper {
    pub(crate) fn new() -> Self {
        Self((0..SLOTS).map(|_| AtomicU16::new(0)).collect())
    }

    /// Notes `hash`, and tells whether it was seen lately.
    pub(crate) fn knows(&self, hash: u64) -> bool {
        self.0[hash as usize % SLOTS].swap(mark(hash), Relaxed) == mark(hash)
    }

    /// The same, without noting it.
    pub(crate) fn has_seen(&self, hash: u64) -> bool {
        self.0[hash as usize % SLOTS].load(Relaxed) == mark(hash)
    }
}

fn mark(hash: u64) -> u16 {
    (hash >> 48) as u16
}
