//! What the tasks of one reading of the log share.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};

use nearcopy_core::backend::{LogPlace, LogPoint, Mirror};
use parking_lot::Mutex;

use super::errands::Errands;
use crate::broker::Silence;
use crate::seat::Seat;

/// How far the log has been read, which may be further than the copy could take it.
#[derive(Clone, Default)]
pub(super) struct Read {
    pub(super) point: LogPoint,
    /// Whether the copy lacks changes from before there.
    pub(super) has_unapplied: bool,
    /// Where the terms began that were read.
    pub(super) terms: Vec<LogPlace>,
}

pub(super) struct Session<'a> {
    pub(super) seat: &'a Arc<Seat>,
    pub(super) mirror: &'a Arc<dyn Mirror>,
    pub(super) errands: &'a Errands,
    /// Where the log ended at the start.
    pub(super) end: u64,
    pub(super) silence: Arc<Silence>,
    pub(super) read: Mutex<Read>,
    /// Held from a step's first change to its commit, and while new copies are put in place.
    pub(super) gate: tokio::sync::Mutex<()>,
    /// The last term whose relay was found not to be connected.
    pub(super) deserted: AtomicU64,
    /// How many snapshots are being loaded or brought up to date.
    pub(super) loads: AtomicUsize,
    /// The subjects of those that are being read, which the relay is asked to spare.
    pub(super) reading: Mutex<BTreeSet<String>>,
    /// By table, the last sequence at which it was replaced.
    pub(super) replaced: Mutex<HashMap<String, u64>>,
    /// Whether the master's position has gone back, which voids the measure of a lead.
    pub(super) must_reattach: AtomicBool,
}

impl<'a> Session<'a> {
    pub(super) fn new(
        seat: &'a Arc<Seat>,
        mirror: &'a Arc<dyn Mirror>,
        errands: &'a Errands,
        end: u64,
    ) -> Self {
        Self {
            seat,
            mirror,
            errands,
            end,
            silence: Arc::default(),
            read: Mutex::default(),
            gate: tokio::sync::Mutex::default(),
            deserted: AtomicU64::new(0),
            loads: AtomicUsize::new(0),
            reading: Mutex::default(),
            replaced: Mutex::default(),
            must_reattach: AtomicBool::new(false),
        }
    }

    pub(super) fn last_read(&self) -> LogPlace {
        self.silence.after()
    }
}
