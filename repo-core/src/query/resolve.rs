//! Ties a query to a catalog: looks up names, converts values, and refuses what cannot be done.

use std::collections::BTreeSet;

use super::expr::{Comparison, Expr, Field, Hop, Test};
use super::pattern::Pattern;
use super::{Query, Vocabulary};
use crate::filter::{Node, Operator, parse_path};
use crate::{
    Affinity, Catalog, Column, Error, ErrorKind, Filter, Input, Members, Result, Table, Type, Value,
};

const MAX_JOINS: usize = 8;
const MAX_LIST: usize = 10_000;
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
    /// The positions of the columns to return; all, if none.
    pub select: Option<Vec<usize>>,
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
        self.order.iter().flat_map(|key| &key.field.path).for_each(visit);
        names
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
        let mut order: Vec<SortKey> = Vec::new();
        let asked = self.order.iter().map(|o| Ok((order_field(&o.column, scope)?, o.descending)));
        let ties = table.key.iter().map(|position| Ok::<_, Error>((Field::own(*position), false)));
        for term in asked.chain(ties) {
            let (field, descending) = term?;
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
            select: self.select.as_deref().map(|names| selection(names, table)).transpose()?,
            limit: self.limit,
            offset: if is_skipped { 0 } else { self.offset },
            for_update: self.for_update,
        })
    }
}

fn selection(names: &[String], table: &Table) -> Result<Vec<usize>> {
    let mut positions = Vec::new();
    for name in names {
        let position = table.position(name).or_else(|error| match parse_path(name).as_deref() {
            Ok([unquoted]) => table.position(unquoted),
            _ => Err(error),
        })?;
        if !positions.contains(&position) {
            positions.push(position);
        }
    }
    if positions.is_empty() {
        return Err(Error::invalid("select needs at least one column"));
    }
    Ok(positions)
}

fn order_field(text: &str, scope: Scope<'_>) -> Result<Field> {
    let field = match scope.position(text) {
        Ok(position) => Field::own(position),
        Err(error) => {
            let names = parse_path(text).map_err(|_| error)?;
            field(&names, scope)?
        }
    };
    if let Some(hop) = field.path.iter().find(|hop| hop.many) {
        return Err(Error::invalid(format!("cannot order by {text}: {} is many rows", hop.name)));
    }
    let column = field.column(scope.table);
    if !column.ty.has_order() {
        return Err(unfaithful(column, "ordered"));
    }
    Ok(field)
}

pub(crate) fn resolve_filter(filter: &Filter, table: &Table, catalog: &Catalog) -> Result<Expr> {
    node(&filter.0, true, Scope { table, catalog, vocabulary: None, depth: 0 })
}

#[derive(Clone, Copy)]
struct Scope<'a> {
    table: &'a Table,
    catalog: &'a Catalog,
    vocabulary: Option<&'a Vocabulary>,
    /// How many joins led here.
    depth: usize,
}

impl<'a> Scope<'a> {
    fn position(self, name: &str) -> Result<usize> {
        let known =
            |words: &'a Vocabulary| words.columns.get(&(self.table.name.clone(), name.into()));
        self.table.position(self.vocabulary.and_then(known).map_or(name, String::as_str))
    }

    fn hop(self, from: &Table, name: &str) -> Result<Hop> {
        match self.vocabulary.and_then(|words| words.joins.get(&(from.name.clone(), name.into()))) {
            Some(join) => self.catalog.resolve(from, join),
            None => self.catalog.hop(from, name),
        }
    }

    fn hops(self, names: &[String]) -> Result<Vec<Hop>> {
        if self.depth + names.len() > MAX_JOINS {
            return Err(Error::invalid(format!("a chain may have at most {MAX_JOINS} joins")));
        }
        let mut hops: Vec<Hop> = Vec::new();
        for name in names {
            hops.push(self.hop(hops.last().map_or(self.table, |hop| &hop.target), name)?);
        }
        Ok(hops)
    }

    fn beyond(self, hops: &'a [Hop]) -> Self {
        let table = hops.last().map_or(self.table, |hop| &hop.target);
        Self { table, depth: self.depth + hops.len(), ..self }
    }
}

fn field(names: &[String], scope: Scope<'_>) -> Result<Field> {
    let (name, joins) = names.split_last().ok_or_else(|| Error::invalid("a path is empty"))?;
    let path = scope.hops(joins)?;
    let position = scope.beyond(&path).position(name)?;
    Ok(Field { path, position })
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
            let mut field = field(names, scope)?;
            let column = field.column(scope.table).clone();
            // Across a to-many join, a comparison asks whether any of the rows passes it.
            let through = field.path.iter().rposition(|hop| hop.many).map_or(0, |last| last + 1);
            let hops: Vec<_> = field.path.drain(..through).collect();
            let test = test(&column, *operator, input, wanted || !hops.is_empty())?;
            let inner = match test {
                Ok(test) => Expr::Test(field, test),
                Err(constant) => Expr::Const(constant),
            };
            Ok(exists(hops, inner, wanted))
        }
    }
}

