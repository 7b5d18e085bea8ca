//! Filters with their columns looked up, and what they mean for a row.
//!
//! Negation is pushed down to the tests when a filter is resolved. With no `NOT` above it, SQL's
//! "unknown" acts as false, so two-valued evaluation gives the rows of three-valued logic.

use std::cmp::Ordering;
use std::fmt::Write as _;
use std::sync::Arc;

use super::lens::Lens;
use super::pattern::Pattern;
use crate::{Column, ErrorKind, Members, Result, Row, Table, Value};

/// One step along a join.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Hop {
    /// The join's name.
    pub name: String,
    /// The table it leads to.
    pub target: Table,
    /// Pairs of a column's position here and there.
    pub columns: Vec<(usize, usize)>,
    /// Whether it can lead to more than one row.
    pub many: bool,
}

impl Hop {
    /// The same join walked backwards, to `source`.
    pub fn reversed(&self, source: &Table) -> Self {
        let columns = self.columns.iter().map(|(here, there)| (*there, *here)).collect();
        Self { name: self.name.clone(), target: source.clone(), columns, many: true }
    }

    /// The condition on the target's rows that they are related to `row`.
    pub fn condition(&self, row: &Row) -> Expr {
        let pairs = self.columns.iter().map(|(here, there)| (*there, &row.values()[*here]));
        Expr::equal(&self.target, pairs)
    }
}

/// A column of a row, or of the row that some to-one joins lead to. It is null if there is none.
#[derive(Clone, Debug, PartialEq)]
pub struct Field {
    /// The joins to follow.
    pub path: Vec<Hop>,
    /// The column's position in the last table.
    pub position: usize,
    /// What is derived from the column's value, unless that itself is meant.
    pub lens: Option<Arc<Lens>>,
}

impl Field {
    /// A column of the row itself.
    pub fn own(position: usize) -> Self {
        Self { path: Vec::new(), position, lens: None }
    }

    /// The position, if this is a column of the row itself, as it is.
    pub fn as_own(&self) -> Option<usize> {
        (self.path.is_empty() && self.lens.is_none()).then_some(self.position)
    }

    /// The first join, and the field as seen from where that leads.
    pub fn split_first(&self) -> Option<(&Hop, Self)> {
        let (hop, rest) = self.path.split_first()?;
        Some((hop, Self { path: rest.to_vec(), position: self.position, lens: self.lens.clone() }))
    }

    /// The positions of the row's own columns that it is found by.
    pub fn starts(&self) -> Vec<usize> {
        match self.path.first() {
            Some(hop) => hop.columns.iter().map(|(here, _)| *here).collect(),
            None => vec![self.position],
        }
    }

    /// The column that is read, starting from `table`.
    pub fn source<'a>(&'a self, table: &'a Table) -> &'a Column {
        &self.path.last().map_or(table, |hop| &hop.target).columns[self.position]
    }

    /// The column that describes its values.
    pub fn column<'a>(&'a self, table: &'a Table) -> &'a Column {
        self.lens.as_ref().map_or_else(|| self.source(table), |lens| &lens.column)
    }

    /// Calls `read` with what it makes of `source`, a value of the column that is read.
    pub(super) fn derive<T>(&self, source: &Value, read: impl FnOnce(&Value) -> T) -> Result<T> {
        match &self.lens {
            None => Ok(read(source)),
            Some(lens) => Ok(read(&*lens.read(source)?)),
        }
    }

    /// The path as it is written.
    pub fn describe(&self, table: &Table) -> String {
        let hops = self.path.iter().map(|hop| format!("{}.", hop.name));
        hops.chain([self.column(table).name.clone()]).collect()
    }

    /// Calls `read` with the value for `row`.
    pub fn with<T>(
        &self,
        row: &Row,
        related: &dyn Related,
        read: impl FnOnce(&Value) -> T,
    ) -> Result<T> {
        let mut reached = None;
        for hop in &self.path {
            reached = related.find(reached.as_ref().unwrap_or(row), hop, &Expr::Const(true))?;
            if reached.is_none() {
                return Ok(read(&Value::Null));
            }
        }
        self.derive(&reached.as_ref().unwrap_or(row).values()[self.position], read)
    }
}

/// A comparison by [`Value::compare`], whatever the column's collation.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Comparison {
    /// `<`.
    Lt,
    /// `<=`.
    Le,
    /// `=`.
    Same,
    /// `>=`.
    Ge,
    /// `>`.
    Gt,
}

impl Comparison {
    /// The operator in SQL and in filters.
    pub fn symbol(self) -> &'static str {
        match self {
            Self::Lt => "<",
            Self::Le => "<=",
            Self::Same => "=",
            Self::Ge => ">=",
            Self::Gt => ">",
        }
    }

    pub(super) fn holds(self, order: Ordering) -> bool {
        match self {
            Self::Lt => order.is_lt(),
            Self::Le => order.is_le(),
            Self::Same => order.is_eq(),
            Self::Ge => order.is_ge(),
            Self::Gt => order.is_gt(),
        }
    }
}

