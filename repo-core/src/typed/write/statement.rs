//! The untyped write that a record stands for.

use crate::typed::binding::Binding;
use crate::typed::model::{FieldModel, Role};
use crate::typed::record::Slot;
use crate::typed::{Operation, Record, Storable};
use crate::{Column, Error, Key, Result, Type, Value, Write};

impl Binding {
    pub(crate) fn insertion<S: Storable>(&self, record: &Record<S>) -> Result<Write> {
        let mut write = Write::insert(&self.table.name);
        for (at, (slot, field)) in record.slots.iter().zip(&self.model.fields).enumerate() {
            let value = match slot.value() {
                _ if field.is_large() => None,
                Some(value) => Some(value.clone()),
                None => self.default(field, self.column(at))?,
            };
            if let Some(value) = value {
                write = set(write, self.column(at), value);
            }
        }
        Ok(write)
    }

    /// The field's default as it is now, unless the store has a value of its own to give.
    fn default(&self, field: &FieldModel, column: &Column) -> Result<Option<Value>> {
        let is_given = match self.local {
            true => column.automatic && column.ty == Type::Int,
            false => column.automatic || column.generated,
        };
        let default = field.default.filter(|_| !is_given && field.role != Role::Version);
        default.map(|compute| compute().map_err(|error| field.blame(error))).transpose()
    }

    /// An update or delete of the row with this `key`.
    pub(crate) fn change<S: Storable>(
        &self,
        operation: Operation,
        key: Key,
        record: &Record<S>,
    ) -> Result<Write> {
        if operation == Operation::Delete {
            return Ok(self.expect_version(Write::delete(&self.table.name, key), record));
        }

        let mut write = Write::update(&self.table.name, key);
        let (mut sets, mut adds) = (false, false);
        for (at, (slot, field)) in record.slots.iter().zip(&self.model.fields).enumerate() {
            let column = self.column(at);
            match (field.role, slot) {
                (Role::Version, _) | (_, Slot { dirty: None, .. }) => {}
                (
                    Role::Counter,
                    Slot { clean: Some(Value::Int(old)), dirty: Some(Value::Int(new)) },
                ) => {
                    let too_large = |_| Error::invalid("the difference is too large to add");
                    let amount = i64::try_from(new - old).map_err(|e| field.blame(too_large(e)))?;
                    write = write.increment(&column.name, amount);
                    adds = true;
                }
                _ if self.model.is_key(at) => {}
                (_, Slot { dirty: Some(value), .. }) => {
                    write = set(write, column, value.clone());
                    sets = true;
                }
            }
        }
        Ok(if adds && !sets { write } else { self.expect_version(write, record) })
    }

    fn expect_version<S: Storable>(&self, write: Write, record: &Record<S>) -> Write {
        match self.model.version().and_then(|at| Some((at, record.slots[at].value()?))) {
            Some((at, version)) => write.set(&self.column(at).name, version.clone()),
            // Another type has given the table its version, which this one only raises.
            None if self.local && self.model.version().is_none() => write.any_version(),
            None => write,
        }
    }
}

fn set(write: Write, column: &Column, value: Value) -> Write {
    match value {
        Value::Json(text) if column.ty == Type::Text => write.set(&column.name, text),
        value => write.set(&column.name, value),
    }
}
