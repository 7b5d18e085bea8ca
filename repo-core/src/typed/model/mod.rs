//! What the derive macro tells of a type.

pub(super) mod constraint;
pub(super) mod embedded;
pub(super) mod field;
pub(super) mod fit;

use self::embedded::{Optional, needing_column};
use crate::schema::LARGE_OBJECT;
use crate::{Column, Error, Index, Members, OnDelete, Order, Result, Table, Value};

/// A struct that is a row of a table. Derive it.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a row of a table",
    label = "derive Storable for it, without #[nearcopy(embedded)]"
)]
pub trait Storable: Fields + Send + Sync + 'static {
    /// Its description.
    fn model() -> &'static Model;
}

/// A struct as a run of columns.
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be flattened",
    label = "derive Storable for it, with #[nearcopy(embedded)]"
)]
pub trait Fields: Sized {
    /// Adds its fields, with `prefix` before each name.
    fn describe(prefix: &str, model: &mut Model);
    /// Appends a value for each field.
    fn store(&self, values: &mut Vec<Value>) -> Result<()>;
    /// Takes a value for each field.
    fn load(values: &mut Values<'_>) -> Result<Self>;
}

/// The values of a struct's fields, in their order.
pub struct Values<'a> {
    pub(super) model: &'a Model,
    pub(super) value: &'a dyn Fn(usize) -> Result<&'a Value>,
    pub(super) next: usize,
}

impl Values<'_> {
    /// The next field.
    pub fn take<T>(&mut self, load: impl FnOnce(&Value) -> Result<T>) -> Result<T> {
        let at = self.next;
        self.next += 1;
        (self.value)(at).and_then(load).map_err(|error| self.model.fields[at].blame(error))
    }
}

/// Where a type's rows are, in a replicated stack.
#[derive(Clone, Copy, Default, PartialEq)]
#[allow(missing_docs)]
pub enum Place {
    #[default]
    Both,
    MasterOnly,
    LocalOnly,
}

/// Who gives a field its value.
#[derive(Clone, Copy, PartialEq)]
#[allow(missing_docs)]
pub enum Role {
    Plain,
    Version,
    Automatic,
    Sequence(&'static str),
    Counter,
}

/// Another type, by a function, since two types may refer to each other.
type Target = fn() -> &'static Model;

/// One field.
#[allow(missing_docs)]
pub struct FieldModel {
    /// The local store's column, which has the field's name.
    pub column: Column,
    pub aliases: &'static [&'static str],
    pub role: Role,
    pub default: Option<fn() -> Result<Value>>,
    pub check: fn(&Value) -> Result<()>,
    pub reference: Option<(Target, OnDelete)>,
    /// The field's type and adapter. If this changes, the stored values may no longer fit.
    pub signature: [&'static str; 2],
    pub reload: self::fit::Reload,
    /// For a list of embedded structs, their own fields.
    pub items: Option<Target>,
}

impl FieldModel {
    pub(super) fn blame(&self, error: Error) -> Error {
        error.context(format_args!("field {}", self.column.name))
    }

    pub(super) fn is_large(&self) -> bool {
        self.column.is_large()
    }

    /// What the local store remembers of the type, to tell when it has changed.
    fn digest(&self) -> String {
        let mut text = format!("{:?} {}", self.signature, self.column.native);
        for field in self.listed().into_iter().flat_map(|model| &model.fields) {
            text += &format!("{} {:?} {}", field.column.name, field.signature, field.column.native);
        }
        format!("{:016x}", xxhash_rust::xxh3::xxh3_64(text.as_bytes()))
    }

    /// The structs that it is a list of, with those that they have lists of. Each comes once.
    fn listed(&self) -> Vec<&'static Model> {
        let (mut found, mut pending) = (Vec::<&Model>::new(), Vec::from_iter(self.items));
        while let Some(model) = pending.pop().map(|model| model()) {
            if !found.iter().any(|seen| std::ptr::eq(*seen, model)) {
                found.push(model);
                pending.extend(model.fields.iter().filter_map(|field| field.items));
            }
        }
        found
    }

    pub(super) fn admit(&self, value: Value) -> Result<Value> {
        let checked = |value: Value| match value.is_null() {
            true if self.column.nullable => Ok(value),
            true => Err(Error::invalid("it needs a value")),
            false => (self.check)(&value).map(|()| value),
        };
        self.column.ty.coerce(value).and_then(checked).map_err(|error| self.blame(error))
    }
}

/// One join, as pairs of a field here and a field there. With none it is natural.
#[allow(missing_docs)]
pub struct JoinModel {
    pub name: &'static str,
    pub target: Target,
    /// An empty name there stands for the key.
    pub on: Vec<(String, String)>,
}