/// A test of one value. Null fails all but the first.
#[derive(Clone, Debug, PartialEq)]
pub enum Test {
    /// Is null, or with `false` is not.
    Null(bool),
    /// Equals one of the values, or with `negated` none, under the column's collation.
    In {
        /// The values as given.
        values: Vec<Value>,
        /// What a row's folded value is sought among: sorted, and each once.
        folded: Vec<Value>,
        /// Whether the test is `NOT IN`.
        negated: bool,
    },
    /// Compares with a value.
    Compare(Comparison, Value),
    /// Is text that begins with a prefix, or with `false` is not.
    StartsWith(String, bool),
    /// Matches a pattern, or with `false` does not.
    Like(Pattern, bool),
    /// Is a collection with this among its members, or with `false` without.
    Contains(Members, Value, bool),
}

impl Test {
    /// The test that `column` equals one of `values`, none of which is null.
    pub fn one_of(column: &Column, values: Vec<Value>, negated: bool) -> Self {
        let mut folded: Vec<_> =
            values.iter().map(|v| column.collation.fold(v).into_owned()).collect();
        folded.sort_by(Value::compare);
        folded.dedup_by(|a, b| a.compare(b).is_eq());
        Self::In { values, folded, negated }
    }

    fn holds(&self, column: &Column, value: &Value) -> bool {
        match self {
            Self::Null(wanted) => value.is_null() == *wanted,
            _ if value.is_null() => false,
            Self::In { folded, negated, .. } => {
                let value = column.collation.fold(value);
                folded.binary_search_by(|listed| listed.compare(&value)).is_ok() != *negated
            }
            Self::Compare(comparison, bound) => comparison.holds(value.compare(bound)),
            Self::Contains(members, member, wanted) => {
                members.of(value, &column.ty).any(|held| held.compare(member).is_eq()) == *wanted
            }
            Self::Like(pattern, wanted) => pattern.matches(value) == *wanted,
            Self::StartsWith(prefix, wanted) => {
                value.as_str().is_some_and(|text| text.starts_with(prefix)) == *wanted
            }
        }
    }
}

/// Follows joins for an [`Expr`].
pub trait Related {
    /// Some row that `hop` leads to from `row`, and that passes `filter`.
    fn find(&self, row: &Row, hop: &Hop, filter: &Expr) -> Result<Option<Row>>;
}

struct Unrelated;

impl Related for Unrelated {
    fn find(&self, _: &Row, _: &Hop, _: &Expr) -> Result<Option<Row>> {
        Ok(None)
    }
}

/// A resolved filter.
#[derive(Clone, Debug, PartialEq)]
pub enum Expr {
    /// Passes every row, or none.
    Const(bool),
    /// Tests one field.
    Test(Field, Test),
    /// Passes if some related row passes, or with `false` if none does.
    Exists(Hop, Box<Expr>, bool),
    /// Passes if all do.
    And(Vec<Expr>),
    /// Passes if any does.
    Or(Vec<Expr>),
}

impl Expr {
    /// The conjunction of `parts`, flattened.
    pub fn all(parts: impl IntoIterator<Item = Self>) -> Self {
        Self::combine(parts, true)
    }

    /// The disjunction of `parts`, flattened.
    pub fn any(parts: impl IntoIterator<Item = Self>) -> Self {
        Self::combine(parts, false)
    }

    fn combine(parts: impl IntoIterator<Item = Self>, all: bool) -> Self {
        let mut flat = Vec::new();
        for part in parts {
            match part {
                Self::Const(value) if value == all => {}
                Self::Const(value) => return Self::Const(value),
                Self::And(inner) if all => flat.extend(inner),
                Self::Or(inner) if !all => flat.extend(inner),
                part => flat.push(part),
            }
        }
        match flat.len() {
            0 => Self::Const(all),
            1 => flat.remove(0),
            _ if all => Self::And(flat),
            _ => Self::Or(flat),
        }
    }

