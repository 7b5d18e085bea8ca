//! Putting a query's sources in an order in which indexes serve them, and its conditions where they
//! can first be tested.

use nearcopy_core::backend::{Field, SortKey};
use nearcopy_core::{Table, Type, Value};

use super::binder::Owner;
use super::level::{Level, Named};
use super::{Hint, Join, Select, Sort, Source, TableScan, Term};
use crate::sql::syntax::Operator;
use crate::types::Conversion;

/// One bit for each source.
type Sources = u32;

/// How few rows a scan is likely to read, the most first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Reach {
    All,
    /// All are read, and some left out before the next source.
    Filtered,
    Range,
    Group,
    One,
    /// A subquery is run anew for each row before it, so it is best run first.
    Subquery,
}

pub(super) struct Arrangement<'a> {
    sources: Vec<Named<'a>>,
    conditions: Vec<Term>,
    depth: usize,
    owners: &'a [Owner],
}

impl<'a> Arrangement<'a> {
    pub(super) fn new(level: Level<'a>, depth: usize, owners: &'a [Owner]) -> Self {
        Self { sources: level.sources, conditions: level.conditions, depth, owners }
    }

    pub(super) fn complete(mut self, select: &mut Select) {
        let starts =
            (0..self.sources.len()).filter(|first| self.sources[*first].outer_on.is_none());
        let orders = starts.rev().map(|first| self.order_from(first));
        let order = orders.max_by_key(|order| self.merit(order, select)).unwrap_or_default();

        let mut placed = 0;
        let mut unplaced = self.conditions.clone();
        select.filter.extend(unplaced.extract_if(.., |term| self.is_within(term, placed)));
        for (number, _) in order {
            let hints = self.hints(number, placed);
            placed |= 1 << number;
            let filter =
                Vec::from_iter(unplaced.extract_if(.., |term| self.is_within(term, placed)));

            let Named { source, outer_on, .. } = &mut self.sources[number];
            if let Source::Table(scan) = source {
                scan.key = whole_key(&scan.table, &hints);
                scan.hints = hints;
            }
            select.joins.push(Join { source: source.clone(), outer_on: outer_on.clone(), filter });
        }
        leave_to_the_store(select);
    }

    /// Whether `term` reads no source of this query but `sources`.
    fn is_within(&self, term: &Term, sources: Sources) -> bool {
        !term.reads(&|slot| match self.owners[slot] {
            Owner { depth, source: Some(number) } => {
                depth == self.depth && sources & 1 << number == 0
            }
            Owner { source: None, .. } => false,
        })
    }

    /// After `first`, each time the source that reads the fewest rows.
    fn order_from(&self, first: usize) -> Vec<(usize, Reach)> {
        let mut order = vec![(first, self.reach(first, 0))];
        let mut placed: Sources = 1 << first;
        loop {
            let is_ready = |number: &usize| {
                let mut on = self.sources[*number].outer_on.iter().flatten();
                placed & 1 << number == 0
                    && on.all(|term| self.is_within(term, placed | 1 << number))
            };
            let ready = (0..self.sources.len()).rev().filter(is_ready);
            let best = ready
                .map(|number| (number, self.reach(number, placed)))
                .max_by_key(|(_, reach)| *reach);
            let Some((next, reach)) = best else { return order };
            order.push((next, reach));
            placed |= 1 << next;
        }
    }

    /// First, that no inner loop reads a whole source.
    fn merit(&self, order: &[(usize, Reach)], select: &Select) -> (bool, Reach, bool, Reach) {
        let (first, reach) = order[0];
        let is_indexed =
            order[1..].iter().all(|(_, reach)| (Reach::Range..=Reach::One).contains(reach));
        let gives_order =
            select.order.first().is_some_and(|sort| self.is_within(&sort.key, 1 << first));
        (is_indexed, reach.max(Reach::Filtered), gives_order && select.limit.is_some(), reach)
    }

    fn reach(&self, number: usize, placed: Sources) -> Reach {
        match &self.sources[number].source {
            Source::Table(scan) => reach(scan, &self.hints(number, placed)),
            Source::Subquery { .. } => Reach::Subquery,
        }
    }

    /// The rows of a left join are chosen by its own conditions alone.
    fn hints(&self, number: usize, placed: Sources) -> Vec<Hint> {
        let Named { source: Source::Table(scan), outer_on, .. } = &self.sources[number] else {
            return Vec::new();
        };
        let conditions = outer_on.as_ref().unwrap_or(&self.conditions);
        conditions
            .iter()
            .filter_map(|term| hint(term, scan, &|value| self.is_within(value, placed)))
            .collect()
    }
}

fn position_of(term: &Term, scan: &TableScan) -> Option<usize> {
    let Term::Slot(slot) = term else { return None };
    Some(scan.positions[scan.slots.iter().position(|known| known == slot)?])
}

/// The same where it is tested for equality, in which the store too ignores the padding of a `char`.
fn position_for_equality(term: &Term, scan: &TableScan) -> Option<usize> {
    match term {
        Term::Convert(inner, Conversion::Trim) => position_of(inner, scan)
            .filter(|at| scan.table.columns[*at].collation.ignore_trailing_spaces),
        _ => position_of(term, scan),
    }
}