/// The description of a [`Storable`] type.
#[derive(Default)]
pub struct Model {
    #[doc(hidden)]
    pub name: &'static str,
    #[doc(hidden)]
    pub aliases: &'static [&'static str],
    #[doc(hidden)]
    pub place: Place,
    #[doc(hidden)]
    pub layout: u32,
    #[doc(hidden)]
    pub fields: Vec<FieldModel>,
    #[doc(hidden)]
    pub key: Vec<Order>,
    #[doc(hidden)]
    pub indexes: Vec<Index>,
    #[doc(hidden)]
    pub joins: Vec<JoinModel>,
    /// The embedded structs that are in an `Option`.
    pub(super) optional: Vec<Optional>,
}

impl Model {
    /// The table that the local store makes for the type.
    pub fn table(&self) -> Result<Table> {
        let mut table = Table::builder(self.local_name()).key(self.key.clone()).layout(self.layout);
        for field in &self.fields {
            let (mut column, name) = (field.column.clone(), &field.column.name);
            column.automatic = field.role == Role::Automatic;
            column.native = field.digest();
            if let Some(default) = field.default {
                column = column.default(default().map_err(|error| field.blame(error))?);
            }
            table = table.column(column);
            if field.role == Role::Version {
                table = table.version(name);
            }
            if let Some((target, on_delete)) = field.reference {
                table = table.reference(name, &target().local_name(), on_delete);
            }
        }
        self.indexes.iter().cloned().fold(table, |table, index| table.index(index)).build()
    }

    /// Adds an index on one field, which for a collection is on its elements or values.
    #[doc(hidden)]
    pub fn index_last(&mut self, unique: bool, members: Members) {
        let Some(FieldModel { column, .. }) = self.fields.last() else { return };
        let mut index =
            match column.ty.member(Members::Values).is_some() || members == Members::Keys {
                true => Index::on_members(&column.name, members),
                false => Index::on([Order::ascending(&column.name)]),
            };
        index.unique = unique;
        self.indexes.push(index);
    }

    /// Refuses a field that cannot work where it is, which the derive macro cannot see.
    pub(super) fn check_fields(&self) -> Result<()> {
        let is_misplaced = |field: &&FieldModel| match field.is_large() {
            true => field.role != Role::Plain,
            false => field.column.declared.ends_with(LARGE_OBJECT),
        };
        match self.fields.iter().find(is_misplaced) {
            Some(field) => {
                let advice = "a large object needs a field of its own, which is not automatic";
                Err(field.blame(Error::invalid(advice)).context(self.name))
            }
            None => self.check_embedded(),
        }
    }

    fn check_embedded(&self) -> Result<()> {
        let refusal = |model: &Self, place: &str, reason: &str| {
            Err(Error::invalid(format!("{} cannot be {place}: {reason}", model.name))
                .context(self.name))
        };
        let column_for =
            |field: &FieldModel| format!("{} needs a column in every row", field.column.name);

        for model in self.optional.iter().map(|optional| (optional.members)()) {
            if let Some(field) = needing_column(model) {
                return refusal(model, "optional", &column_for(field));
            }
        }
        for model in self.fields.iter().flat_map(FieldModel::listed) {
            if let Some(field) = needing_column(model) {
                return refusal(model, "in a list", &column_for(field));
            }
            let is_enforced = model.indexes.iter().any(|index| index.unique)
                || model.fields.iter().any(|field| field.reference.is_some());
            if is_enforced {
                return refusal(
                    model,
                    "in a list",
                    "no alternate key or reference is enforced there",
                );
            }
        }
        Ok(())
    }

    /// The stored form of each field of a struct that this describes.
    pub(super) fn values_of(&self, fields: &impl Fields) -> Result<Vec<Value>> {
        let mut values = Vec::with_capacity(self.fields.len());
        match fields.store(&mut values) {
            Ok(()) => Ok(values),
            // The field that failed is the one after those that were stored.
            Err(error) => Err(match self.fields.get(values.len()) {
                Some(field) => field.blame(error),
                None => error,
            }),
        }
    }

    pub(super) fn local_name(&self) -> String {
        self.aliases
            .first()
            .map_or_else(|| heck::ToSnakeCase::to_snake_case(self.name), |alias| (*alias).into())
    }

    pub(super) fn position(&self, name: &str) -> Result<usize> {
        let names = || self.fields.iter().map(|field| field.column.name.as_str());
        let missing =
            || Error::invalid(crate::error::unknown("field", name, names())).context(self.name);
        names().position(|field| field == name).ok_or_else(missing)
    }

    /// The position of the version field.
    pub(super) fn version(&self) -> Option<usize> {
        self.fields.iter().position(|field| field.role == Role::Version)
    }

    pub(super) fn is_key(&self, at: usize) -> bool {
        self.key.iter().any(|part| part.column == self.fields[at].column.name)
    }

    /// The types that this one joins or refers to.
    pub(super) fn related(&self) -> impl Iterator<Item = &'static Self> {
        let referred =
            self.fields.iter().filter_map(|field| field.reference).map(|(target, _)| target());
        self.joins.iter().map(|join| (join.target)()).chain(referred)
    }
}
