//! Gathering rows into groups, in bounded memory.
//!
//! When the groups outgrow their memory they go to a sort, and gathering starts afresh. The sort
//! brings each group's parts together again.

use std::cmp::Ordering;

use foldhash::HashMap;
use serde::{Deserialize, Serialize};

use super::plan::{Function, Grouping};
use super::tally::Tally;
use crate::cursor::{SortOptions, Sorter};
use crate::{Key, Result, Row, Value};

/// Rows that may block to be read.
type Results = Box<dyn Iterator<Item = Result<Row>> + Send>;

/// What some of a group's rows have come to.
#[derive(Serialize, Deserialize)]
struct Part {
    key: Key,
    tallies: Vec<Tally>,
}

/// A row of the result, and the values that it is sorted by.
#[derive(Serialize, Deserialize)]
struct Placed {
    place: Vec<Value>,
    values: Vec<Value>,
}

type ByKey = fn(&Part, &Part) -> Ordering;

pub(super) struct Groups {
    grouping: Grouping,
    options: SortOptions,
    held: HashMap<Key, Vec<Tally>>,
    weight: usize,
    parts: Sorter<Part, ByKey>,
}

impl Grouping {
    /// The result for `rows`, which are those of its query. It blocks.
    pub fn run(
        self,
        rows: impl Iterator<Item = Result<Row>>,
        options: SortOptions,
    ) -> Result<Results> {
        let mut groups = Groups::new(self, options);
        for row in rows {
            groups.add(&row?)?;
        }
        groups.finish()
    }
}

fn weight_of(tallies: &[Tally]) -> usize {
    tallies.iter().map(Tally::weight).sum()
}

impl Groups {
    pub(super) fn new(grouping: Grouping, mut options: SortOptions) -> Self {
        // Two of its three stages hold memory at once.
        options.memory /= 2;

        // With nothing to group by, there is one group even of no rows.
        let mut held = HashMap::default();
        if !matches!(grouping.functions.first(), Some(Function::Group(_))) {
            held.insert(
                Key::from_iter([]),
                grouping.functions.iter().map(Function::start).collect(),
            );
        }
        let parts = Sorter::new(options.clone(), (|a, b| a.key.cmp(&b.key)) as ByKey);
        Self { grouping, options, held, weight: 0, parts }
    }

    pub(super) fn add(&mut self, row: &Row) -> Result<()> {
        self.tally(row).map_err(|error| error.in_table(&self.grouping.result.name))?;
        if self.weight > self.options.memory { self.hand_to_sort() } else { Ok(()) }
    }

    fn tally(&mut self, row: &Row) -> Result<()> {
        let functions = &self.grouping.functions;
        let key_part = |function: &Function| {
            let Function::Group(argument) = function else { return None };
            Some(
                argument
                    .measure(argument.of(row))
                    .map(|value| argument.column.collation.fold(&value).into_owned()),
            )
        };
        let key = functions.iter().map_while(key_part).collect::<Result<Key>>()?;

        let tallies = self.held.entry(key).or_insert_with_key(|key| {
            let tallies = Vec::from_iter(functions.iter().map(Function::start));
            self.weight += 4 * key.weight() + weight_of(&tallies);
            tallies
        });
        let before = weight_of(tallies);
        for (function, tally) in functions.iter().zip(tallies.iter_mut()) {
            function.add(tally, row)?;
        }
        self.weight = (self.weight + weight_of(tallies)).saturating_sub(before);
        Ok(())
    }

    fn hand_to_sort(&mut self) -> Result<()> {
        self.weight = 0;
        for (key, tallies) in std::mem::take(&mut self.held) {
            let weight = 4 * key.weight() + weight_of(&tallies);
            self.parts.push(Part { key, tallies }, weight)?;
        }
        Ok(())
    }

    pub(super) fn finish(mut self) -> Result<Results> {
        self.hand_to_sort()?;
        let Grouping { functions, result, order, limit, offset, .. } = self.grouping;

        let directions = Vec::from_iter(order.iter().map(|(_, descending)| *descending));
        let mut sorted = Sorter::new(self.options, move |a: &Placed, b: &Placed| {
            let terms = a.place.iter().zip(&b.place).zip(&directions);
            let mut orders = terms
                .map(|((a, b), descending)| if *descending { b.compare(a) } else { a.compare(b) });
            orders.find(|order| order.is_ne()).unwrap_or(Ordering::Equal)
        });

        let mut parts = self.parts.finish()?.peekable();
        while let Some(Part { key, mut tallies }) = parts.next().transpose()? {
            while let Some(Ok(other)) =
                parts.next_if(|next| next.as_ref().is_ok_and(|next| next.key == key))
            {
                for ((function, tally), more) in
                    functions.iter().zip(&mut tallies).zip(other.tallies)
                {
                    function.merge(tally, more)?;
                }
            }

            let outputs = functions.iter().zip(tallies).zip(&result.columns);
            let values = outputs
                .map(|((function, tally), column)| function.finish(tally, &column.ty))
                .collect::<Result<Vec<_>>>()?;
            let place = order
                .iter()
                .map(|(at, _)| functions[*at].sort_value(&values[*at]))
                .collect::<Result<Vec<_>>>()?;
            let weight = 2 * values.iter().chain(&place).map(Value::weight).sum::<usize>();
            sorted.push(Placed { place, values }, weight)?;
        }
        drop(parts);

        let mut rows = sorted.finish()?.map(move |placed| Row::new(result.clone(), placed?.values));
        (0..offset).zip(&mut rows).try_for_each(|(_, row)| row.map(drop))?;
        Ok(Box::new(
            rows.take(limit.map_or(usize::MAX, |limit| limit.try_into().unwrap_or(usize::MAX))),
        ))
    }
}
