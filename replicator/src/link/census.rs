//! Checking a pass over a table against a count of its rows.
//!
//! Pages skip or repeat rows wherever the master's `>` and its `ORDER BY` disagree, and a second
//! pass would do just the same. So the table is counted near both ends of the pass, which must have
//! seen a number of rows between the two. Writes can break that too, so the master then goes
//! through the same pages in one snapshot, and that decides.

use nearcopy_core::backend::Expr;
use nearcopy_core::{ErrorKind, Result, Table, Type};
use parking_lot::Mutex;

use super::master::Link;

/// A pass that has seen this many rows more than twice the table's is going in circles.
const LEEWAY: u64 = 1000;
/// Integers sort in only one way, so a difference of one row in this many is put down to writes.
const INTEGER_TOLERANCE: u64 = 100;
/// The lengths of this many pages are kept. The others are taken to be long.
const KEPT_LENGTHS: usize = 1000;
const LONG_PAGE: u64 = 20_000;

#[derive(Clone, Copy)]
enum State {
    Unbegun,
    Counting {
        at_start: u64,
        seen: u64,
    },
    /// The master could not count, or one statement has seen all rows.
    Unchecked,
    Objected,
}

pub(crate) struct Census<'a> {
    pub(super) link: &'a Link,
    pub(super) table: &'a Table,
    pub(super) filter: Expr,
    state: Mutex<State>,
    lengths: Mutex<Vec<u64>>,
}

impl<'a> Census<'a> {
    /// For a pass over the rows of `table` that pass `filter`.
    pub(crate) fn new(link: &'a Link, table: &'a Table, filter: Expr) -> Self {
        let state = if link.source.can_page(table) { State::Unbegun } else { State::Objected };
        Self { link, table, filter, state: state.into(), lengths: Mutex::default() }
    }

    /// Whether the table must be read without pages.
    pub(crate) fn objects(&self) -> bool {
        matches!(*self.state.lock(), State::Objected)
    }

    /// Runs `pass`, and once more if this has objected to its pages.
    pub(crate) async fn supervise<T, F>(&self, pass: impl Fn() -> F) -> Result<T>
    where
        F: Future<Output = Result<T>>,
    {
        let had_pages = !self.objects();
        match pass().await {
            Err(error) if had_pages && self.objects() => {
                tracing::warn!(
                    table = self.table.name,
                    "reading the table in one statement: {}",
                    error.message()
                );
                pass().await
            }
            outcome => outcome,
        }
    }

    /// Takes note of a page of `rows`. Fails if the pass is not to be believed.
    pub(crate) async fn add(&self, rows: u64, is_last: bool) -> Result<()> {
        if !is_last && self.lengths.lock().len() < KEPT_LENGTHS {
            self.lengths.lock().push(rows);
        }

        let before = *self.state.lock();
        let (at_start, seen) = match before {
            State::Unbegun => {
                let count = if is_last { None } else { self.count().await? };
                *self.state.lock() = count
                    .map_or(State::Unchecked, |at_start| State::Counting { at_start, seen: rows });
                return Ok(());
            }
            State::Counting { at_start, seen } => (at_start, seen + rows),
            State::Unchecked | State::Objected => return Ok(()),
        };
        *self.state.lock() = State::Counting { at_start, seen };
        if !is_last && seen <= 2 * at_start + LEEWAY {
            return Ok(());
        }

        let Some(now) = self.count().await? else { return Ok(()) };
        if !is_last && seen <= 2 * now + LEEWAY {
            *self.state.lock() = State::Counting { at_start: now, seen };
            return Ok(());
        }
        if is_last && (self.is_between(seen, at_start, now) || self.is_due_to_writes().await?) {
            return Ok(());
        }
        *self.state.lock() = State::Objected;
        Err(ErrorKind::Busy
            .because(format!("its pages held {seen} rows, and the master counts {now}")))
    }

    fn is_between(&self, seen: u64, at_start: u64, at_end: u64) -> bool {
        let has_integer_key = self.table.key_columns().all(|column| column.ty == Type::Int);
        let slack = if has_integer_key { seen / INTEGER_TOLERANCE } else { 0 };
        (at_start.min(at_end).saturating_sub(slack)..=at_start.max(at_end) + slack).contains(&seen)
    }

    async fn is_due_to_writes(&self) -> Result<bool> {
        let mut lengths = self.lengths.lock().clone();
        lengths.push(LONG_PAGE);
        let adds_up = self
            .link
            .guard(self.link.source.pages_add_up(self.table, &self.filter, &lengths))
            .await?;
        if adds_up.is_none() {
            tracing::warn!(
                table = self.table.name,
                "a pass and a count differ, and the master cannot tell in time whether writes explain that"
            );
        }
        Ok(adds_up != Some(false))
    }

    async fn count(&self) -> Result<Option<u64>> {
        self.link.guard(self.link.source.count(self.table, &self.filter)).await
    }
}
