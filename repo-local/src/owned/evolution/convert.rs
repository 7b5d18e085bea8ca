//! Taking each row of a stored table through its mutations, into a new table.

use std::collections::BTreeMap;
use std::sync::Arc;

use nearcopy_core::backend::unknown;
use nearcopy_core::capability::{Evolution, Fields};
use nearcopy_core::{Column, Error, Input, Result, Row, Table, Type, Value};

use super::compare::Comparison;
use super::path::{Action, Step};
use crate::owned::mutate::admitted;
use crate::storage::Engine;
use crate::table::{Builder, Built, Dormant, Layouts, Stored};

pub(super) struct Converter<'a> {
    steps: &'a [Step],
    table: Table,
    may_be_rounded: &'a [String],
    dormant: Vec<Dormant>,
    /// For each dormant column, whether some row still has a value.
    is_in_use: Vec<bool>,
    /// For each step, what it has met so far.
    matches: Vec<Match>,
}

#[derive(Clone)]
enum Match {
    NoRows,
    /// No row has had the step's field, which may be this mistake.
    Lacking(Option<String>),
    Found,
}

impl<'a> Converter<'a> {
    pub(super) fn new(steps: &'a [Step], table: Table, comparison: &'a Comparison) -> Self {
        let (dormant, may_be_rounded) = (comparison.dormant.clone(), &comparison.may_be_rounded);
        let is_in_use = vec![false; dormant.len()];
        Self {
            steps,
            table,
            may_be_rounded,
            dormant,
            is_in_use,
            matches: vec![Match::NoRows; steps.len()],
        }
    }

    pub(super) fn run(
        mut self,
        engine: &Arc<Engine>,
        stored: &Stored,
        evolution: &Evolution,
    ) -> Result<Built> {
        let table = self.table.clone();
        let mut builder =
            Builder::new(engine, table.clone(), false)?.with_dormant(self.dormant.clone())?;
        let mut done = 0;
        stored.scan_bytes(engine, |_, bytes| {
            let row = stored.decode(bytes)?;
            let blame = |error: Error| error.in_table(&table.name).at_key(row.key());
            let old = fields_of(stored, &row, stored.decode_dormant(bytes)?);

            let mut fields = self.mutate(old.clone()).map_err(blame)?;
            self.refuse_rounding(&old, &fields).map_err(blame)?;
            let new = take_row(&table, &mut fields).map_err(blame)?;
            if new.key() != row.key() {
                return Err(blame(Error::invalid("a conversion changed the key")));
            }
            builder.push_with(new.values(), &self.take_dormant(fields).map_err(blame)?)?;

            done += 1;
            evolution.report(&old, &new, done);
            Ok(())
        })?;
        self.finish(builder.finish()?)
    }

    fn mutate(&mut self, mut fields: Fields) -> Result<Fields> {
        // The fields that the last conversions have made up, each with its maker.
        let mut made = BTreeMap::new();
        let mut are_fields_checked = true;
        for (step, matched) in self.steps.iter().zip(&mut self.matches) {
            if let Some(field) = step.field().filter(|_| !are_fields_checked) {
                matched.note(step, fields.contains_key(field), &fields, &self.table);
            }
            match &step.action {
                Action::Delete(field) => drop(fields.remove(field)),
                Action::ConvertField(_, convert) => fields = convert(fields)?,
                Action::ConvertRow(convert) => {
                    let given = Vec::from_iter(fields.keys().cloned());
                    fields = convert(fields)?;
                    are_fields_checked = false;
                    if step.is_last(self.table.layout) {
                        let new = fields.keys().filter(|name| !given.contains(name));
                        made.extend(new.map(|name| (name.clone(), step)));
                    }
                }
                Action::Rename { from, to } => {
                    let Some(value) = fields.remove(from) else { continue };
                    if fields.insert(to.clone(), value).is_some() {
                        return Err(Error::invalid(step.overwrites(to)));
                    }
                    if step.is_last(self.table.layout) && !are_fields_checked {
                        made.insert(to.clone(), step);
                    }
                }
            }
        }

        let columns = || self.table.columns.iter().map(|column| column.name.as_str());
        made.retain(|name, _| fields.contains_key(name) && columns().all(|known| known != name));
        match made.pop_first() {
            Some((name, step)) => {
                let absence = unknown("field", &name, columns());
                Err(Error::invalid(format!("{step} leads nowhere: {absence}")))
            }
            None => Ok(fields),
        }
    }

