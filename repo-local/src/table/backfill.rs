//! What writers do for an index that is being built on their table.
//!
//! The phase changes only under the table's lock, so each edit sees one phase from start to end.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use nearcopy_core::{Error, ErrorKind, Result};
use parking_lot::{Mutex, MutexGuard};

use super::Built;
use crate::storage::Records;

/// Shared by all descriptions of one tree of rows.
#[derive(Default)]
pub(crate) struct Backfill {
    turn: Mutex<()>,
    /// How many builds wait for their turn.
    waiting: AtomicUsize,
    phase: Mutex<Phase>,
}

#[derive(Default)]
enum Phase {
    #[default]
    Idle,
    /// The rows are being scanned. Each change adds two records: the row's place, and its bytes
    /// before. A change that is never committed does no harm here.
    Logging(Records),
    /// The log could not be written, which fails the build but not the write.
    Failed(Error),
    /// The new indexes exist, and writers change them like any other.
    Maintaining(Arc<Built>),
}

impl Backfill {
    /// Waits for any other build on these rows to end.
    pub(crate) fn take_turn(&self) -> MutexGuard<'_, ()> {
        self.waiting.fetch_add(1, Relaxed);
        let turn = self.turn.lock();
        self.waiting.fetch_sub(1, Relaxed);
        turn
    }

    pub(crate) fn is_awaited(&self) -> bool {
        self.waiting.load(Relaxed) > 0
    }

    pub(crate) fn start_logging(&self, log: Records) {
        *self.phase.lock() = Phase::Logging(log);
    }

    /// Returns the log, to which nothing is added from now on.
    pub(crate) fn start_maintaining(&self, built: Arc<Built>) -> Result<Records> {
        match std::mem::replace(&mut *self.phase.lock(), Phase::Maintaining(built)) {
            Phase::Logging(log) => Ok(log),
            Phase::Failed(error) => Err(error),
            _ => Err(ErrorKind::Internal.because("an index build has no log")),
        }
    }

    pub(crate) fn stop(&self) {
        *self.phase.lock() = Phase::Idle;
    }

    pub(crate) fn is_idle(&self) -> bool {
        matches!(*self.phase.lock(), Phase::Idle)
    }

    /// Takes note that the row at `place` changes. `before` is empty if there was none.
    pub(super) fn log(&self, place: &[u8], before: &[u8]) {
        let mut phase = self.phase.lock();
        if let Phase::Logging(log) = &mut *phase
            && let Err(error) = log.append(place).and_then(|()| log.append(before))
        {
            *phase = Phase::Failed(error.into());
        }
    }

    /// The build whose new indexes writers must keep up, if there is one.
    pub(super) fn maintained(&self) -> Option<Arc<Built>> {
        match &*self.phase.lock() {
            Phase::Maintaining(built) => Some(built.clone()),
            _ => None,
        }
    }
}
