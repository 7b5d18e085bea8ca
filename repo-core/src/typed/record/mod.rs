//! A struct's fields, each known as unset, clean or dirty.

mod text;

use std::marker::PhantomData;

use serde::{Deserialize, Serialize};

use super::binding::Binding;
use super::model::{Role, Values};
use super::{Attribute, Storable};
use crate::{Error, Key, Result, Row, Value};

/// What a [`Record`] knows of a field.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FieldState {
    /// It has no value.
    Unset,
    /// It has the value that was stored.
    Clean,
    /// It has a value that is not stored yet.
    Dirty,
}

/// Which fields [`Record::copy_to`] copies. Unset ones are never copied.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Subset {
    /// Every field.
    All,
    /// The primary key.
    Key,
    /// The version.
    Version,
    /// The dirty fields.
    Dirty,
    /// Those that the other record lacks, or has another value for.
    Unequal,
}

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Slot<V = Value> {
    pub(super) clean: Option<V>,
    pub(super) dirty: Option<V>,
}

impl Slot {
    pub(super) fn value(&self) -> Option<&Value> {
        self.dirty.as_ref().or(self.clean.as_ref())
    }

    fn mark_clean(&mut self) {
        self.clean = self.dirty.take().or(self.clean.take());
    }
}

/// An `S` that tracks its changes, so that an update sends only those.
pub struct Record<S> {
    pub(super) slots: Vec<Slot>,
    of: PhantomData<fn(S)>,
}

impl<S: Storable> Default for Record<S> {
    fn default() -> Self {
        Self {
            slots: vec![Slot { clean: None, dirty: None }; S::model().fields.len()],
            of: PhantomData,
        }
    }
}

impl<S: Storable> Record<S> {
    /// A record with only its key set, to update a row without loading it.
    pub fn with_key(key: impl Into<Key>) -> Result<Self> {
        let (key, mut record, parts) = (key.into(), Self::default(), &S::model().key);
        if key.len() != parts.len() {
            return Err(Error::invalid(format!(
                "the key of {} has {} parts, not {}",
                S::model().name,
                parts.len(),
                key.len()
            )));
        }
        for (part, value) in parts.iter().zip(key.iter()) {
            record.set_named(&part.column, value.clone())?;
        }
        Ok(record)
    }

    /// A record to insert. Automatic fields, the version, and sequence fields of 0 or `None` are unset.
    pub fn new(fields: &S) -> Result<Self> {
        let mut record = Self::default();
        for (at, (value, field)) in
            S::model().values_of(fields)?.into_iter().zip(&S::model().fields).enumerate()
        {
            match (field.role, &value) {
                (Role::Automatic | Role::Version, _)
                | (Role::Sequence(_), Value::Null | Value::Int(0)) => {}
                _ if field.is_large() => {}
                _ => record.set_at(at, value)?,
            }
        }
        Ok(record)
    }

    /// The same, but an automatic field that is not 0 or `None` keeps its value.
    pub(super) fn explicit(fields: &S) -> Result<Self> {
        let mut record = Self::new(fields)?;
        for (at, value) in S::model().values_of(fields)?.into_iter().enumerate() {
            let is_given = !matches!(value, Value::Null | Value::Int(0));
            if is_given && S::model().fields[at].role == Role::Automatic {
                record.set_at(at, value)?;
            }
        }
        Ok(record)
    }

    /// A record of `fields` as they were loaded: all clean. An update of it sends only what is
    /// changed or [marked](Record::mark_all_dirty) from here on, not what was changed in `fields`.
    pub fn loaded(fields: &S) -> Result<Self> {
        let slots = S::model()
            .values_of(fields)?
            .into_iter()
            .map(|value| Slot { clean: Some(value), dirty: None });
        Ok(Self { slots: slots.collect(), of: PhantomData })
    }

    pub(super) fn from_row(binding: &Binding, row: &Row) -> Result<Self> {
        Self::loaded(&binding.load(row)?)
    }

    /// The struct. Every field must be set.
    pub fn value(&self) -> Result<S> {
        let value = |at: usize| self.slots[at].value().ok_or_else(|| Error::invalid("it is unset"));
        S::load(&mut Values { model: S::model(), value: &value, next: 0 })
    }

    /// Changes the struct, and makes dirty the fields that then differ. If one is refused, none is.
    pub fn edit(&mut self, change: impl FnOnce(&mut S)) -> Result<()> {
        let (mut fields, mut edited) = (self.value()?, self.clone());
        let before = S::model().values_of(&fields)?;
        change(&mut fields);
        for (at, value) in S::model()
            .values_of(&fields)?
            .into_iter()
            .enumerate()
            .filter(|(at, value)| *value != before[*at])
        {
            edited.set_at(at, value)?;
        }
        *self = edited;
        Ok(())
    }

    /// One field, unless it is unset.
    pub fn get<T>(&self, field: Attribute<S, T>) -> Result<Option<T>> {
        self.get_named(field.name)?.map(field.load).transpose()
    }