/// A test for the store that passes at least the rows for which `term` is true.
/// `is_known` tells whether a term has its value before the scan begins.
fn hint(term: &Term, scan: &TableScan, is_known: &dyn Fn(&Term) -> bool) -> Option<Hint> {
    let compare = |operator, column: &Term, value: &Term| {
        let columns = &scan.table.columns;
        let position = match operator {
            Operator::Eq => position_for_equality(column, scan),
            // Where the store takes more values for equal than the statement does, it would leave rows out.
            Operator::Ne => {
                position_of(column, scan).filter(|at| columns[*at].collation.is_exact())
            }
            _ => position_of(column, scan).filter(|at| columns[*at].ty.has_order()),
        };
        Some(Hint::Compare {
            position: position.filter(|_| is_known(value))?,
            operator,
            value: value.clone(),
        })
    };
    let truth = |term, truth| compare(Operator::Eq, term, &Term::Value(Value::Bool(truth)));
    let null = |column, is_null| Some(Hint::Null { position: position_of(column, scan)?, is_null });

    match term {
        Term::Compare(operator, pair) => compare(*operator, &pair[0], &pair[1])
            .or_else(|| compare(operator.mirrored(), &pair[1], &pair[0])),
        Term::Any(Operator::Eq, pair) if is_known(&pair[1]) => Some(Hint::Among {
            position: position_for_equality(&pair[0], scan)?,
            values: pair[1].clone(),
        }),
        Term::Like(column, pattern) => {
            let position =
                position_of(column, scan).filter(|at| scan.table.columns[*at].ty == Type::Text)?;
            Some(Hint::Like { position, pattern: *pattern })
        }
        Term::Slot(_) => truth(term, true),
        Term::Is(column, Some(wanted)) => truth(column, *wanted),
        Term::Is(column, None) => null(column, true),
        Term::Not(inner) => match &**inner {
            Term::Is(column, None) => null(column, false),
            _ => truth(inner, false),
        },
        Term::Or(branches) => {
            let hints = |branch: &Term| {
                let parts = branch.clone().into_conjuncts();
                Some(Vec::from_iter(parts.iter().filter_map(|part| hint(part, scan, is_known))))
                    .filter(|hints| !hints.is_empty())
            };
            branches.iter().map(hints).collect::<Option<_>>().map(Hint::Either)
        }
        _ => None,
    }
}

fn whole_key(table: &Table, hints: &[Hint]) -> Option<Vec<Term>> {
    let value_of = |at: &usize| {
        hints.iter().find_map(|hint| match hint {
            Hint::Compare { position, operator: Operator::Eq, value } if position == at => {
                Some(value.clone())
            }
            _ => None,
        })
    };
    table.key.iter().map(value_of).collect::<Option<_>>().filter(|_| !table.key_folds())
}

fn reach(scan: &TableScan, hints: &[Hint]) -> Reach {
    let table = &scan.table;
    let is_fixed = |at: &usize| {
        hints.iter().any(|hint| match hint {
            Hint::Compare { position, operator: Operator::Eq, .. }
            | Hint::Among { position, .. } => position == at,
            _ => false,
        })
    };
    let is_bounded = |at: &usize| {
        hints.iter().any(|hint| match hint {
            Hint::Compare { position, operator, .. } => position == at && operator.needs_order(),
            Hint::Like { position, .. } | Hint::Null { position, is_null: true } => position == at,
            _ => false,
        })
    };
    let of_index = |positions: &[usize], is_unique: bool| match positions.first() {
        _ if is_unique && positions.iter().all(is_fixed) => Reach::One,
        Some(first) if is_fixed(first) => Reach::Group,
        Some(first) if is_bounded(first) => Reach::Range,
        _ => Reach::All,
    };

    let indexes = table.indexes.iter().map(|index| {
        let positions = index.columns.iter().filter_map(|part| table.position(&part.column).ok());
        of_index(&Vec::from_iter(positions), index.unique)
    });
    let others = hints.iter().map(|hint| match hint {
        Hint::Either(branches) => {
            let worst = branches.iter().map(|branch| reach(scan, branch)).min();
            worst.unwrap_or(Reach::All).min(Reach::Group)
        }
        _ => Reach::Filtered,
    });
    indexes.chain(others).fold(of_index(&table.key, true), Reach::max)
}

/// Has the first scan give the order, and take the limit, where it can.
fn leave_to_the_store(select: &mut Select) {
    let is_alone = select.joins.len() == 1;
    let Some(Join { source: Source::Table(scan), filter, .. }) = select.joins.first_mut() else {
        return;
    };
    let keys = select.order.iter().map(|sort| sort_key(sort, scan)).collect::<Option<Vec<_>>>();
    let Some(keys) = keys.filter(|_| select.grouping.is_none()) else { return };

    // The store wants a total order. Ties that are broken in the last direction let it read an index backwards.
    let descending = keys.last().map(|last| last.descending);
    let ties = scan
        .table
        .key
        .iter()
        .filter_map(|at| Some(SortKey { field: Field::own(*at), descending: descending? }));
    for key in keys.into_iter().chain(ties) {
        let has = |field: &Field| scan.order.iter().any(|known| known.field == *field);
        if !has(&key.field) && !scan.table.key.iter().all(|at| has(&Field::own(*at))) {
            scan.order.push(key);
        }
    }
    select.order.clear();

    let is_exact = |hint: &Hint| match hint {
        Hint::Compare { position, .. } | Hint::Among { position, .. } => {
            scan.table.columns[*position].collation.is_exact()
        }
        Hint::Like { .. } | Hint::Null { .. } => true,
        Hint::Either(_) => false,
    };
    let tests_all = scan.hints.len() == filter.len() && scan.hints.iter().all(is_exact);
    select.is_plain_scan = is_alone && select.distinct.is_none() && tests_all;
}

/// The store puts nulls last, or first when it descends.
fn sort_key(sort: &Sort, scan: &TableScan) -> Option<SortKey> {
    let position = position_of(&sort.key, scan)?;
    let column = &scan.table.columns[position];
    let is_alike =
        column.ty.has_order() && (sort.nulls_first == sort.is_descending || !column.nullable);
    is_alike.then(|| SortKey { field: Field::own(position), descending: sort.is_descending })
}
