//! A layer that keeps rows read by key in memory, within a bound in bytes.
//!
//! It remembers absence too, and the results of small queries that repeat.

mod doorkeeper;
mod guard;
mod layer;
mod queries;
mod recent;
mod rows;
mod stamps;

use std::time::Duration;

pub use layer::Cached;

/// How much a [`Cached`] layer holds, and for how long.
#[derive(Clone, Debug)]
#[non_exhaustive]
#[must_use]
pub struct CacheOptions {
    /// The most bytes to hold.
    pub bytes: u64,
    /// How long a row is kept. It is needed only if the store has writers that bypass the layer.
    pub time_to_live: Option<Duration>,
}

impl Default for CacheOptions {
    fn default() -> Self {
        Self { bytes: 64 << 20, time_to_live: None }
    }
}

impl CacheOptions {
    /// Sets the most bytes to hold.
    pub fn bytes(self, bytes: u64) -> Self {
        Self { bytes, ..self }
    }

    /// Sets how long a row is kept.
    pub fn time_to_live(self, time: Duration) -> Self {
        Self { time_to_live: Some(time), ..self }
    }
}
