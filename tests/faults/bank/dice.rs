//! The random choices of one run, and the count of the faults that they led to.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use parking_lot::Mutex;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

/// What the stack has to recover from. A short delay only reorders calls, and is not one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Fault {
    /// The master refuses a call.
    Refusal,
    /// A statement fails in the middle of a transaction.
    FailedWrite,
    /// A commit gets no reply, and lands late or never.
    LostReply,
    /// The feed is silent for longer than calls wait for it.
    Lag,
    /// The feed fails, and stays down for a while.
    Cut,
    /// The server ends the feed's connection.
    Disconnection,
    /// The feed goes on from an older position.
    Replay,
    /// The feed goes on from a later one.
    LostLog,
}

#[derive(Clone, Default)]
pub(super) struct Tally(BTreeMap<Fault, u64>);

impl Tally {
    pub(super) fn count(&self, fault: Fault) -> u64 {
        self.0.get(&fault).copied().unwrap_or(0)
    }

    pub(super) fn merge(&mut self, other: &Self) {
        for (fault, count) in &other.0 {
            *self.0.entry(*fault).or_default() += count;
        }
    }
}

impl fmt::Display for Tally {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} faults {:?}", self.0.values().sum::<u64>(), self.0)
    }
}

pub(super) struct Dice {
    random: Mutex<StdRng>,
    /// While it is set, nothing is delayed and nothing fails.
    is_calm: AtomicBool,
    faults: Mutex<Tally>,
}

impl Dice {
    pub(super) fn new(seed: u64) -> Self {
        let random = StdRng::seed_from_u64(seed).into();
        Self { random, is_calm: true.into(), faults: Mutex::default() }
    }

    pub(super) fn set_calm(&self, is_calm: bool) {
        self.is_calm.store(is_calm, SeqCst);
    }

    pub(super) fn below(&self, end: i64) -> i64 {
        self.random.lock().random_range(0..end)
    }

    pub(super) fn one_in(&self, chances: i64) -> bool {
        !self.is_calm.load(SeqCst) && self.below(chances) == 0
    }

    /// Whether `fault` happens this time. It is counted if so.
    pub(super) fn strikes(&self, fault: Fault, chances: i64) -> bool {
        let strikes = self.one_in(chances);
        if strikes {
            self.count(fault);
        }
        strikes
    }

    pub(super) fn count(&self, fault: Fault) {
        *self.faults.lock().0.entry(fault).or_default() += 1;
    }

    pub(super) fn faults(&self) -> Tally {
        self.faults.lock().clone()
    }

    /// Sometimes waits a few milliseconds.
    pub(super) async fn dawdle(&self) {
        if self.one_in(4) {
            tokio::time::sleep(Duration::from_millis(1 << self.below(5))).await;
        }
    }
}
