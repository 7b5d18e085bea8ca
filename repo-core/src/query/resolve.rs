//! Ties a query to a catalog: looks up names, converts values, and refuses what cannot be done.

use std::collections::BTreeSet;

use super::comparison::unfaithful;
use super::condition::Condition;
use super::expr::{Comparison, Expr, Field, Hop, Test};
use super::json::Inside;
use super::lens::{JsonKind, Lens};
use super::projection::{Projection, selection};
use super::scope::{Named, Scope};
use super::{Order, PageToken, Query};
use crate::{Catalog, Error, Filter, Input, Result, Table, Value};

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
        let window = Window { limit: self.limit, offset: self.offset, after: self.after.as_ref() };
        let resolved = Outline::new(self, catalog)?.bind(&self.filter, &[], window)?;
        Ok(Resolved { for_update: self.for_update, ..resolved })
    }
}

/// Which stretch of a query's rows is wanted.
#[derive(Clone, Copy, Default)]
pub struct Window<'a> {
    /// The most rows to return.
    pub limit: Option<u64>,
    /// How many rows to pass over first.
    pub offset: u64,
    /// Where an earlier page ended.
    pub after: Option<&'a PageToken>,
}

/// All of a query that depends only on its names.
pub(super) struct Outline {
    pub(super) table: Table,
    pub(super) condition: Condition,
    pub(super) order: Vec<SortKey>,
    pub(super) select: Option<Vec<Field>>,
}

impl Outline {
    pub(super) fn new(query: &Query, catalog: &Catalog) -> Result<Self> {
        let table = catalog.table(&query.table)?;
        let scope = Scope { table, catalog, vocabulary: query.vocabulary.as_deref(), depth: 0 };
        let look_up = || -> Result<Self> {
            let mut order = total_order(&query.order, scope)?;
            order.iter_mut().for_each(|term| term.descending ^= query.is_reversed);
            Ok(Self {
                table: table.clone(),
                order,
                condition: Condition::new(&query.filter.0, true, scope)?,
                select: query.select.as_deref().map(|names| selection(names, scope)).transpose()?,
            })
        };
        look_up().map_err(|error| error.in_table(&table.name))
    }

    /// The query, with the values of its own `filter` and then `parameters`.
    pub(super) fn bind(
        &self,
        filter: &Filter,
        parameters: &[Input],
        window: Window<'_>,
    ) -> Result<Resolved> {
        let Self { table, order, .. } = self;
        let bind = || -> Result<Resolved> {
            let place = window.after.map(|token| token.decode(table, order)).transpose()?;
            let is_skipped = place.as_ref().is_some_and(|place| place.offset == window.offset);
            Ok(Resolved {
                table: table.clone(),
                filter: self.condition.bind(&mut filter.values(parameters)?.iter())?,
                order: order.clone(),
                after: place.map(|place| place.values),
                select: self.select.clone(),
                limit: window.limit,
                offset: if is_skipped { 0 } else { window.offset },
                for_update: false,
            })
        };
        bind().map_err(|error| error.in_table(&table.name))
    }
}

/// The terms that are `asked` for, and as much of the primary key as it takes to break all ties.
fn total_order(asked: &[Order], scope: Scope<'_>) -> Result<Vec<SortKey>> {
    if asked.len() > MAX_ORDER {
        return Err(Error::invalid(format!("an order may have at most {MAX_ORDER} columns")));
    }
    let mut terms = Vec::new();
    for Order { column, descending } in asked {
        terms.extend(order_fields(column, scope)?.into_iter().map(|field| (field, *descending)));
    }

    let key = &scope.table.key;
    let mut order: Vec<SortKey> = Vec::new();
    let ties = key.iter().flat_map(|position| {
        // Two spellings of one time are two keys, so that is not enough to break a tie.
        let field = Field::own(*position);
        as_time(&field, scope).into_iter().chain([field]).map(|field| (field, false))
    });
    for (field, descending) in terms.into_iter().chain(ties) {
        let total = key.iter().all(|at| order.iter().any(|k| k.field.as_own() == Some(*at)));
        if !total && order.iter().all(|key| key.field != field) {
            order.push(SortKey { field, descending });
        }
    }
    Ok(order)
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
    if let Some(time) = as_time(&field, scope) {
        return Ok(vec![time]);
    }
    if !column.has_order() {
        return Err(unfaithful(column, "ordered"));
    }
    Ok(vec![Field { lens: Lens::ranks(column), ..field }])
}

fn as_time(field: &Field, scope: Scope<'_>) -> Option<Field> {
    let lens = || Some(Lens::times(field.source(scope.table)));
    scope.is_time(field).then(|| Field { lens: lens(), ..field.clone() })
}

pub(crate) fn resolve_filter(filter: &Filter, table: &Table, catalog: &Catalog) -> Result<Expr> {
    let scope = Scope { table, catalog, vocabulary: None, depth: 0 };
    Condition::new(&filter.0, true, scope)?.bind(&mut filter.values(&[])?.iter())
}
