//! One insert, update or delete of an application's table, with the checks that a master would make.

use nearcopy_core::backend::{Action, Mutation};
use nearcopy_core::{Column, ErrorKind, Input, Key, Result, Row, Table, Value, Written};

use crate::Local;
use crate::table::{Edit, Stored};

pub(super) struct Mutator<'a> {
    pub(super) local: &'a Local,
    pub(super) edit: &'a mut Edit,
}

impl Mutator<'_> {
    pub(super) fn apply(&mut self, mutation: &Mutation) -> Result<Written> {
        let name = &mutation.table.name;
        let stored = self.edit.view.state.stored(name)?.clone();
        if stored.copy {
            return Err(ErrorKind::Forbidden
                .because("it is a copy; write through its master")
                .in_table(name));
        }
        if stored.table.shape() != mutation.table.shape() {
            return Err(ErrorKind::SchemaChanged.because("its layout has changed").in_table(name));
        }
        if let Action::Update(key) = &mutation.action
            && mutation.is_upsert()
            && self.find(&stored, key)?.is_none()
        {
            return self.apply(&mutation.fallback(key)?);
        }

        let current = |key| mutation.check(key, self.find(&stored, key)?);
        let (old, new) = match &mutation.action {
            Action::Insert => (None, Some(self.completed(&stored.table, mutation.insertion())?)),
            Action::Delete(key) => (Some(current(key)?), None),
            Action::Update(key) => {
                let old = current(key)?;
                let mut values = old.values().to_vec();
                mutation.assignments(&old)?.into_iter().for_each(|(at, value)| values[at] = value);
                (Some(old), Some(values))
            }
        };
        let new = new.map(|values| admitted(&stored.table, values)).transpose()?;
        let moved =
            old.as_ref().filter(|old| new.as_ref().is_none_or(|new| new.key() != old.key()));
        let dormant = match &old {
            Some(old) => stored.get_dormant(&self.edit.view, &old.key())?,
            None => Vec::new(),
        };
        if let Some(old) = moved {
            self.edit.set(&stored, &old.key(), None)?;
        }
        if let Some(new) = &new {
            let key = new.key();
            if (old.is_none() || moved.is_some()) && self.find(&stored, &key)?.is_some() {
                return Err(ErrorKind::DuplicateKey
                    .because("a row has this key")
                    .in_table(name)
                    .at_key(key));
            }
            self.edit.set_with(&stored, &key, Some(new.clone()), &dormant)?;
            self.check_targets(old.as_ref(), new)?;
        }
        if let Some(old) = moved {
            self.release(old.clone(), new.is_none())?;
        }
        self.note_objects(&stored, old.as_ref(), new.as_ref(), &dormant);
        Ok(Written::new(old, new))
    }

    pub(super) fn find(&self, stored: &Stored, key: &Key) -> Result<Option<Row>> {
        self.local.0.executor.get(&self.edit.view, &stored.table.name, key)
    }

    /// The values of a new row, with defaults and automatic numbers where none is `given`.
    fn completed(&self, table: &Table, given: Vec<(usize, Value)>) -> Result<Vec<Value>> {
        let mut values = vec![None; table.columns.len()];
        given.into_iter().for_each(|(at, value)| values[at] = Some(value));
        let complete = |(column, value): (&Column, Option<Value>)| match (value, &column.default) {
            (Some(value), _) => Ok(value),
            (None, _) if column.automatic && column.ty == nearcopy_core::Type::Int => {
                self.number(table, column)
            }
            (None, Some(default)) => column.parse(&Input::Json(default.clone())),
            (None, None) => Ok(Value::Null),
        };
        table.columns.iter().zip(values).map(complete).collect()
    }

    /// The next number for an automatic column, above any key that was given by hand.
    fn number(&self, table: &Table, column: &Column) -> Result<Value> {
        let stored = self.edit.view.state.stored(&table.name)?;
        let mut floor = 0;
        if let Some(first) =
            stored.key.first().filter(|part| table.columns[part.position].id == column.id)
        {
            let all = stored.rows.prefix();
            let range = all.clone()..crate::codec::key::successor(&all);
            if let Some((_, bytes)) =
                self.edit.view.range(&stored.rows, range, !first.descending).next().transpose()?
            {
                floor =
                    stored.decode(&bytes)?.values()[first.position].as_i64().unwrap_or(i64::MAX);
            }
        }
        let sequence = format!("{}.{}", table.name, column.id);
        Ok(self.local.0.sequences.next(self.local.engine(), &sequence, floor)?.into())
    }
}

/// The row with these values, if each is one that its column allows.
pub(super) fn admitted(table: &Table, values: Vec<Value>) -> Result<Row> {
    for (column, value) in table.columns.iter().zip(&values) {
        if value.is_null() && !column.nullable {
            let message = format!("column {}: it needs a value", column.name);
            return Err(ErrorKind::Constraint.because(message).in_table(&table.name));
        }
        column.check_range(value).map_err(|error| error.in_table(&table.name))?;
    }
    Row::new(table.clone(), values)
}
