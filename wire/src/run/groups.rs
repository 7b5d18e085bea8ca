//! GROUP BY and aggregates.

use std::cmp::Ordering;
use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::ops::ControlFlow;

use nearcopy_core::backend::Total;
use nearcopy_core::{Key, Value};

use super::{Consumer, Flow, Machine, unlike_equals, weight};
use crate::plan::{Aggregate, Grouping, Select};
use crate::reason::{Cause, Reason};
use crate::sql::syntax::Function;
use crate::types::Type;

struct Group {
    /// The values of the keys, as they print.
    shown: Vec<Value>,
    /// The columns of its first row.
    row: Vec<Value>,
    tallies: Vec<Tally>,
}

#[derive(Default)]
struct Tally {
    count: u64,
    total: Total,
    extreme: Option<Extreme>,
    /// For DISTINCT, each value as it is compared and as it prints.
    seen: BTreeMap<Key, Value>,
}

struct Extreme {
    compared: Value,
    value: Value,
    has_unlike_equal: bool,
}

impl Group {
    fn new(shown: Vec<Value>, row: Vec<Value>, grouping: &Grouping) -> Self {
        Self { shown, row, tallies: grouping.aggregates.iter().map(|_| Tally::default()).collect() }
    }
}

impl Tally {
    fn result(self, aggregate: &Aggregate) -> Result<Value, Reason> {
        let overflow = || Cause::Value.about("a sum that its type cannot hold");
        let decimal = match aggregate.function {
            Function::Count => return Ok(self.count.into()),
            _ if self.count == 0 => return Ok(Value::Null),
            Function::Min | Function::Max => {
                let extreme = self.extreme.filter(|extreme| !extreme.has_unlike_equal);
                return extreme.map(|extreme| extreme.value).ok_or_else(unlike_equals);
            }
            Function::Sum => self.total.to_decimal().map_err(|_| overflow())?,
            Function::Avg => self.total.mean(self.count).map_err(|_| overflow())?,
        };
        match aggregate.result {
            Type::Int8 => decimal.as_str().parse::<i64>().map(Value::from).map_err(|_| overflow()),
            // The master computes with at most 1,000 decimals, and has a limit for the other digits.
            _ if decimal.as_str().len() > 1000 => Err(overflow()),
            _ => Ok(Value::Decimal(decimal)),
        }
    }
}

impl<'a> Machine<'a> {
    /// Gives `consumer` each group, with its first row and its aggregates in the frame.
    pub(super) fn grouped(
        &mut self,
        select: &'a Select,
        grouping: &'a Grouping,
        consumer: Consumer<'_, 'a>,
    ) -> Flow {
        let slots =
            Vec::from_iter(select.joins.iter().flat_map(|join| join.source.slots()).copied());
        let mut groups = BTreeMap::new();
        if grouping.keys.is_empty() {
            groups.insert(
                Key::from_iter(Vec::<Value>::new()),
                Group::new(Vec::new(), Vec::new(), grouping),
            );
        }

        _ = self.joined(select, None, &mut |machine| {
            let key = machine.values(grouping.keys.iter().map(|key| &key.compared))?;
            let shown = machine.values(grouping.keys.iter().map(|key| &key.value))?;
            let group = match groups.entry(Key::from_iter(key)) {
                Entry::Occupied(known) if known.get().shown != shown => return Err(unlike_equals()),
                Entry::Occupied(known) => known.into_mut(),
                Entry::Vacant(place) => {
                    let group = Group::new(shown, machine.copy_of(&slots), grouping);
                    machine.hold(
                        2 * weight(&group.shown)
                            + weight(&group.row)
                            + size_of_val(&group.tallies[..]),
                    )?;
                    place.insert(group)
                }
            };
            let mut tallies = grouping.aggregates.iter().zip(&mut group.tallies);
            tallies
                .try_for_each(|(aggregate, tally)| machine.add(aggregate, tally))
                .map(ControlFlow::Continue)
        })?;

        for group in groups.into_values() {
            self.restore(&slots, group.row);
            for (aggregate, tally) in grouping.aggregates.iter().zip(group.tallies) {
                self.frame[aggregate.slot] = tally.result(aggregate)?;
            }
            if self.passes(grouping.having.as_slice())? && consumer(self)?.is_break() {
                return Ok(ControlFlow::Break(()));
            }
        }
        Ok(ControlFlow::Continue(()))
    }

    fn add(&mut self, aggregate: &'a Aggregate, tally: &mut Tally) -> Result<(), Reason> {
        let value = self.value(&aggregate.argument.value)?;
        if value.is_null() {
            return Ok(());
        }
        if aggregate.is_distinct {
            let key = Key::from_iter([self.value(&aggregate.argument.compared)?]);
            match tally.seen.insert(key, value.clone()) {
                None => self.hold(2 * value.weight())?,
                Some(earlier) if earlier == value || aggregate.function == Function::Count => {
                    return Ok(());
                }
                Some(_) => return Err(unlike_equals()),
            }
        }

        tally.count += 1;
        match (aggregate.function, &value) {
            (Function::Sum | Function::Avg, Value::Int(int)) => tally.total.add_integer(*int),
            (Function::Sum | Function::Avg, Value::Decimal(decimal)) => tally.total.add(decimal),
            (Function::Min | Function::Max, _) => {
                let compared = self.value(&aggregate.argument.compared)?;
                let better = if aggregate.function == Function::Min {
                    Ordering::Less
                } else {
                    Ordering::Greater
                };
                match &mut tally.extreme {
                    Some(best) if compared.compare(&best.compared).is_eq() => {
                        best.has_unlike_equal |= best.value != value
                    }
                    Some(best) if compared.compare(&best.compared) != better => {}
                    extreme => {
                        *extreme = Some(Extreme { compared, value, has_unlike_equal: false })
                    }
                }
            }
            _ => {}
        }
        Ok(())
    }
}
