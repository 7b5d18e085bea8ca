//! Applying rows that were seen on the master, under the ticket rule.

use std::sync::Arc;

use foldhash::{HashMap, HashSet};
use nearcopy_core::backend::{Batch, Change, detached};
use nearcopy_core::capability::{Cause, Position};
use nearcopy_core::{Column, ErrorKind, Result, Row, Table, Value, Written};

use super::Gate;
use crate::follow::AHEAD;
use crate::ledger::{RowId, Ticket};
use crate::replicator::Replicator;
use crate::write::note_name;

const MAX_PINS: usize = 20_000;

/// Where an observation stands relative to the change feed.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Standing {
    /// The feed was not waited for.
    Unknown,
    /// The feed has delivered all that was seen.
    Delivered,
    /// It will have at this position.
    Ahead(Position),
}

/// What some rows were on the master, all at one moment after the ticket was taken.
pub(crate) struct Observation {
    pub(crate) ticket: Ticket,
    /// A put or a delete for each row.
    pub(crate) rows: HashMap<RowId, Change>,
    pub(crate) standing: Standing,
}

#[derive(Clone, Copy)]
pub(crate) struct Purpose {
    pub(crate) cause: Cause,
    /// Rows need to be as they were at this time, or later.
    pub(crate) since: u64,
    pub(crate) dry_run: bool,
    /// A noted transaction that is whole in the replica once this is applied.
    pub(crate) completes: Option<u64>,
}

impl Replicator {
    /// Applies what `observation` says of the `needed` rows, and returns those that differed. With
    /// `None` the rule forbids it, and they must be read again.
    pub(crate) async fn apply(
        self: &Arc<Self>,
        mut observation: Observation,
        needed: Vec<RowId>,
        purpose: Purpose,
    ) -> Result<Option<Vec<Written>>> {
        let this = self.clone();
        detached(async move {
            let gate = &mut *this.gate.lock().await;
            let Some(rows) = this.admit(&observation, needed, purpose) else { return Ok(None) };
            let changes: Vec<_> =
                rows.iter().filter_map(|row| observation.rows.remove_entry(row)).collect();
            let mut differed = match purpose.dry_run {
                true => this.differences(&changes).await?,
                false => this.write_observed(gate, changes, &observation, purpose).await?,
            };
            // A write that is on its way to the replica is no drift.
            let ledger = this.ledger.lock();
            differed.retain(|written| {
                !written.old.iter().chain(&written.new).any(|row| ledger.is_noted(row))
            });
            Ok(Some(differed))
        })
        .await
    }

    /// The rows to apply, if the rule allows them all.
    fn admit(
        &self,
        observation: &Observation,
        needed: Vec<RowId>,
        purpose: Purpose,
    ) -> Option<HashSet<RowId>> {
        #[cfg(feature = "sabotage")]
        if self.options.ignore_tickets {
            return Some(needed.into_iter().collect());
        }
        let ledger = self.ledger.lock();
        let rows =
            ledger.closure(needed.into_iter().filter(|row| !ledger.is_settled(purpose.since, row)));
        let allowed = |row| {
            let change = observation.rows.get(row);
            change.is_some_and(|change| {
                ledger.allows(observation.ticket.number, row, matches!(change, Change::Put(_)))
            })
        };
        rows.iter().all(allowed).then_some(rows)
    }

    async fn write_observed(
        &self,
        gate: &mut Gate,
        changes: Vec<(RowId, Change)>,
        observation: &Observation,
        purpose: Purpose,
    ) -> Result<Vec<Written>> {
        let mut batch = Batch::default();
        if observation.standing != Standing::Delivered
            && !gate.ahead
            && changes.iter().any(|(row, _)| self.tables.is_synced(&row.0))
        {
            batch.notes.push((AHEAD.to_owned(), Some(String::new())));
        }
        if let Standing::Ahead(position) = observation.standing {
            if gate.pins.len() + changes.len() > MAX_PINS {
                return Err(ErrorKind::Busy.because("the change feed is too far behind; try again"));
            }
            gate.pins.extend(
                changes.iter().map(|(row, change)| (row.clone(), (position, change.clone()))),
            );
        }
        let goes_ahead = !batch.notes.is_empty();
        batch.notes.extend(purpose.completes.map(|id| (note_name(id), None)));
        let (copies, mut rows) = (self.replica.catalog(), Vec::with_capacity(changes.len()));
        for (row, change) in changes {
            gate.tee(&*self.store, &change, false).await;
            batch.changes.extend(copies.get(&row.0).and_then(|copy| adapt(change, copy)));
            rows.push(row);
        }
        let applied = self.store.apply(batch).await?;
        gate.ahead |= goes_ahead;
        self.report(&applied.rows, purpose.cause);
        let mut ledger = self.ledger.lock();
        ledger.stamp(observation.ticket.number, rows);
        if let Some(id) = purpose.completes {
            ledger.release(id);
        }
        Ok(applied.rows)
    }

    async fn differences(&self, changes: &[(RowId, Change)]) -> Result<Vec<Written>> {
        let mut differing = Vec::new();
        for ((table, key), change) in changes {
            let new = if let Change::Put(row) = change {
                Some(row.clone()).filter(|row| row.table().admits(row))
            } else {
                None
            };
            match self.replica.get(table, key).await.map(|old| old.filter(|old| old.key() == *key))
            {
                Ok(old) if old == new => {}
                Ok(old) => differing.push(Written::new(old, new)),
                Err(error) if error.kind() == ErrorKind::Storage => {
                    differing.push(Written::new(None, new))
                }
                Err(error) => return Err(error),
            }
        }
        Ok(differing)
    }
}

/// Whether changes to the master's table can be told to a `copy` that has its earlier columns.
pub(crate) fn is_adaptable(table: &Table, copy: &Table) -> bool {
    let same = |(a, b): (&Column, &Column)| a.ty == b.ty && (a.name == b.name || a.id == b.id);
    table.key.len() == copy.key.len() && table.key_columns().zip(copy.key_columns()).all(same)
}

/// `change`, for a copy that serves with the table's earlier columns until a new one is whole.
fn adapt(change: Change, copy: &Table) -> Option<Change> {
    match change {
        change if change.table().shape() == copy.shape() => Some(change),
        change if !is_adaptable(change.table(), copy) => None,
        Change::Put(row) => {
            let columns = || row.table().columns.iter().zip(row.values());
            let value = |old: &Column| {
                let renamed = || {
                    columns().find(|(new, _)| new.id == old.id && copy.position(&new.name).is_err())
                };
                let found = columns().find(|(new, _)| new.name == old.name).or_else(renamed);
                found.map_or(Value::Null, |(_, value)| {
                    old.ty.coerce(value.clone()).unwrap_or_else(|_| value.clone())
                })
            };
            Row::new(copy.clone(), copy.columns.iter().map(value).collect()).ok().map(Change::Put)
        }
        Change::Delete(_, key) => Some(Change::Delete(copy.clone(), key)),
        _ => None,
    }
}
