//! What clients saw, in the order that it happened, and what is wrong with that.
//!
//! Each row goes through numbered steps. At every third step of a slot there is no row.

use std::collections::{BTreeMap, BTreeSet};

use parking_lot::Mutex;

pub(super) type Place = (&'static str, i64);

#[derive(Clone, Copy, Debug)]
pub(super) enum Event {
    /// A write of this step was sent.
    Sent(Place, i64),
    /// It was acknowledged as visible.
    Acknowledged(Place, i64),
    /// A read that began when the history had this length found this step, or no row.
    Read(Place, usize, Option<i64>),
    /// A transfer was acknowledged, or refused.
    Transfer(i64, bool),
}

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
        // For each row, the steps that it was known to have reached, and since when.
        let (mut reached, mut sent) =
            (BTreeMap::<Place, Vec<(usize, i64, &str)>>::new(), BTreeMap::new());
        for (now, event) in self.events.lock().iter().enumerate() {
            match *event {
                Event::Sent(place, step) => _ = sent.insert(place, step),
                Event::Acknowledged(place, step) => reached.entry(place).or_default().push((
                    now,
                    step,
                    "a stale read after an acknowledgement",
                )),
                Event::Transfer(id, done) => self.require(ledger.contains(&id) == done, || {
                    format!("transfer {id} was {}", if done { "lost" } else { "refused, yet made" })
                }),
                Event::Read(place, began, found) => {
                    let known = reached.entry(place).or_default();
                    let earlier = known.iter().filter(|(since, ..)| *since < began);
                    let (floor, kind) = earlier
                        .map(|(_, step, kind)| (*step, *kind))
                        .max()
                        .unwrap_or((0, "a row from nowhere"));
                    let step = found.unwrap_or((floor + 2) / 3 * 3);
                    let possible =
                        found.is_some() || step <= sent.get(&place).copied().unwrap_or(0);
                    self.require(step >= floor && possible, || {
                        format!("{kind}: {place:?} had reached {floor}, and read as {found:?}")
                    });
                    known.push((now, step, "a row went back"));
                }
            }
        }
        self.violations.lock().clone()
    }
}