    /// Sets one field, if its constraints allow the value.
    pub fn set<T>(&mut self, field: Attribute<S, T>, value: impl Into<T>) -> Result<&mut Self> {
        self.set_named(field.name, field.value(&value.into())?)
    }

    /// The stored form of the field with this name, unless it is unset.
    pub fn get_named(&self, field: &str) -> Result<Option<&Value>> {
        Ok(self.slots[S::model().position(field)?].value())
    }

    /// Sets the field with this name, from its stored form.
    pub fn set_named(&mut self, field: &str, value: impl Into<Value>) -> Result<&mut Self> {
        self.set_at(S::model().position(field)?, value.into()).map(|()| self)
    }

    pub(super) fn set_at(&mut self, at: usize, value: Value) -> Result<()> {
        let (field, slot) = (&S::model().fields[at], &mut self.slots[at]);
        match field.admit(value)? {
            value if slot.clean.as_ref() == Some(&value) => slot.dirty = None,
            _ if slot.clean.is_some() && S::model().is_key(at) => {
                return Err(field.blame(Error::invalid("the key of a loaded record cannot change")));
            }
            _ if field.is_large() => {
                return Err(
                    field.blame(Error::invalid("a large object is written through Storage::open"))
                );
            }
            value => slot.dirty = Some(value),
        }
        Ok(())
    }

    /// Has the next update send this field, although it has not changed. A counter is then set to
    /// its value, rather than added to.
    pub fn mark_dirty<T>(&mut self, field: Attribute<S, T>) -> Result<&mut Self> {
        self.mark_dirty_at(S::model().position(field.name)?).map(|()| self)
    }

    /// Has the next update send each field that is set, but for those that it cannot simply write:
    /// the key, the version, automatic fields, counters and large objects.
    pub fn mark_all_dirty(&mut self) -> Result<&mut Self> {
        let mut marked = self.clone();
        for (at, field) in S::model().fields.iter().enumerate() {
            let is_plain = matches!(field.role, Role::Plain | Role::Sequence(_))
                && !field.is_large()
                && !S::model().is_key(at);
            if is_plain && self.slots[at].value().is_some() {
                marked.mark_dirty_at(at)?;
            }
        }
        *self = marked;
        Ok(self)
    }

    fn mark_dirty_at(&mut self, at: usize) -> Result<()> {
        let field = &S::model().fields[at];
        let refusal = |why: &str| field.blame(Error::invalid(why));
        let value = self.slots[at].value().ok_or_else(|| refusal("it is unset"))?;
        if field.is_large() || S::model().is_key(at) {
            return Err(refusal("an update sends no key and no large object"));
        }
        self.slots[at] = Slot { clean: None, dirty: Some(field.admit(value.clone())?) };
        Ok(())
    }

    /// Takes the field's value for the stored one, so that the next update does not send it.
    pub fn mark_clean<T>(&mut self, field: Attribute<S, T>) -> Result<&mut Self> {
        self.slots[S::model().position(field.name)?].mark_clean();
        Ok(self)
    }

    /// The same for every field.
    pub fn mark_all_clean(&mut self) -> &mut Self {
        self.slots.iter_mut().for_each(Slot::mark_clean);
        self
    }

    /// The state of the field with this name.
    pub fn state(&self, field: &str) -> Result<FieldState> {
        Ok(match &self.slots[S::model().position(field)?] {
            Slot { dirty: Some(_), .. } => FieldState::Dirty,
            Slot { clean: Some(_), .. } => FieldState::Clean,
            _ => FieldState::Unset,
        })
    }

    /// The primary key. Each of its fields must be set.
    pub fn key(&self) -> Result<Key> {
        let unset =
            |name: &str| Error::invalid(format!("field {name} is part of the key, and unset"));
        S::model()
            .key
            .iter()
            .map(|part| self.get_named(&part.column)?.cloned().ok_or_else(|| unset(&part.column)))
            .collect()
    }

    /// Sets some fields of `other` to this record's values. Large objects stay with their row.
    pub fn copy_to(&self, other: &mut Self, subset: Subset) -> Result<()> {
        let mut copy = other.clone();
        for (at, (slot, field)) in self.slots.iter().zip(&S::model().fields).enumerate() {
            let wanted = match subset {
                Subset::All => true,
                Subset::Key => S::model().is_key(at),
                Subset::Version => field.role == Role::Version,
                Subset::Dirty => slot.dirty.is_some(),
                Subset::Unequal => slot.value() != other.slots[at].value(),
            };
            if let Some(value) = slot.value().filter(|_| wanted && !field.is_large()) {
                copy.set_at(at, value.clone())?;
            }
        }
        *other = copy;
        Ok(())
    }
}

impl<S> Clone for Record<S> {
    fn clone(&self) -> Self {
        Self { slots: self.slots.clone(), of: PhantomData }
    }
}

impl<S> PartialEq for Record<S> {
    fn eq(&self, other: &Self) -> bool {
        self.slots == other.slots
    }
}
