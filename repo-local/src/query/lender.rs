//! Lending the rows of a plan to a sink.
//!
//! The rows of one scan that needs no sort are lent as they are stored. Only the columns that the goal's
//! conditions test are copied. The rows of any other plan are decoded first.

use std::ops::ControlFlow;
use std::sync::Arc;

use fjall::Slice;
use nearcopy_core::backend::{Lent, LentRow, Sink, lend};
use nearcopy_core::{Result, Value};

use super::access::Access;
use super::plan::{Node, Source};
use super::run::{Found, Run};
use super::scan::{Hit, Scan};
use crate::codec::row;
use crate::table::{Decoder, Stored};

pub(super) enum Lender<'a> {
    Stored(StoredRows<'a>),
    Decoded(Found),
}

/// What came of asking for one more row.
pub(super) enum Loan {
    /// The sink has had one of about this many bytes, and takes more.
    Taken(usize),
    /// There are no more, or it wants no more.
    Over,
}

impl<'a> Lender<'a> {
    /// The plan must follow no join.
    pub(super) fn new(run: &'a Arc<Run>, node: &'a Arc<Node>) -> Self {
        match &node.source {
            Source::Scan(access) if node.sorted >= node.goal.order.len() => {
                Self::Stored(StoredRows::new(run, node, access))
            }
            _ => Self::Decoded(run.rows(node)),
        }
    }

    pub(super) fn lend_next(&mut self, sink: &mut dyn Sink) -> Result<Loan> {
        match self {
            Self::Stored(rows) => rows.lend_next(sink),
            Self::Decoded(rows) => match rows.next().transpose()? {
                Some(row) => offer(&lend(&row), row.weight(), sink),
                None => Ok(Loan::Over),
            },
        }
    }
}

/// Lends one row, given as it is stored.
pub(super) fn lend_one(bytes: Slice, stored: &Stored, sink: &mut dyn Sink) -> Result<()> {
    let hit = Hit::Row { bytes: bytes.clone(), start: 0 };
    let mut row = LentRow::from_elem(Lent::Null, stored.table.columns.len());
    match lend_stored(&hit, stored, &mut row) {
        Some(_) => sink.take(&row).map(drop),
        None => sink.take(&lend(&stored.decode(&bytes)?)).map(drop),
    }
}

fn offer(row: &[Lent<'_>], bytes: usize, sink: &mut dyn Sink) -> Result<Loan> {
    Ok(match sink.take(row)? {
        ControlFlow::Continue(()) => Loan::Taken(bytes),
        ControlFlow::Break(()) => Loan::Over,
    })
}

pub(super) struct StoredRows<'a> {
    run: &'a Arc<Run>,
    node: &'a Node,
    access: &'a Access,
    scan: Scan,
    /// For the rows that cannot be lent as they are stored.
    decoder: Option<Decoder>,
    /// The columns that the filter tests, and a row in which they have the latest values.
    tested: Vec<usize>,
    values: Vec<Value>,
    passed: u64,
}

impl<'a> StoredRows<'a> {
    fn new(run: &'a Arc<Run>, node: &'a Node, access: &'a Access) -> Self {
        let tested = node.goal.tested();
        let values = vec![Value::Null; tested.last().map_or(0, |last| last + 1)];
        let scan = Scan::new(&node.stored, access);
        Self { run, node, access, scan, decoder: None, tested, values, passed: 0 }
    }

    fn lend_next(&mut self, sink: &mut dyn Sink) -> Result<Loan> {
        let Node { stored, goal, .. } = self.node;
        while goal.limit.is_none_or(|limit| self.passed < limit)
            && let Some(hit) = self.scan.next(self.run, stored, self.access)?
        {
            let decoded;
            let mut row = LentRow::new();
            row.resize(stored.table.columns.len(), Lent::Null);
            let bytes = match lend_stored(&hit, stored, &mut row) {
                Some(bytes) => bytes,
                // It has an array or an earlier layout, or else the decoder tells of the damage.
                None => {
                    let decoder = self.decoder.get_or_insert_with(|| Decoder::new(stored.clone()));
                    decoded = hit.decode(stored, decoder)?;
                    row = lend(&decoded);
                    decoded.weight()
                }
            };

            if self.passes(&row)? {
                self.passed += 1;
                if self.passed > goal.offset {
                    return offer(&row, bytes, sink);
                }
            }
        }
        Ok(Loan::Over)
    }

    fn passes(&mut self, row: &[Lent<'_>]) -> Result<bool> {
        for at in &self.tested {
            row[*at].copy_to(&mut self.values[*at])?;
        }
        for condition in self.node.goal.conditions() {
            if !condition.matches_values(&self.node.stored.table, &self.values)? {
                return Ok(false);
            }
        }
        Ok(true)
    }
}

/// Points `row` at the bytes of `hit`, and returns how many those are.
fn lend_stored<'a>(hit: &'a Hit, stored: &Stored, row: &mut [Lent<'a>]) -> Option<usize> {
    match hit {
        Hit::Row { bytes, start } => {
            let bytes = &bytes[*start..];
            (row::number(bytes)? == stored.layouts.current()).then_some(())?;
            row::lend(bytes, 0..row.len(), row).map(|()| bytes.len())
        }
        Hit::Covered { index, entry } => {
            let covered = stored.indexes[*index].covered.iter().copied();
            row::lend(entry, covered, row).map(|()| entry.len())
        }
    }
}
