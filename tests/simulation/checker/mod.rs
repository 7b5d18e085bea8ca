//! Judges all that clients are told, and every state of the store, against the promises.
//!
//! It knows every version that each row has had on the master. Since no two writes set the same
//! mark, a row that is read tells which version it is. Where several versions look alike, as all
//! absences do, nearcopy gets the benefit of the doubt.

mod harm;
mod reads;
mod transactions;

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

pub(crate) use reads::Read;
pub(crate) use transactions::Reply;

use crate::executor::clock;
use crate::scenario::Scenario;

/// A way to break a promise.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Breach {
    /// 1: the reply to a write says something other than what the master did.
    WrongOutcome,
    /// 2: a read misses a write that was acknowledged as visible.
    StaleAfterWrite,
    /// 3: a row is older than it was seen to be.
    WentBack,
    /// 3: a row has values that it never had together.
    NeverExisted,
    /// 3: a transaction shows in part.
    Torn,
    /// 4: a local read fails or waits.
    ReadFailed,
    /// 5: the copy stays different from the master.
    Diverged,
    /// 5: an operation does not end, or only after very many attempts.
    NoProgress,
    /// 6: a table is served without an age.
    NoAge,
    /// 7: the master is kept waiting, busy, or from discarding its log.
    Harm,
    /// 7: the master was told to discard log that the disk did not have yet.
    UnsyncedAcknowledgement,
    /// 6 and 8: a row was already out of date at the time that its table claims.
    FalseAge,
    /// 8: the audit takes a row for wrong. Either it is, or the alarm is false.
    FailedAudit,
}

#[derive(Clone, Debug)]
pub(crate) struct Violation {
    pub(crate) breach: Breach,
    pub(crate) at: Duration,
    pub(crate) detail: String,
}

impl fmt::Display for Violation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?} at {} ms: {}", self.breach, self.at.as_millis(), self.detail)
    }
}

pub(crate) struct Checker {
    scenario: Arc<Scenario>,
    rows: reads::Rows,
    transactions: transactions::Transactions,
    load: harm::Load,
    /// The first violation of each kind.
    violations: BTreeMap<Breach, Violation>,
    /// How many reads, and states of the store, were judged.
    pub(crate) judged: u64,
}

impl Checker {
    pub(crate) fn new(scenario: Arc<Scenario>) -> Self {
        Self {
            scenario,
            rows: Default::default(),
            transactions: Default::default(),
            load: Default::default(),
            violations: BTreeMap::new(),
            judged: 0,
        }
    }

    pub(crate) fn report(&mut self, breach: Breach, detail: impl fmt::Display) {
        let violation = || Violation { breach, at: clock(), detail: detail.to_string() };
        self.violations.entry(breach).or_insert_with(violation);
    }

    /// The earliest first.
    pub(crate) fn violations(&self) -> Vec<Violation> {
        let mut violations = Vec::from_iter(self.violations.values().cloned());
        violations.sort_by_key(|violation| violation.at);
        violations
    }
}
