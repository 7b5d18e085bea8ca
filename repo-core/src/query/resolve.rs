//! Ties a query to a catalog: looks up names, converts values, and refuses what cannot be done.

use std::collections::BTreeSet;

use super::Query;
use super::comparison::{compare, unfaithful};
use super::expr::{Comparison, Expr, Field, Hop, Test};
use super::json::Inside;
use super::lens::{JsonKind, Lens};
use super::projection::{Projection, selection};
use super::scope::{Named, Scope};
use crate::filter::Node;
use crate::{Catalog, Error, Filter, Result, Table, Value};

const MAX_ORDER: usize = 32;

/// One term of a query's order.
#[derive(Clone, Debug, PartialEq)]
pub struct SortKey {
    /// What is compared.
    pub field: Field,
    /// Whether the largest comes first.
    pub descending: bool,
}

/// A query that is ready to plan.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Resolved {
    /// The table read.
    pub table: Table,
    /// The condition on its rows.
    pub filter: Expr,
    /// The order, which includes the whole primary key and so is total.
    pub order: Vec<SortKey>,
    /// The values of the order's terms that every row must come after.
    pub after: Option<Vec<Value>>,
    /// What to return; all of the table's columns, if none.
    pub select: Option<Vec<Field>>,
    /// The most rows to return.
    pub limit: Option<u64>,
    /// How many rows to pass over first.
    pub offset: u64,
    /// Whether to lock the rows.
    pub for_update: bool,
}

impl Resolved {
    /// The names of all the tables that the query reads.
    pub fn tables(&self) -> BTreeSet<String> {
        let mut names = BTreeSet::from([self.table.name.clone()]);
        let mut visit = |hop: &Hop| _ = names.insert(hop.target.name.clone());
        self.filter.visit_hops(&mut visit);
        let fields = self.order.iter().map(|key| &key.field).chain(self.select.iter().flatten());
        fields.flat_map(|field| &field.path).for_each(visit);
        names
    }

    /// What makes the rows, unless they are whole.
    pub fn projection(&self) -> Option<Projection> {
        self.select.clone().map(|fields| Projection::new(&self.table, fields))
    }

    /// How many rows must be found, with those that are passed over.
    pub fn reach(&self) -> Option<u64> {
        self.limit.map(|limit| limit.saturating_add(self.offset))
    }

    /// [`Resolved::after`] as a condition.
    pub fn after_filter(&self) -> Expr {
        let Some(after) = &self.after else { return Expr::Const(true) };
        self.order.iter().zip(after).rev().fold(Expr::Const(false), |tail, (key, value)| {
            let test = |test| Expr::Test(key.field.clone(), test);
            let compare = |comparison| test(Test::Compare(comparison, value.clone()));
            let nullable = !key.field.path.is_empty() || key.field.column(&self.table).nullable;
            let (beyond, level) = match (value.is_null(), key.descending) {
                (true, false) => (Expr::Const(false), test(Test::Null(true))),
                (true, true) => (test(Test::Null(false)), test(Test::Null(true))),
                (false, true) => (compare(Comparison::Lt), compare(Comparison::Same)),
                (false, false) => {
                    let null = if nullable { test(Test::Null(true)) } else { Expr::Const(false) };
                    (Expr::any([compare(Comparison::Gt), null]), compare(Comparison::Same))
                }
            };
            Expr::any([beyond, Expr::all([level, tail])])
        })
    }
}

impl Query {
    /// Looks up the query's names in `catalog`, and converts its values.
    pub fn resolve(&self, catalog: &Catalog) -> Result<Resolved> {
        let table = catalog.table(&self.table)?;
        self.resolve_in(table, catalog).map_err(|error| error.in_table(&table.name))
    }

