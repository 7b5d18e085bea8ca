//! The columns that a query returns: its table's own, and those of the rows that it joins.

use super::Query;
use super::expr::{Field, Related};
use super::json::Inside;
use super::lens::JsonKind;
use super::scope::{Named, Scope};
use crate::{Column, Error, Reader, Result, Row, Table, Value};

/// PostgreSQL's limit for the fields of a record.
const MAX_COLUMNS: usize = 1664;

/// The fields that `names` stand for, each once.
pub(super) fn selection(names: &[String], scope: Scope<'_>) -> Result<Vec<Field>> {
    let mut fields = Vec::new();
    for name in names {
        let Named { field, steps } = match scope.table.position(name) {
            Ok(position) => Named { field: Field::own(position), steps: Vec::new() },
            Err(_) => scope.named(name)?,
        };
        if let Some(hop) = field.path.iter().find(|hop| hop.many) {
            return Err(Error::invalid(format!(
                "{name} is no single value: {} is many rows; expand it, or start from its table",
                hop.name
            )));
        }

        let field = match steps.as_slice() {
            [] => field,
            steps => Inside { field: field.clone(), column: field.source(scope.table), steps }
                .of_kind(JsonKind::Any),
        };
        if !fields.contains(&field) {
            fields.push(field);
        }
        if fields.len() > MAX_COLUMNS.max(scope.table.columns.len()) {
            return Err(Error::invalid(format!("select takes at most {MAX_COLUMNS} columns")));
        }
    }
    if fields.is_empty() {
        return Err(Error::invalid("select needs at least one column"));
    }
    Ok(fields)
}

/// Makes the rows that a query returns.
#[derive(Clone, Debug)]
pub struct Projection {
    source: Table,
    fields: Vec<Field>,
    returned: Table,
}

impl Projection {
    /// These `fields` of the rows of `source`. Each is named by its path.
    pub fn new(source: &Table, fields: Vec<Field>) -> Self {
        let column = |field: &Field| {
            let column = field.column(source);
            Column {
                name: field.describe(source),
                nullable: column.nullable || !field.path.is_empty(),
                ..column.clone()
            }
        };
        let find = |wanted: &usize| fields.iter().position(|field| field.as_own() == Some(*wanted));
        let key = source.key.iter().map(find).collect::<Option<_>>().unwrap_or_default();

        let returned = Table::of_results(&source.name, fields.iter().map(column).collect(), key);
        Self { source: source.clone(), fields, returned }
    }

    /// One for each column that is returned.
    pub fn fields(&self) -> &[Field] {
        &self.fields
    }

    /// The table that describes the rows.
    pub fn table(&self) -> &Table {
        &self.returned
    }

    /// The same, with whole JSON columns in place of paths into them.
    pub fn sources(&self) -> Self {
        let whole = |field: &Field| Field { lens: None, ..field.clone() };
        Self::new(&self.source, self.fields.iter().map(whole).collect())
    }

    /// The row for one of [`Projection::sources`].
    pub fn derive(&self, sources: &Row) -> Result<Row> {
        let values = self
            .fields
            .iter()
            .zip(sources.values())
            .map(|(field, source)| field.derive(source, Value::clone));
        Row::new(self.returned.clone(), values.collect::<Result<_>>()?)
    }

    /// The row for a `whole` one of the query's table.
    pub fn of(&self, whole: &Row, related: &dyn Related) -> Result<Row> {
        let mut values = Vec::with_capacity(self.fields.len());
        for field in &self.fields {
            values.push(field.with(whole, related, Value::clone)?);
        }
        Row::new(self.returned.clone(), values)
    }

    /// The same, with the joins followed by `reader`.
    pub async fn read(&self, whole: &Row, reader: &(impl Reader + ?Sized)) -> Result<Row> {
        Row::new(
            self.returned.clone(),
            read_fields(&self.fields, whole.as_row_of(&self.source)?, reader).await?,
        )
    }
}

/// The values of `fields` for `row`.
pub(super) async fn read_fields(
    fields: &[Field],
    row: Row,
    reader: &(impl Reader + ?Sized),
) -> Result<Vec<Value>> {
    let mut values = Vec::with_capacity(fields.len());
    for field in fields {
        let mut reached = Some(row.clone());
        for hop in &field.path {
            let Some(from) = reached else { break };
            let found = Query::related(&from, hop).limit(1).all(reader).await?.pop();
            reached = found.map(|found| found.as_row_of(&hop.target)).transpose()?;
        }
        values.push(reached.map_or(Ok(Value::Null), |row| {
            field.derive(&row.values()[field.position], Value::clone)
        })?);
    }
    Ok(values)
}
