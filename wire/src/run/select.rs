//! The steps from a query's joined rows to its result: groups, outputs, DISTINCT, the order, the limit.

use std::cmp::Ordering;
use std::collections::BTreeMap;
use std::ops::ControlFlow;

use nearcopy_core::{Key, Value};

use super::{Consumer, Flow, Machine, unlike_equals, weight};
use crate::plan::{Select, Slot, Sort};
use crate::reason::{Cause, Reason};

/// A row that waits to be sorted.
struct Held {
    keys: Vec<Value>,
    outputs: Vec<Value>,
}

impl Held {
    fn weight(&self) -> usize {
        size_of::<Self>() + weight(&self.keys) + weight(&self.outputs)
    }
}

fn compare(order: &[Sort], a: &Held, b: &Held) -> Ordering {
    let by = |(sort, (a, b)): (&Sort, (&Value, &Value))| {
        let is_reversed =
            if a.is_null() || b.is_null() { sort.nulls_first } else { sort.is_descending };
        if is_reversed { b.compare(a) } else { a.compare(b) }
    };
    let mut orders = order.iter().zip(a.keys.iter().zip(&b.keys)).map(by);
    orders.find(|order| order.is_ne()).unwrap_or(Ordering::Equal)
}

impl<'a> Machine<'a> {
    /// Gives `consumer` each row of the result. It breaks only if that does.
    pub(super) fn select(&mut self, select: &'a Select, consumer: Consumer<'_, 'a>) -> Flow {
        let offset = self.count(select.offset)?.unwrap_or(0);
        let limit = self.count(select.limit)?;
        let end = limit.map(|limit| limit.saturating_add(offset));
        let mut flow = ControlFlow::Continue(());
        if limit == Some(0) {
            return Ok(flow);
        }

        let mut seen = 0;
        let mut window = |machine: &mut Self| {
            seen += 1;
            if seen > offset {
                flow = consumer(machine)?;
            }
            Ok(if Some(seen) == end { ControlFlow::Break(()) } else { flow })
        };
        _ = match select.order.is_empty() {
            true => self.unsorted(select, end.filter(|_| select.is_plain_scan), &mut window)?,
            false => self.sorted(select, end, &mut window)?,
        };
        Ok(flow)
    }

    fn count(&self, slot: Option<Slot>) -> Result<Option<u64>, Reason> {
        let count = slot.and_then(|slot| self.frame[slot].as_i64()).map(u64::try_from);
        count.transpose().map_err(|_| Cause::Value.about("a negative LIMIT or OFFSET"))
    }

    fn unsorted(
        &mut self,
        select: &'a Select,
        limit: Option<u64>,
        consumer: Consumer<'_, 'a>,
    ) -> Flow {
        let mut seen = BTreeMap::new();
        let mut output = |machine: &mut Self| {
            for assignment in &select.computed {
                machine.frame[assignment.slot] = machine.value(&assignment.term)?;
            }
            let Some(keys) = &select.distinct else { return consumer(machine) };

            let (key, outputs) = (machine.values(keys)?, machine.copy_of(&select.outputs));
            let bytes = weight(&key) + weight(&outputs);
            match seen.insert(Key::from_iter(key), outputs) {
                None => machine.hold(bytes).and_then(|()| consumer(machine)),
                Some(earlier) if earlier == machine.copy_of(&select.outputs) => {
                    Ok(ControlFlow::Continue(()))
                }
                Some(_) => Err(unlike_equals()),
            }
        };

        match &select.grouping {
            Some(grouping) => self.grouped(select, grouping, &mut output),
            None => self.joined(select, limit, &mut output),
        }
    }

    pub(super) fn joined(
        &mut self,
        select: &'a Select,
        limit: Option<u64>,
        consumer: Consumer<'_, 'a>,
    ) -> Flow {
        match self.passes(&select.filter)? {
            true => self.join(&select.joins, limit, consumer),
            false => Ok(ControlFlow::Continue(())),
        }
    }

    /// Only the first `wanted` rows are kept for long.
    fn sorted(
        &mut self,
        select: &'a Select,
        wanted: Option<u64>,
        consumer: Consumer<'_, 'a>,
    ) -> Flow {
        let wanted = wanted.and_then(|rows| usize::try_from(rows).ok()).unwrap_or(usize::MAX);
        let prune = |rows: &mut Vec<Held>, machine: &mut Self| {
            rows.sort_by(|a, b| compare(&select.order, a, b));
            machine.room +=
                rows.drain(wanted.min(rows.len())..).map(|row| row.weight()).sum::<usize>();
        };

        let mut rows = Vec::new();
        _ = self.unsorted(select, None, &mut |machine| {
            let keys = machine.values(select.order.iter().map(|sort| &sort.key))?;
            let row = Held { keys, outputs: machine.copy_of(&select.outputs) };
            machine.hold(row.weight())?;
            rows.push(row);
            if rows.len() / 2 > wanted.max(32) {
                prune(&mut rows, machine);
            }
            Ok(ControlFlow::Continue(()))
        })?;
        prune(&mut rows, self);

        for row in rows {
            self.room += row.weight();
            self.restore(&select.outputs, row.outputs);
            if consumer(self)?.is_break() {
                return Ok(ControlFlow::Break(()));
            }
        }
        Ok(ControlFlow::Continue(()))
    }
}
