//! An aggregate with its names looked up.

use std::borrow::Cow;
use std::sync::Arc;

use super::Aggregate;
use crate::backend::{Field, Lens, Ranking, Resolved};
use crate::error::unknown;
use crate::query::comparison::{collate, unfaithful};
use crate::value::json_path::scalar;
use crate::{Affinity, Column, Error, Query, Result, Row, Table, Type, Value};

/// The most columns of a result.
const MAX_COLUMNS: usize = 100;

/// A column that is grouped by, or that a function reads.
#[derive(Clone)]
pub(super) struct Argument {
    /// Its place in the rows that are read.
    position: usize,
    pub(super) column: Column,
    ranks: Option<Arc<Lens>>,
    is_inside_json: bool,
}

impl Argument {
    pub(super) fn of<'a>(&self, row: &'a Row) -> &'a Value {
        row.values().get(self.position).unwrap_or(&Value::Null)
    }

    /// What stands for `value` when it is compared or added.
    pub(super) fn measure<'a>(&self, value: &'a Value) -> Result<Cow<'a, Value>> {
        match (&self.ranks, value) {
            (Some(ranks), _) => ranks.read(value),
            (None, Value::Json(text)) => match scalar(text) {
                // Booleans sort after strings, as bytes do.
                Some(Value::Bool(truth)) => Ok(Cow::Owned(Value::Bytes(vec![truth.into()]))),
                Some(scalar) => Ok(Cow::Owned(scalar)),
                None => Err(self.refusal(value, "no scalar")),
            },
            (None, _) => Ok(Cow::Borrowed(value)),
        }
    }

    pub(super) fn refusal(&self, value: &Value, what: &str) -> Error {
        self.column
            .blame(Error::invalid(format!("it holds `{:.60}`, which is {what}", value.to_string())))
    }

    fn has_order(&self) -> bool {
        self.is_inside_json || self.column.has_order()
    }

    /// Itself, if any values that it may hold have a least and a greatest.
    fn for_extremes(self) -> Result<Self> {
        if !self.has_order() {
            return Err(unfaithful(&self.column, "ordered"));
        }
        if let Some(Ranking::SortedLabels(labels)) = &self.column.ranking {
            let mut labels = Vec::from_iter(labels.iter().map(|label| Value::from(label.as_str())));
            labels.sort_by_cached_key(|label| self.column.collation.fold(label).to_string());
            for pair in labels.windows(2) {
                collate(&self.column, &pair[0], &pair[1])?;
            }
        }
        Ok(self)
    }

    /// The type of its sum, or of its mean.
    fn total_type(&self, is_mean: bool) -> Result<Type> {
        Ok(match self.column.ty {
            _ if self.is_inside_json => Type::Decimal,
            Type::Int if !is_mean => Type::Int,
            Type::Int | Type::Decimal => Type::Decimal,
            Type::Float32 | Type::Float64 => Type::Float64,
            Type::Dynamic(Affinity::Numeric | Affinity::Real | Affinity::None) => {
                Type::Dynamic(Affinity::Numeric)
            }
            _ => return Err(unfaithful(&self.column, "added up")),
        })
    }
}

/// One column of the result.
#[derive(Clone)]
pub(super) enum Function {
    /// The column is grouped by, so its values are all equal, if not all spelled alike.
    Group(Argument),
    CountRows,
    Count(Argument),
    Sum(Argument),
    Mean(Argument),
    Min(Argument),
    Max(Argument),
}

/// An aggregate that is ready for its rows.
#[derive(Clone)]
pub struct Grouping {
    query: Query,
    /// Those of the groups come first.
    pub(super) functions: Vec<Function>,
    pub(super) result: Table,
    /// The position of each column to sort by, and whether its largest comes first.
    pub(super) order: Vec<(usize, bool)>,
    pub(super) limit: Option<u64>,
    pub(super) offset: u64,
}

impl Grouping {
    /// Looks up the names of `aggregate` by way of `resolve`.
    pub fn new(
        aggregate: &Aggregate,
        resolve: impl Fn(&Query) -> Result<Resolved>,
    ) -> Result<Self> {
        let table = resolve(&aggregate.query)?.table;
        let mut arguments = Arguments {
            query: &aggregate.query,
            resolve: &resolve,
            names: Vec::new(),
            fields: Vec::new(),
        };
        let (functions, columns) =
            outputs(aggregate, &mut arguments).map_err(|error| error.in_table(&table.name))?;
        let result = Table::of_results(&table.name, columns, Vec::new());

        let asked = aggregate
            .order
            .iter()
            .map(|term| Ok((result.position(&term.column)?, term.descending)));
        let order = asked
            .chain((0..aggregate.group.len()).map(|at| Ok((at, false))))
            .collect::<Result<Vec<_>>>()?;
        if order.len() > 2 * MAX_COLUMNS {
            return Err(Error::invalid("the order repeats its columns"));
        }

        // A query selects one column at least.
        let mut names = arguments.names;
        names.extend(
            table
                .key_columns()
                .take(usize::from(names.is_empty()))
                .map(|column| column.name.clone()),
        );
        Ok(Self {
            query: aggregate.query.select(names),
            functions,
            result,
            order,
            limit: aggregate.limit,
            offset: aggregate.offset,
        })
    }

