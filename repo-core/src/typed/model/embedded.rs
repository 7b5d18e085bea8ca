//! Embedded structs that are optional, or come in lists.

use std::collections::BTreeMap;
use std::ops::Range;

use serde_json::value::RawValue;

use super::field::read_as_none;
use super::{FieldModel, Fields, Model, Role, Values};
use crate::typed::adapter::Adapter;
use crate::value::json::write_string;
use crate::{Column, Error, Input, Result, Type, Value};

/// A struct that can describe itself apart from any table.
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be flattened",
    label = "derive Storable for it, with #[nearcopy(embedded)]"
)]
pub trait Embedded: Fields {
    /// Its fields, with no prefix.
    fn members() -> &'static Model;
}

/// The model of a struct by itself.
pub fn members_of<T: Fields>(name: &'static str) -> Model {
    let mut model = Model { name, ..Model::default() };
    T::describe("", &mut model);
    model
}

/// The struct from its `stored` values. One that is required and null is from before its field
/// existed, and takes the default.
fn assemble<T: Embedded>(mut stored: Vec<Value>) -> Result<T> {
    let model = T::members();
    for (value, field) in stored.iter_mut().zip(&model.fields) {
        if let Some(default) = field.default.filter(|_| value.is_null() && !field.column.nullable) {
            *value = default().map_err(|error| field.blame(error))?;
        }
    }
    T::load(&mut Values { model, value: &|at| Ok(&stored[at]), next: 0 })
}

/// The first field of `model` that needs a column which every row has.
pub(crate) fn needing_column(model: &Model) -> Option<&FieldModel> {
    let needs = |(at, field): &(usize, &FieldModel)| {
        field.role != Role::Plain || field.is_large() || model.is_key(*at)
    };
    model.fields.iter().enumerate().find(needs).map(|(_, field)| field)
}

/// An embedded struct in an `Option`.
pub(crate) struct Optional {
    pub(crate) members: fn() -> &'static Model,
    /// The positions of its fields in the type that holds it.
    pub(crate) fields: Range<usize>,
    /// Fails unless it can be loaded from these values.
    pub(crate) check: fn(Vec<Value>) -> Result<()>,
}

fn assemble_optional<T: Embedded>(stored: Vec<Value>) -> Result<Option<T>> {
    match stored.iter().all(Value::is_null) {
        true => Ok(None),
        false => assemble(stored).map(Some),
    }
}

/// Each of the struct's columns is nullable, and all are null for `None`.
impl<T: Embedded> Fields for Option<T> {
    fn describe(prefix: &str, model: &mut Model) {
        let first = model.fields.len();
        T::describe(prefix, model);
        let fields = &mut model.fields[first..];
        // Whether one column can be null depends on the others, so a change to any concerns all.
        let shape = Vec::from_iter(
            fields.iter().map(|it| (&it.column.name, it.signature, it.default.is_some())),
        );
        let shape = format!("{shape:?}");
        for field in fields {
            field.column.native += &shape;
            // A default would make `Some` of a row that has `None`.
            (field.column.nullable, field.default) = (true, None);
        }
        let check = |stored: Vec<Value>| assemble_optional::<T>(stored).map(drop);
        model.optional.push(Optional {
            members: T::members,
            fields: first..model.fields.len(),
            check,
        });
    }

    fn store(&self, values: &mut Vec<Value>) -> Result<()> {
        let first = values.len();
        let Some(fields) = self else {
            values.resize(first + T::members().fields.len(), Value::Null);
            return Ok(());
        };
        fields.store(values)?;
        if values[first..].iter().all(Value::is_null) {
            values.truncate(first);
            return Err(read_as_none());
        }
        Ok(())
    }

    fn load(values: &mut Values<'_>) -> Result<Self> {
        let stored = T::members().fields.iter().map(|_| values.take(|value| Ok(value.clone())));
        assemble_optional(stored.collect::<Result<_>>()?)
    }
}

/// The adapter of a list of embedded structs: a JSON array, with an object for each.
///
/// Only [`list`] asks that they are [`Embedded`], so the compiler says once that they are not.
pub struct List<T> {
    /// The fields of each.
    pub members: fn() -> &'static Model,
    values_of: fn(&T) -> Result<Vec<Value>>,
    assemble: fn(Vec<Value>) -> Result<T>,
}

/// The adapter for `Vec<T>`.
pub fn list<T: Embedded>() -> List<T> {
    List { members: T::members, values_of: |item| T::members().values_of(item), assemble }
}

impl<T> Adapter<Vec<T>> for List<T> {
    fn column(&self) -> Column {
        Column::new("", Type::Json)
    }

    fn store(&self, list: &Vec<T>) -> Result<Value> {
        let objects = each(list, |item| self.write_object(item))?;
        Ok(Value::Json(format!("[{}]", objects.join(","))))
    }

    fn load(&self, value: &Value) -> Result<Vec<T>> {
        let text = value.to_string();
        let objects: Vec<BTreeMap<String, &RawValue>> = serde_json::from_str(&text)
            .map_err(|error| Error::invalid(format!("it is no array of objects: {error}")))?;
        each(&objects, |object| self.read_object(object))
    }
}

impl<T> List<T> {
    /// Checks the constraints of each struct.
    pub fn admit(&self, list: &[T]) -> Result<()> {
        let admit = |item: &T| {
            let mut values = (self.values_of)(item)?.into_iter().zip(&(self.members)().fields);
            values.try_for_each(|(value, field)| field.admit(value).map(drop))
        };
        each(list, admit).map(drop)
    }

    fn write_object(&self, item: &T) -> Result<String> {
        let mut members = Vec::new();
        for (value, field) in (self.values_of)(item)?.iter().zip(&(self.members)().fields) {
            let mut name = String::new();
            write_string(&field.column.name, &mut name);
            members.push(format!("{name}:{}", value.to_json(&field.column.ty)));
        }
        Ok(format!("{{{}}}", members.join(",")))
    }

    fn read_object(&self, object: &BTreeMap<String, &RawValue>) -> Result<T> {
        let read = |field: &FieldModel| match (object.get(&field.column.name), field.default) {
            (Some(json), _) => field.column.parse(&Input::Json(json.get().into())),
            (None, Some(default)) => default(),
            (None, None) => Ok(Value::Null),
        };
        (self.assemble)((self.members)().fields.iter().map(read).collect::<Result<_>>()?)
    }
}

/// What `call` makes of each item. An error tells which one failed.
fn each<T, R>(items: &[T], call: impl Fn(&T) -> Result<R>) -> Result<Vec<R>> {
    let numbered =
        |(at, item)| call(item).map_err(|error| error.context(format_args!("item {at}")));
    items.iter().enumerate().map(numbered).collect()
}
