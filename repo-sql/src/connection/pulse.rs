//! Telling a feed that reads much and has nothing to report from one that is hung.

use std::time::{Duration, Instant};

use parking_lot::Mutex;

const LATELY: Duration = Duration::from_secs(10);

/// When a replication connection last brought a part of the log.
#[derive(Default)]
pub(crate) struct Pulse(Mutex<Option<Instant>>);

impl Pulse {
    pub(crate) fn beat(&self) {
        *self.0.lock() = Some(Instant::now());
    }

    pub(crate) fn has_beaten_lately(&self) -> bool {
        self.0.lock().is_some_and(|last| last.elapsed() < LATELY)
    }
}