    /// The query for the rows that it needs.
    pub fn query(&self) -> &Query {
        &self.query
    }
}

fn outputs(
    aggregate: &Aggregate,
    arguments: &mut Arguments<'_>,
) -> Result<(Vec<Function>, Vec<Column>)> {
    if !(1..=MAX_COLUMNS).contains(&(aggregate.group.len() + aggregate.values.len())) {
        return Err(Error::invalid(format!(
            "an aggregate needs from 1 to {MAX_COLUMNS} values and columns to group by"
        )));
    }

    let mut outputs = Vec::new();
    for name in &aggregate.group {
        let argument = arguments.find(name)?;
        if !argument.has_order() && !argument.column.ty.has_equality() {
            return Err(unfaithful(&argument.column, "grouped by"));
        }
        outputs.push((Function::Group(argument.clone()), argument.column));
    }
    for (name, text) in &aggregate.values {
        let (function, ty) = function(text, arguments)
            .map_err(|error| error.context(format_args!("value {name}")))?;
        outputs.push((function, Column::new(name, ty).nullable()));
    }

    for (at, (_, column)) in outputs.iter().enumerate() {
        if outputs[..at].iter().any(|(_, earlier)| earlier.name == column.name) {
            return Err(Error::invalid(format!(
                "two columns of the result are named {:?}",
                column.name
            )));
        }
    }
    Ok(outputs.into_iter().unzip())
}

/// Reads text such as `max(stock)`.
fn function(text: &str, arguments: &mut Arguments<'_>) -> Result<(Function, Type)> {
    const NAMES: [&str; 5] = ["count", "sum", "min", "max", "avg"];
    let call = text.trim().strip_suffix(')').and_then(|call| call.split_once('('));
    let (name, column) = call.map_or((text, ""), |(name, column)| (name, column.trim()));
    let name = name.trim().to_ascii_lowercase();

    match (name.as_str(), column) {
        (name, _) if !NAMES.contains(&name) => {
            return Err(Error::invalid(unknown("function", name, NAMES)));
        }
        ("count", "" | "*") => return Ok((Function::CountRows, Type::Int)),
        (_, "") => return Err(Error::invalid(format!("give a column, as in {name}(price)"))),
        _ => {}
    }
    let argument = arguments.find(column).map_err(|error| {
        match column.to_ascii_lowercase().starts_with("distinct ") {
            true => Error::invalid("`distinct` cannot be computed; group by the column instead"),
            false => error,
        }
    })?;

    let ty = argument.column.ty.clone();
    Ok(match name.as_str() {
        "count" => (Function::Count(argument), Type::Int),
        "sum" => (Function::Sum(argument.clone()), argument.total_type(false)?),
        "avg" => (Function::Mean(argument.clone()), argument.total_type(true)?),
        "min" => (Function::Min(argument.for_extremes()?), ty),
        _ => (Function::Max(argument.for_extremes()?), ty),
    })
}

/// The columns that are read so far, each once.
struct Arguments<'a> {
    query: &'a Query,
    resolve: &'a dyn Fn(&Query) -> Result<Resolved>,
    names: Vec<String>,
    fields: Vec<Field>,
}

impl Arguments<'_> {
    fn find(&mut self, name: &str) -> Result<Argument> {
        let bare =
            Query { vocabulary: self.query.vocabulary.clone(), ..Query::new(&self.query.table) };
        let Resolved { table, select, .. } = (self.resolve)(&bare.select([name]))?;
        let field =
            select.unwrap_or_default().pop().ok_or_else(|| Error::invalid("give a column"))?;

        let column =
            Column { name: field.describe(&table), nullable: true, ..field.column(&table).clone() };
        let is_inside_json = field.lens.is_some();
        let is_time = self.query.vocabulary.as_ref().is_some_and(|it| it.is_time(&table, &field));
        let ranks = match is_time && !is_inside_json {
            true => Some(Lens::times(&column)),
            false => Lens::ranks(&column),
        };
        let position = self.fields.iter().position(|known| *known == field).unwrap_or_else(|| {
            self.names.push(name.to_owned());
            self.fields.push(field);
            self.fields.len() - 1
        });
        Ok(Argument { position, ranks, column, is_inside_json })
    }
}