    /// The condition that each column of `table` equals its value. Null equals nothing, and
    /// neither does a value that the column could not hold.
    pub fn equal<'a>(table: &Table, pairs: impl IntoIterator<Item = (usize, &'a Value)>) -> Self {
        Self::all(pairs.into_iter().map(|(position, value)| {
            let column = &table.columns[position];
            match column.ty.coerce(value.clone()) {
                Ok(Value::Null) | Err(_) => Self::Const(false),
                Ok(value) => {
                    Self::Test(Field::own(position), Test::one_of(column, vec![value], false))
                }
            }
        }))
    }

    /// The parts that must all pass.
    pub fn conjuncts(&self) -> &[Self] {
        match self {
            Self::Const(true) => &[],
            Self::And(parts) => parts,
            _ => std::slice::from_ref(self),
        }
    }

    /// The most tests that it makes of one row, or of one related row.
    pub fn terms(&self) -> usize {
        match self {
            Self::Const(_) => 0,
            Self::Test(..) => 1,
            Self::Exists(_, inner, _) => 1 + inner.terms(),
            Self::And(parts) | Self::Or(parts) => parts.iter().map(Self::terms).sum(),
        }
    }

    /// Calls `visit` with each join that the filter follows.
    pub fn visit_hops(&self, visit: &mut impl FnMut(&Hop)) {
        match self {
            Self::Const(_) => {}
            Self::Test(field, _) => field.path.iter().for_each(visit),
            Self::Exists(hop, inner, _) => {
                visit(hop);
                inner.visit_hops(visit);
            }
            Self::And(parts) | Self::Or(parts) => parts.iter().for_each(|p| p.visit_hops(visit)),
        }
    }

    /// Whether `row` passes.
    pub fn matches(&self, row: &Row, related: &dyn Related) -> Result<bool> {
        match self {
            Self::Const(value) => Ok(*value),
            Self::Test(field, test) => {
                field.with(row, related, |value| test.holds(field.column(row.table()), value))
            }
            Self::Exists(hop, inner, wanted) => {
                Ok(related.find(row, hop, inner)?.is_some() == *wanted)
            }
            Self::And(parts) | Self::Or(parts) => {
                self.decide(parts, |part| part.matches(row, related))
            }
        }
    }

    /// Whether a row of `table` with these `values` passes. The filter must follow no join.
    pub fn matches_values(&self, table: &Table, values: &[Value]) -> Result<bool> {
        match self {
            Self::Const(value) => Ok(*value),
            Self::Test(field, test) if field.path.is_empty() => field
                .derive(&values[field.position], |value| test.holds(field.column(table), value)),
            Self::And(parts) | Self::Or(parts) => {
                self.decide(parts, |part| part.matches_values(table, values))
            }
            Self::Test(..) | Self::Exists(..) => {
                Err(ErrorKind::Internal.because("a join was followed from values alone"))
            }
        }
    }

    /// Tests the `parts` of this conjunction or disjunction until one decides it.
    fn decide(&self, parts: &[Self], passes: impl Fn(&Self) -> Result<bool>) -> Result<bool> {
        let decisive = matches!(self, Self::Or(_));
        for part in parts {
            if passes(part)? == decisive {
                return Ok(decisive);
            }
        }
        Ok(!decisive)
    }

    /// Whether `row` passes a filter that follows no join.
    pub fn matches_alone(&self, row: &Row) -> bool {
        matches!(self.matches(row, &Unrelated), Ok(true))
    }

    /// The filter as text, with `?` for values.
    pub fn describe(&self, table: &Table) -> String {
        let not = |holds: bool| if holds { "" } else { "!" };
        let list = |parts: &[Self], separator| {
            let part = |part: &Self| match part {
                Self::Or(_) => format!("({})", part.describe(table)),
                _ => part.describe(table),
            };
            parts.iter().map(part).collect::<Vec<_>>().join(separator)
        };
        match self {
            Self::Const(value) => value.to_string(),
            Self::Test(field, test) => {
                let mut text = field.describe(table);
                // Writing to a string cannot fail.
                let _ = match test {
                    Test::Null(wanted) => write!(text, " {}= null", not(*wanted)),
                    Test::In { values, negated, .. } if values.len() == 1 => {
                        write!(text, " {}= ?", not(!negated))
                    }
                    Test::In { negated, .. } => write!(text, " {}in ?", not(!negated)),
                    Test::Compare(comparison, _) => write!(text, " {} ?", comparison.symbol()),
                    Test::Contains(Members::Keys, _, wanted) => {
                        write!(text, " {}has_key ?", not(*wanted))
                    }
                    Test::Contains(_, _, wanted) => write!(text, " {}contains ?", not(*wanted)),
                    Test::Like(pattern, wanted) if pattern.follows_column() => {
                        write!(text, " {}like ?", not(*wanted))
                    }
                    Test::Like(_, wanted) => write!(text, " {}ilike ?", not(*wanted)),
                    Test::StartsWith(_, wanted) => write!(text, " {}starts_with ?", not(*wanted)),
                };
                text
            }
            Self::Exists(hop, inner, wanted) => {
                format!("{}{}({})", not(*wanted), hop.name, inner.describe(&hop.target))
            }
            Self::And(parts) => list(parts, " & "),
            Self::Or(parts) => list(parts, " | "),
        }
    }
}
