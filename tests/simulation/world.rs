//! Everything that outlives a crash of nearcopy.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::checker::Checker;
use crate::executor::{clock, one_in};
use crate::master::Server;
use crate::scenario::{Fault, Scenario};

pub(crate) struct World {
    pub(crate) scenario: Arc<Scenario>,
    pub(crate) server: Mutex<Server>,
    pub(crate) checker: Mutex<Checker>,
    faults: Mutex<Faults>,
    /// All that happened, if it is being recorded.
    history: Option<Mutex<Vec<String>>>,
}

#[derive(Default)]
struct Faults {
    stopped: bool,
    counts: BTreeMap<Fault, u64>,
}

impl World {
    pub(crate) fn new(scenario: Scenario, record: bool) -> Arc<Self> {
        let scenario = Arc::new(scenario);
        Arc::new(Self {
            server: Server::new(scenario.clone()).into(),
            checker: Checker::new(scenario.clone()).into(),
            faults: Mutex::default(),
            history: record.then(Mutex::default),
            scenario,
        })
    }

    /// Whether `fault` strikes now, as it does once in so many `chances`. It is counted if so.
    pub(crate) fn strikes(&self, fault: Fault, chances: u64) -> bool {
        let strikes = self.may_strike(fault) && one_in(chances);
        if strikes {
            self.count(fault);
        }
        strikes
    }

    pub(crate) fn may_strike(&self, fault: Fault) -> bool {
        self.scenario.allows(fault) && !self.is_calm()
    }

    pub(crate) fn count(&self, fault: Fault) {
        self.record(format_args!("FAULT {fault:?}"));
        *self.faults.lock().counts.entry(fault).or_default() += 1;
    }

    /// Ends all faults and all work of clients, so that the copy can converge.
    pub(crate) fn calm_down(&self) {
        self.faults.lock().stopped = true;
    }

    pub(crate) fn is_calm(&self) -> bool {
        self.faults.lock().stopped
    }

    pub(crate) fn fault_counts(&self) -> BTreeMap<Fault, u64> {
        self.faults.lock().counts.clone()
    }

    pub(crate) fn record(&self, event: fmt::Arguments<'_>) {
        if let Some(history) = &self.history {
            let operation = crate::executor::owner().operation;
            history.lock().push(format!("{:>6} op{operation:<4} {event}", clock().as_millis()));
        }
    }

    pub(crate) fn take_history(&self) -> Vec<String> {
        self.history.iter().flat_map(|history| std::mem::take(&mut *history.lock())).collect()
    }
}
