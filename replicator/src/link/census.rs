//! Checking a pass over a table against a count of its rows.
//!
//! Pages skip or repeat rows wherever the master's `>` and its `ORDER BY` disagree, and a second
//! pass would do just the same. Others write meanwhile, so the table is counted near both ends of
//! the pass, which must have seen about as many rows. Where nobody writes, it must be exact.

use nearcopy_core::backend::Expr;
use nearcopy_core::{ErrorKind, Result, Table, Type};
use parking_lot::Mutex;

use super::master::Link;

/// A pass that has seen this many rows more than twice the table's is going in circles.
const LEEWAY: u64 = 1000;
/// Integers sort in only one way, so a difference of one row in this many is put down to writes.
const INTEGER_TOLERANCE: u64 = 100;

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
}

impl<'a> Census<'a> {
    /// For a pass over the rows of `table` that pass `filter`.
    pub(crate) fn new(link: &'a Link, table: &'a Table, filter: Expr) -> Self {
        let state = if link.source.can_page(table) { State::Unbegun } else { State::Objected };
        Self { link, table, filter, state: state.into() }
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
        let before = *self.state.lock();
        let (state, count) = match before {
            State::Unbegun if is_last => (State::Unchecked, None),
            State::Unbegun => {
                let counting = |at_start| State::Counting { at_start, seen: rows };
                (self.count().await?.map_or(State::Unchecked, counting), None)
            }
            State::Counting { at_start, seen } => {
                let seen = seen + rows;
                let is_due = is_last || seen > 2 * at_start + LEEWAY;
                (
                    State::Counting { at_start, seen },
                    if is_due { self.count().await? } else { None },
                )
            }
            State::Unchecked | State::Objected => return Ok(()),
        };
        *self.state.lock() = state;

        let (State::Counting { at_start, seen }, Some(now)) = (state, count) else { return Ok(()) };
        let is_plausible = match is_last {
            true => self.is_plausible(seen, at_start, now),
            false => seen <= 2 * now + LEEWAY,
        };
        if is_plausible {
            return Ok(());
        }
        *self.state.lock() = State::Objected;
        Err(ErrorKind::Busy
            .because(format!("its pages held {seen} rows, and the master counts {now}")))
    }

    fn is_plausible(&self, seen: u64, at_start: u64, at_end: u64) -> bool {
        let has_integer_key = self.table.key_columns().all(|column| column.ty == Type::Int);
        let slack =
            at_start.abs_diff(at_end) + if has_integer_key { seen / INTEGER_TOLERANCE } else { 0 };
        (at_start.min(at_end).saturating_sub(slack)..=at_start.max(at_end) + slack).contains(&seen)
    }

    async fn count(&self) -> Result<Option<u64>> {
        self.link.guard(self.link.source.count(self.table, &self.filter)).await
    }
}
