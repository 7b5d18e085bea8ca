//! What the workers of one run share, and the reads and writes that go into its history.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicI64, Ordering::SeqCst};

use nearcopy::*;

use super::chaos::LateCommits;
use super::dice::Dice;
use super::history::{Event, History, Place, Step};
use super::plan::Plan;
use crate::harness::{Master, Stack, Tap, Valve};

/// The least number of transactions that each worker makes.
const ROUNDS: i64 = 12;

/// The way that a transaction takes to the master.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Door {
    /// Through the stack.
    Front,
    /// As another program's.
    Back,
}

/// What a writer is told.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Answer {
    /// It committed, and the stack's readers see that.
    Visible,
    Committed,
    Refused,
    Unknown,
}

pub(super) struct Bank {
    pub(super) plan: Plan,
    pub(super) stack: Stack,
    pub(super) backdoor: Sql,
    pub(super) master: Arc<Master>,
    pub(super) tap: Tap,
    pub(super) valve: Valve,
    pub(super) dice: Arc<Dice>,
    pub(super) late_commits: Arc<LateCommits>,
    pub(super) history: History,
    /// Whether the feed has met all its faults.
    pub(super) is_feed_mended: AtomicBool,
    /// The family that is being written.
    pub(super) family: AtomicI64,
}

impl Bank {
    /// A worker's rounds, from 1. They last until the feed has met all its faults.
    pub(super) fn rounds(&self) -> impl Iterator<Item = i64> {
        (1..).take_while(|round| *round <= ROUNDS || !self.is_feed_mended.load(SeqCst))
    }

    /// The back door for one in `chances`, if it `may` be used.
    pub(super) fn door(&self, may: bool, chances: i64) -> Door {
        if may && self.dice.one_in(chances) { Door::Back } else { Door::Front }
    }

    /// Sends one transaction, which takes rows to these `steps`.
    pub(super) async fn write(&self, door: Door, writes: &[Write], steps: &[Step]) -> Answer {
        steps.iter().for_each(|step| self.history.record(Event::Sent(*step)));
        let result = match door {
            Door::Front => self.stack.write_all(writes).await,
            Door::Back => self.backdoor.write_all(writes).await,
        };

        match result {
            Ok((_, commit)) if commit.visible && door == Door::Front => {
                steps.iter().for_each(|step| self.history.record(Event::Acknowledged(*step)));
                Answer::Visible
            }
            Ok(_) => Answer::Committed,
            Err(error) if error.kind() == ErrorKind::OutcomeUnknown => Answer::Unknown,
            Err(error) => {
                assert!(error.is_retryable() || error.is_conflict(), "no fault explains {error:?}");
                Answer::Refused
            }
        }
    }

    /// Sends a transaction until it has committed. After an unknown outcome, `has_landed` finds out.
    pub(super) async fn insist(
        &self,
        door: Door,
        writes: &[Write],
        steps: &[Step],
        has_landed: Witness,
    ) -> Answer {
        loop {
            match self.write(door, writes, steps).await {
                Answer::Refused => {}
                Answer::Unknown => {
                    self.late_commits.wait().await;
                    if has_landed.holds(&self.backdoor).await {
                        return Answer::Committed;
                    }
                }
                committed => return committed,
            }
        }
    }

    /// Reads the row whose `id` is the place's, by key or by query, and records the step it is at.
    pub(super) async fn read(
        &self,
        look: Look<'_>,
        place: Place,
        step_of: impl Fn(&Row) -> i64,
    ) -> Result<Option<Row>> {
        let row = match self.dice.below(3) {
            0 => rows_with(place.table, "id", place.id).at_most_one(look.reader).await?,
            _ => look.reader.get(place.table, &place.id.into()).await?,
        };

        let found = row.as_ref().map(step_of);
        self.history.record(Event::Read { place, began: look.began, found });
        Ok(row)
    }

    /// A read of the copy that begins now.
    pub(super) fn look(&self) -> Look<'_> {
        Look { reader: &*self.stack, began: self.history.now() }
    }
}

/// Where a read goes, and the length of the history when it began.
#[derive(Clone, Copy)]
pub(super) struct Look<'a> {
    pub(super) reader: &'a dyn Reader,
    pub(super) began: usize,
}

/// What holds on the master once a transaction has landed, and not before.
pub(super) enum Witness {
    Present(Query),
    Absent(Query),
}

impl Witness {
    async fn holds(&self, master: &Sql) -> bool {
        match self {
            Self::Present(rows) => rows.exists(master).await.unwrap(),
            Self::Absent(rows) => !rows.exists(master).await.unwrap(),
        }
    }
}

pub(super) fn number(row: &Row, column: &str) -> i64 {
    row.get(column).unwrap().as_i64().unwrap()
}

pub(super) fn rows_with(table: &str, column: &str, value: i64) -> Query {
    Query::new(table).and(Filter::column(column).eq(value))
}

pub(super) async fn all_rows(reader: &dyn Reader, table: &str) -> Vec<Row> {
    Query::new(table).all(reader).await.unwrap()
}
