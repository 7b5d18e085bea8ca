//! Putting rows in a query's order.

use std::cmp::Ordering;
use std::sync::Arc;

use nearcopy_core::backend::SortKey;
use nearcopy_core::cursor::Sorter;
use nearcopy_core::{Result, Row, Value};

use super::plan::Node;
use super::run::{Found, Joins, Run};

/// The values of the order's terms, and the row that has them.
type Ranked<T> = (Vec<Value>, T);

fn compare(order: &[SortKey], a: &[Value], b: &[Value]) -> Ordering {
    let terms = order.iter().zip(a.iter().zip(b));
    let mut orders =
        terms.map(|(term, (a, b))| if term.descending { b.compare(a) } else { a.compare(b) });
    orders.find(|order| order.is_ne()).unwrap_or(Ordering::Equal)
}

impl Run {
    fn ranked(
        self: &Arc<Self>,
        node: &Arc<Node>,
        rows: Found,
    ) -> impl Iterator<Item = Result<Ranked<Row>>> + use<> {
        let (joins, node) = (Joins(self.clone()), node.clone());
        rows.map(move |row| {
            let row = row?;
            let terms =
                node.goal.order.iter().map(|term| term.field.with(&row, &joins, Value::clone));
            Ok((terms.collect::<Result<_>>()?, row))
        })
    }

    /// Sorts each group of rows that agree in the terms that they are in order by already.
    pub(super) fn sort(self: &Arc<Self>, node: &Arc<Node>, rows: Found) -> Found {
        let (mut rows, run, node) =
            (self.ranked(node, rows).peekable(), self.clone(), node.clone());
        let groups = std::iter::from_fn(move || {
            let sorted = rows.next()?.and_then(|first| {
                let (given, shared) =
                    (&node.goal.order[..node.sorted], first.0[..node.sorted].to_vec());
                let belongs = |next: &Result<Ranked<Row>>| {
                    !next.as_ref().is_ok_and(|next| compare(given, &next.0, &shared).is_ne())
                };
                run.sort_group(
                    &node,
                    [Ok(first)].into_iter().chain(std::iter::from_fn(|| rows.next_if(belongs))),
                )
            });
            Some(sorted.unwrap_or_else(|error| Box::new(std::iter::once(Err(error)))))
        });
        Box::new(groups.flatten())
    }

    /// Under a limit only the best rows are kept. If those outgrow memory, the rest go to disk.
    fn sort_group(
        &self,
        node: &Arc<Node>,
        mut rows: impl Iterator<Item = Result<Ranked<Row>>>,
    ) -> Result<Found> {
        let order = &node.goal.order;
        let limit =
            node.goal.limit.and_then(|limit| usize::try_from(limit).ok()).unwrap_or(usize::MAX);
        let prune = |held: &mut Vec<Ranked<Row>>| {
            held.sort_by(|a, b| compare(order, &a.0, &b.0));
            held.dedup_by(|a, b| compare(order, &a.0, &b.0).is_eq());
            held.truncate(limit);
        };
        let (mut held, mut weight) = (Vec::new(), 0);
        while weight <= self.engine.options.work_memory() {
            let Some(ranked) = rows.next().transpose()? else {
                prune(&mut held);
                return Ok(Box::new(held.into_iter().map(|(_, row)| Ok(row))));
            };
            weight += ranked.1.weight();
            held.push(ranked);
            if held.len() > limit.saturating_mul(2).max(64) {
                prune(&mut held);
                weight = held.iter().map(|(_, row)| row.weight()).sum();
            }
        }
        let shared = node.clone();
        let by_order = move |a: &Ranked<Vec<Value>>, b: &Ranked<Vec<Value>>| {
            compare(&shared.goal.order, &a.0, &b.0)
        };
        let mut sorter = Sorter::new(self.engine.sort_options(), by_order);
        for ranked in held.into_iter().map(Ok).chain(rows) {
            let (terms, row) = ranked?;
            let weight = row.weight() + terms.iter().map(Value::weight).sum::<usize>();
            sorter.push((terms, row.into_values()), weight)?;
        }
        let (node, mut last) = (node.clone(), None::<Vec<Value>>);
        Ok(Box::new(sorter.finish()?.filter_map(move |ranked| {
            match ranked {
                Ok((terms, _))
                    if last
                        .as_ref()
                        .is_some_and(|last| compare(&node.goal.order, last, &terms).is_eq()) =>
                {
                    None
                }
                Ok((terms, values)) => {
                    last = Some(terms);
                    Some(Row::new(node.stored.table.clone(), values))
                }
                Err(error) => Some(Err(error)),
            }
        })))
    }

    /// Merges branches that are each in order. The order is total, so equal rows are the same row.
    pub(super) fn merge(self: &Arc<Self>, node: &Arc<Node>, branches: Vec<Found>) -> Found {
        let mut branches: Vec<_> =
            branches.into_iter().map(|rows| self.ranked(node, rows).peekable()).collect();
        let node = node.clone();
        Box::new(std::iter::from_fn(move || {
            let order = &node.goal.order;
            let heads = branches
                .iter_mut()
                .enumerate()
                .filter_map(|(at, branch)| Some((at, branch.peek()?)));
            let (first, _) = heads.min_by(|(_, a), (_, b)| match (a, b) {
                (Ok(a), Ok(b)) => compare(order, &a.0, &b.0),
                _ => a.is_ok().cmp(&b.is_ok()),
            })?;
            Some(branches[first].next()?.map(|(terms, row)| {
                for branch in &mut branches[first + 1..] {
                    branch.next_if(|next| {
                        next.as_ref().is_ok_and(|next| compare(order, &next.0, &terms).is_eq())
                    });
                }
                row
            }))
        }))
    }
}
