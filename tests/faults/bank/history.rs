//! What clients saw, in the order that it happened, and what is wrong with that.
//!
//! Each row goes through numbered steps. A row that can be absent is so at every third step.

use std::collections::{BTreeMap, BTreeSet};

use parking_lot::Mutex;

/// One row, through all its steps.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Place {
    pub(super) table: &'static str,
    pub(super) id: i64,
}

impl Place {
    pub(super) fn at(self, step: i64) -> Step {
        Step { place: self, number: step }
    }
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Step {
    pub(super) place: Place,
    pub(super) number: i64,
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Event {
    /// A write of this step was sent.
    Sent(Step),
    /// It was acknowledged as visible.
    Acknowledged(Step),
    /// A read that `began` when the history had that length found this step, or no row.
    Read { place: Place, began: usize, found: Option<i64> },
    /// A transfer was acknowledged, or refused.
    Transfer { id: i64, is_made: bool },
}

/// A step that a row is known to have reached.
#[derive(Clone, Copy)]
struct Floor {
    step: i64,
    since: usize,
    /// What it means if a later read finds less.
    breach: &'static str,
}

const START: Floor = Floor { step: 0, since: 0, breach: "a row from nowhere" };

#[derive(Default)]
pub(super) struct History {
    events: Mutex<Vec<Event>>,
    violations: Mutex<Vec<String>>,
}

impl History {
    pub(super) fn now(&self) -> usize {
        self.events.lock().len()
    }

    pub(super) fn record(&self, event: Event) {
        self.events.lock().push(event);
    }

    pub(super) fn require(&self, holds: bool, otherwise: impl FnOnce() -> String) {
        self.violations.lock().extend((!holds).then(otherwise));
    }

    /// All violations, given the transfers that the master has at the end.
    pub(super) fn check(&self, ledger: &BTreeSet<i64>) -> Vec<String> {
        let mut floors = BTreeMap::<Place, Vec<Floor>>::new();
        let mut sent = BTreeMap::new();

        for (now, event) in self.events.lock().iter().enumerate() {
            match *event {
                Event::Sent(step) => _ = sent.insert(step.place, step.number),
                Event::Acknowledged(step) => {
                    let breach = "a stale read after an acknowledgement";
                    let floor = Floor { step: step.number, since: now, breach };
                    floors.entry(step.place).or_default().push(floor);
                }
                Event::Transfer { id, is_made } => {
                    self.require(ledger.contains(&id) == is_made, || {
                        format!(
                            "transfer {id} was {}",
                            if is_made { "lost" } else { "refused, yet made" }
                        )
                    })
                }
                Event::Read { place, began, found } => {
                    let known = floors.entry(place).or_default();
                    let earlier = known.iter().filter(|floor| floor.since < began);
                    let floor = *earlier.max_by_key(|floor| floor.step).unwrap_or(&START);

                    // No row stands for the first step without one that is not below the floor.
                    let step = found.unwrap_or((floor.step + 2) / 3 * 3);
                    let is_possible =
                        found.is_some() || step <= sent.get(&place).copied().unwrap_or(0);
                    self.require(step >= floor.step && is_possible, || {
                        let Floor { step, breach, .. } = floor;
                        format!("{breach}: {place:?} had reached {step}, and read as {found:?}")
                    });

                    if step > floor.step {
                        known.push(Floor { step, since: now, breach: "a row went back" });
                    }
                }
            }
        }
        self.violations.lock().clone()
    }
}
