//! Nested loops over a query's sources.

use std::ops::ControlFlow;

use nearcopy_core::backend::{Comparison, Expr, Field, Lent, Scan, Sink, Test};
use nearcopy_core::{Key, Table, Value};

use super::{Consumer, Flow, Machine};
use crate::plan::{Hint, Join, Source, TableScan};
use crate::reason::{Cause, Reason};
use crate::sql::syntax::Operator;

enum Way {
    ByKey(Key),
    Scan(Expr),
}

/// Puts each row of a scan in the frame, and goes on with it.
struct Loader<'l, 'a> {
    machine: &'l mut Machine<'a>,
    scan: &'a TableScan,
    consumer: Consumer<'l, 'a>,
    outcome: Flow,
}

impl Sink for Loader<'_, '_> {
    fn take(&mut self, row: &[Lent<'_>]) -> nearcopy_core::Result<ControlFlow<()>> {
        for (position, slot) in self.scan.positions.iter().zip(&self.scan.slots) {
            row[*position].copy_to(&mut self.machine.frame[*slot])?;
        }
        self.outcome = (self.consumer)(self.machine);
        Ok(*self.outcome.as_ref().unwrap_or(&ControlFlow::Break(())))
    }
}

impl<'a> Machine<'a> {
    /// Gives `consumer` each row of `joins`. The first of them need not give more than `limit`.
    pub(super) fn join(
        &mut self,
        joins: &'a [Join],
        limit: Option<u64>,
        consumer: Consumer<'_, 'a>,
    ) -> Flow {
        let Some((Join { source, outer_on, filter }, inner)) = joins.split_first() else {
            return consumer(self);
        };
        let mut go_on = |machine: &mut Self| match machine.passes(filter)? {
            true => machine.join(inner, None, consumer),
            false => Ok(ControlFlow::Continue(())),
        };
        let Some(on) = outer_on else { return self.read(source, limit, &mut go_on) };

        let mut has_match = false;
        let flow = self.read(source, None, &mut |machine| {
            let is_match = machine.passes(on)?;
            has_match |= is_match;
            if is_match { go_on(machine) } else { Ok(ControlFlow::Continue(())) }
        })?;
        if has_match {
            return Ok(flow);
        }
        source.slots().iter().for_each(|slot| self.frame[*slot] = Value::Null);
        go_on(self)
    }

    fn read(&mut self, source: &'a Source, limit: Option<u64>, consumer: Consumer<'_, 'a>) -> Flow {
        let scan = match source {
            Source::Table(scan) => scan,
            Source::Subquery { select, slots } => {
                return self.select(select, &mut |machine| {
                    machine.restore(slots, machine.copy_of(&select.outputs));
                    consumer(machine)
                });
            }
        };

        let way = match &scan.key {
            Some(terms) => Way::ByKey(self.values(terms)?.into_iter().collect()),
            None => Way::Scan(self.filter(&scan.hints, &scan.table)?),
        };
        let (snapshot, table) = (self.snapshot, &*scan.table.name);
        let mut loader =
            Loader { machine: self, scan, consumer, outcome: Ok(ControlFlow::Continue(())) };
        let read = match way {
            Way::ByKey(key) => snapshot.get(table, &key, &mut loader),
            Way::Scan(filter) => {
                let (order, columns) = (scan.order.clone(), scan.positions.clone());
                snapshot.scan(Scan { table, filter, order, columns, limit }, &mut loader)
            }
        };
        match read {
            Ok(()) => loader.outcome,
            Err(_) if snapshot.is_exhausted() => Err(Cause::Large.into()),
            Err(error) => {
                tracing::warn!(%error, "a read of the copy failed, and is left to the master");
                Err(Cause::Store.into())
            }
        }
    }

    fn filter(&mut self, hints: &'a [Hint], table: &Table) -> Result<Expr, Reason> {
        let parts = hints.iter().map(|hint| self.condition(hint, table));
        Ok(Expr::all(parts.collect::<Result<Vec<_>, _>>()?))
    }

    fn condition(&mut self, hint: &'a Hint, table: &Table) -> Result<Expr, Reason> {
        let one_of = |position: usize, mut values: Vec<Value>, negated| {
            values.retain(|value| !value.is_null());
            (!values.is_empty()).then(|| Test::one_of(&table.columns[position], values, negated))
        };
        let (position, test) = match hint {
            Hint::Compare { position, operator, value } => {
                let value = self.value(value)?;
                let bound = |comparison, value: Value| {
                    (!value.is_null()).then_some(Test::Compare(comparison, value))
                };
                let test = match operator {
                    Operator::Eq => one_of(*position, vec![value], false),
                    Operator::Ne => one_of(*position, vec![value], true),
                    Operator::Lt => bound(Comparison::Lt, value),
                    Operator::Le => bound(Comparison::Le, value),
                    Operator::Gt => bound(Comparison::Gt, value),
                    Operator::Ge => bound(Comparison::Ge, value),
                };
                (position, test)
            }
            Hint::Among { position, values } => match self.value(values)? {
                Value::Array(values) => (position, one_of(*position, values, false)),
                _ => (position, None),
            },
            Hint::Like { position, pattern } => {
                (position, self.pattern(*pattern).map(|pattern| Test::Like(pattern.clone(), true)))
            }
            Hint::Null { position, is_null } => (position, Some(Test::Null(*is_null))),
            Hint::Either(branches) => {
                let branches = branches.iter().map(|hints| self.filter(hints, table));
                return Ok(Expr::any(branches.collect::<Result<Vec<_>, _>>()?));
            }
        };
        // Nothing compares with null.
        Ok(test.map_or(Expr::Const(false), |test| Expr::Test(Field::own(*position), test)))
    }
}