fn exists(hops: Vec<Hop>, inner: Expr, wanted: bool) -> Expr {
    let wrap = |inner: Expr, (index, hop)| Expr::Exists(hop, inner.into(), wanted || index > 0);
    hops.into_iter().enumerate().rev().fold(inner, wrap)
}

/// The test that a comparison is `wanted`, or its outcome if that is the same for all values.
fn test(
    column: &Column,
    operator: Operator,
    input: &Input,
    wanted: bool,
) -> Result<Result<Test, bool>> {
    let equality = |values: Vec<Value>, wanted: bool| match column.ty.has_equality() {
        true => Ok(Ok(Test::one_of(column, values, !wanted))),
        false => Err(unfaithful(column, "compared, except with null")),
    };
    let range = |comparison, opposite| match column.parse(input) {
        _ if !column.ty.has_order() => Err(unfaithful(column, "ordered")),
        Ok(Value::Null) => Ok(Err(false)),
        value => Ok(Ok(Test::Compare(if wanted { comparison } else { opposite }, value?))),
    };
    match operator {
        Operator::Eq | Operator::Ne => {
            let wanted = wanted == (operator == Operator::Eq);
            match column.parse(input)? {
                Value::Null => Ok(Ok(Test::Null(wanted))),
                value => equality(vec![value], wanted),
            }
        }
        Operator::Refers => Ok(match column.parse(input) {
            Ok(Value::Null) | Err(_) => Err(false),
            Ok(value) => Ok(Test::one_of(column, vec![value], !wanted)),
        }),
        Operator::In => {
            let mut values = input.to_list(&column.ty).map_err(|error| column.blame(error))?;
            let listed = values.len();
            if listed > MAX_LIST {
                return Err(
                    ErrorKind::TooLarge.because(format!("`in` takes at most {MAX_LIST} values"))
                );
            }
            values.retain(|value| !value.is_null());
            match (values.len(), wanted) {
                (count, false) if count < listed => Ok(Err(false)),
                (0, _) => Ok(Err(!wanted)),
                _ => equality(values, wanted),
            }
        }
        Operator::StartsWith if !matches!(column.ty, Type::Text | Type::Dynamic(_)) => {
            Err(unfaithful(column, "tested with starts_with"))
        }
        Operator::StartsWith => match input.to_value(&Type::Text).map_err(|e| column.blame(e))? {
            Value::Text(prefix) => Ok(Ok(Test::StartsWith(prefix, wanted))),
            _ => Ok(Err(false)),
        },
        Operator::Like | Operator::Ilike if !holds_text(column) => {
            Err(unfaithful(column, "matched with like or ilike"))
        }
        Operator::Like | Operator::Ilike => {
            match input.to_value(&Type::Text).map_err(|e| column.blame(e))? {
                Value::Text(text) => {
                    let pattern = Pattern::new(&text, column, operator == Operator::Ilike);
                    Ok(Ok(Test::Like(pattern.map_err(|error| column.blame(error))?, wanted)))
                }
                _ => Ok(Err(false)),
            }
        }
        Operator::Contains | Operator::HasKey => {
            let members =
                if operator == Operator::HasKey { Members::Keys } else { Members::Values };
            let ty = column.ty.member(members).filter(|ty| ty.has_equality());
            let ty = ty.ok_or_else(|| unfaithful(column, "searched for such a member"))?;
            Ok(match input.to_value(ty).map_err(|error| column.blame(error))? {
                Value::Null => Err(false),
                member => Ok(Test::Contains(members, member, wanted)),
            })
        }
        Operator::Lt => range(Comparison::Lt, Comparison::Ge),
        Operator::Le => range(Comparison::Le, Comparison::Gt),
        Operator::Gt => range(Comparison::Gt, Comparison::Le),
        Operator::Ge => range(Comparison::Ge, Comparison::Lt),
    }
}

/// SQLite keeps dates and JSON as text in columns that it takes for numeric.
fn holds_text(column: &Column) -> bool {
    matches!(
        column.ty,
        Type::Text | Type::Dynamic(Affinity::Text | Affinity::Numeric | Affinity::None)
    )
}

fn unfaithful(column: &Column, what: &str) -> Error {
    column.blame(Error::invalid(format!("its type, {}, cannot be {what}", column.declared)))
}