    /// A value that the conversions have left as it was must fit its new type exactly.
    fn refuse_rounding(&self, old: &Fields, new: &Fields) -> Result<()> {
        for name in self.may_be_rounded {
            let is_as_it_was = |value: &&Value| old.values().any(|old| old == *value);
            let Some(value) = new.get(name).filter(is_as_it_was) else { continue };
            let rounded =
                self.table.columns[self.table.position(name)?].parse(&value.clone().into())?;
            let is_exact = match value {
                Value::Int(_) | Value::Float(_) => rounded.compare(value).is_eq(),
                Value::Decimal(_) => Type::Decimal.coerce(rounded.clone())?.compare(value).is_eq(),
                Value::Text(text) => rounded.to_string() == *text,
                _ => true,
            };
            if !is_exact {
                return Err(Error::invalid(format!(
                    "field {name}: `{value}` would become `{rounded}`; convert it"
                )));
            }
        }
        Ok(())
    }

    /// The values of the dormant columns, out of those that the table has no column for.
    fn take_dormant(&mut self, mut fields: Fields) -> Result<Vec<Value>> {
        if self.dormant.iter().all(|dormant| !fields.contains_key(&dormant.column.name)) {
            return Ok(Vec::new());
        }
        let take = |(dormant, is_in_use): (&mut Dormant, &mut bool)| {
            let column = &dormant.column;
            let Some(value) = fields.remove(&column.name) else { return default_of(column) };
            let fits = column.ty.coerce(value.clone()).is_ok_and(|coerced| coerced == value)
                && column.check_range(&value).is_ok()
                && (column.nullable || !value.is_null());
            dormant.is_converted |= !fits;
            *is_in_use = true;
            Ok(value)
        };
        self.dormant.iter_mut().zip(&mut self.is_in_use).map(take).collect()
    }

    fn finish(self, mut built: Built) -> Result<Built> {
        for matched in self.matches {
            if let Match::Lacking(Some(mistake)) = matched {
                return Err(Error::invalid(mistake).in_table(&self.table.name));
            }
        }
        let in_use = self.dormant.into_iter().zip(self.is_in_use).filter(|(_, is_used)| *is_used);
        let dormant = in_use.map(|(dormant, _)| dormant).collect();
        built.stored.layouts = Layouts::new(built.stored.layouts.all, &self.table, dormant)?;
        Ok(built)
    }
}

impl Match {
    fn note(&mut self, step: &Step, is_found: bool, fields: &Fields, new: &Table) {
        match self {
            _ if is_found => *self = Self::Found,
            Self::NoRows => {
                let names = Vec::from_iter(fields.keys().map(String::as_str));
                *self = Self::Lacking(step.unmatched(&names, new));
            }
            Self::Lacking(_) | Self::Found => {}
        }
    }
}

/// All that is stored of a row, with the `dormant` values that it has.
fn fields_of(stored: &Stored, row: &Row, dormant: Vec<Value>) -> Fields {
    let current = stored.table.columns.iter().zip(row.values().iter().cloned());
    let dormant = stored.layouts.dormant.iter().map(|dormant| &dormant.column).zip(dormant);
    let is_present = |(column, value): &(&Column, Value)| {
        !value.is_null() || (column.nullable && !column.is_loosened())
    };
    current
        .chain(dormant)
        .filter(is_present)
        .map(|(column, value)| (column.name.clone(), value))
        .collect()
}

fn take_row(table: &Table, fields: &mut Fields) -> Result<Row> {
    let version = table.version.map(|(at, _)| table.columns[at].id);
    let value = |column: &Column| match fields.remove(&column.name) {
        Some(value) => column.parse(&value.into()),
        None if column.nullable || column.default.is_some() => default_of(column),
        None if version == Some(column.id) => Ok(1.into()),
        None => Err(Error::invalid(format!(
            "the row has no value for {}; give that a default, or make it an Option",
            column.name
        ))),
    };
    admitted(table, table.columns.iter().map(value).collect::<Result<_>>()?)
}

fn default_of(column: &Column) -> Result<Value> {
    column.default.clone().map_or(Ok(Value::Null), |json| column.parse(&Input::Json(json)))
}