    fn resolve_in(&self, table: &Table, catalog: &Catalog) -> Result<Resolved> {
        if self.order.len() > MAX_ORDER {
            return Err(Error::invalid(format!("an order may have at most {MAX_ORDER} columns")));
        }
        let scope = Scope { table, catalog, vocabulary: self.vocabulary.as_deref(), depth: 0 };
        let mut terms = Vec::new();
        for asked in &self.order {
            terms.extend(
                order_fields(&asked.column, scope)?
                    .into_iter()
                    .map(|field| (field, asked.descending)),
            );
        }

        let mut order: Vec<SortKey> = Vec::new();
        let ties = table.key.iter().map(|position| (Field::own(*position), false));
        for (field, descending) in terms.into_iter().chain(ties) {
            let total =
                table.key.iter().all(|at| order.iter().any(|k| k.field.as_own() == Some(*at)));
            if !total && order.iter().all(|key| key.field != field) {
                order.push(SortKey { field, descending });
            }
        }

        let place = self.after.as_ref().map(|token| token.decode(table, &order)).transpose()?;
        let is_skipped = place.as_ref().is_some_and(|place| place.offset == self.offset);
        Ok(Resolved {
            table: table.clone(),
            filter: node(&self.filter.0, true, scope)?,
            after: place.map(|place| place.values),
            order,
            select: self.select.as_deref().map(|names| selection(names, scope)).transpose()?,
            limit: self.limit,
            offset: if is_skipped { 0 } else { self.offset },
            for_update: self.for_update,
        })
    }
}

/// What to sort by, for one column of an order.
fn order_fields(text: &str, scope: Scope<'_>) -> Result<Vec<Field>> {
    let Named { field, steps } = scope.named(text)?;
    if let Some(hop) = field.path.iter().find(|hop| hop.many) {
        return Err(Error::invalid(format!("cannot order by {text}: {} is many rows", hop.name)));
    }

    let column = field.source(scope.table);
    if !steps.is_empty() {
        let inside = Inside { field: field.clone(), column, steps: &steps };
        return Ok(JsonKind::SCALARS.map(|kind| inside.of_kind(kind)).into());
    }
    if !column.has_order() {
        return Err(unfaithful(column, "ordered"));
    }
    Ok(vec![Field { lens: Lens::ranks(column), ..field }])
}

pub(crate) fn resolve_filter(filter: &Filter, table: &Table, catalog: &Catalog) -> Result<Expr> {
    node(&filter.0, true, Scope { table, catalog, vocabulary: None, depth: 0 })
}

/// The condition that `filter` is `wanted`: true or false, never unknown.
fn node(filter: &Node, wanted: bool, scope: Scope<'_>) -> Result<Expr> {
    match filter {
        Node::Not(inner) => node(inner, !wanted, scope),
        Node::And(parts) | Node::Or(parts) => {
            let all = matches!(filter, Node::And(_)) == wanted;
            let parts = parts.iter().map(|part| node(part, wanted, scope));
            parts.collect::<Result<Vec<_>>>().map(if all { Expr::all } else { Expr::any })
        }
        Node::Exists(names, inner) => {
            let hops = scope.hops(names)?;
            let inner = node(inner, true, scope.beyond(&hops))?;
            Ok(exists(hops, inner, wanted))
        }
        Node::Compare(names, operator, input) => {
            let unbound = || format!("no value is bound to the `?` of {}", names.join("."));
            let input = input.as_ref().ok_or_else(|| Error::invalid(unbound()))?;
            let Named { mut field, steps } = scope.path(names)?;
            let column = field.source(scope.table).clone();
            // Across a to-many join, a comparison asks whether any of the rows passes it.
            let through = field.path.iter().rposition(|hop| hop.many).map_or(0, |last| last + 1);
            let hops: Vec<_> = field.path.drain(..through).collect();
            let passes = wanted || !hops.is_empty();
            let inner = match steps.as_slice() {
                [] => compare(field, &column, *operator, input, passes)?,
                steps => {
                    Inside { field, column: &column, steps }.compare(*operator, input, passes)?
                }
            };
            Ok(exists(hops, inner, wanted))
        }
    }
}

fn exists(hops: Vec<Hop>, inner: Expr, wanted: bool) -> Expr {
    let wrap = |inner: Expr, (index, hop)| Expr::Exists(hop, inner.into(), wanted || index > 0);
    hops.into_iter().enumerate().rev().fold(inner, wrap)
}
