//! The constant that stands for a field, and the conditions and orders that it makes.

use std::collections::{BTreeMap, BTreeSet};
use std::marker::PhantomData;

use super::condition::{Condition, SortTerm};
use crate::typed::{Argument, Field};
use crate::{Error, Filter, Operand, Order, Result, Value};

/// One field of `S` that holds a `T`. The derive macro makes a constant for each, as `Product::NAME`.
///
/// Its conditions take values of the field's own type, and pass them through its adapter. They
/// compare, as its orders do, what is stored.
pub struct Attribute<S, T> {
    pub(crate) name: &'static str,
    pub(crate) store: fn(&T) -> Result<Value>,
    pub(crate) load: fn(&Value) -> Result<T>,
    of: PhantomData<fn(S)>,
}

impl<S, T> Clone for Attribute<S, T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<S, T> Copy for Attribute<S, T> {}

/// The field's name, so that it can stand wherever that can.
impl<S, T> AsRef<str> for Attribute<S, T> {
    fn as_ref(&self) -> &str {
        self.name
    }
}

macro_rules! comparisons {
    ($($(#[$doc:meta])* $name:ident,)+) => {$(
        $(#[$doc])*
        pub fn $name(self, value: impl Argument<T>) -> Condition<S> {
            self.test(self.value(&value.into_field()), Operand::$name)
        }
    )+};
}

impl<S, T> Attribute<S, T> {
    #[doc(hidden)]
    pub const fn new(
        name: &'static str,
        store: fn(&T) -> Result<Value>,
        load: fn(&Value) -> Result<T>,
    ) -> Self {
        Self { name, store, load, of: PhantomData }
    }

    /// `field` as it is stored, for a key or a parameter of a field that has an adapter.
    pub fn value(&self, field: &T) -> Result<Value> {
        (self.store)(field)
    }

    fn test<V>(self, value: Result<V>, compare: impl FnOnce(Operand, V) -> Filter) -> Condition<S> {
        Condition::unchecked(match value {
            Ok(value) => compare(Filter::column(self.name), value),
            Err(error) => Filter::refused(error.context(format_args!("field {}", self.name))),
        })
    }

    comparisons! {
        /// `=`, or with `None` `IS NULL`.
        eq,
        /// `!=`, or with `None` `IS NOT NULL`.
        ne,
        /// `<`.
        lt,
        /// `<=`.
        le,
        /// `>`.
        gt,
        /// `>=`.
        ge,
    }

    /// From `least` to `most`, both included.
    pub fn between(self, least: impl Argument<T>, most: impl Argument<T>) -> Condition<S> {
        self.ge(least).and(self.le(most))
    }

    /// Equal to one of `values`.
    pub fn is_in(self, values: impl IntoIterator<Item = impl Argument<T>>) -> Condition<S> {
        let values = values.into_iter().map(|value| self.value(&value.into_field()));
        self.test(values.collect::<Result<Vec<_>>>(), Operand::is_in)
    }

    /// Smallest first, and nulls last.
    pub fn ascending(self) -> SortTerm<S> {
        SortTerm::new(Order::ascending(self.name))
    }

    /// Nulls first, then the largest.
    pub fn descending(self) -> SortTerm<S> {
        SortTerm::new(Order::descending(self.name))
    }
}

impl<S, T> Attribute<S, Option<T>> {
    /// `IS NULL`.
    pub fn is_null(self) -> Condition<S> {
        Condition::unchecked(Filter::column(self.name).is_null())
    }

    /// `IS NOT NULL`.
    pub fn is_not_null(self) -> Condition<S> {
        !self.is_null()
    }
}

/// `String`, and `Option<String>`.
#[diagnostic::on_unimplemented(message = "a field of type `{Self}` is no text")]
pub trait Text {}

impl Text for String {}
impl Text for Option<String> {}

impl<S, T: Text> Attribute<S, T> {
    /// Begins with exactly these code points.
    pub fn starts_with(self, prefix: impl AsRef<str>) -> Condition<S> {
        self.test(Ok(prefix.as_ref()), Operand::starts_with)
    }

    /// Matches a pattern, in which `%` is any letters, `_` is one, and `\` escapes.
    pub fn like(self, pattern: impl AsRef<str>) -> Condition<S> {
        self.test(Ok(pattern.as_ref()), Operand::like)
    }

    /// The same, whatever the letters' case.
    pub fn ilike(self, pattern: impl AsRef<str>) -> Condition<S> {
        self.test(Ok(pattern.as_ref()), Operand::ilike)
    }
}

/// A `Vec` or `BTreeSet`, which may be optional.
#[diagnostic::on_unimplemented(message = "a field of type `{Self}` is no list or set")]
pub trait Collection {
    /// What it holds.
    type Element;

    #[doc(hidden)]
    fn of_one(element: Self::Element) -> Self;
}

impl<E> Collection for Vec<E> {
    type Element = E;

    fn of_one(element: E) -> Self {
        vec![element]
    }
}

impl<E: Ord> Collection for BTreeSet<E> {
    type Element = E;

    fn of_one(element: E) -> Self {
        [element].into()
    }
}

impl<C: Collection> Collection for Option<C> {
    type Element = C::Element;

    fn of_one(element: C::Element) -> Self {
        Some(C::of_one(element))
    }
}

impl<S, T: Collection> Attribute<S, T> {
    /// Has this element.
    pub fn contains(self, element: impl Argument<T::Element>) -> Condition<S> {
        // An adapter converts whole fields only.
        let stored =
            self.value(&T::of_one(element.into_field())).and_then(|list| match list.as_array() {
                Some([element]) => Ok(element.clone()),
                _ => Err(Error::invalid("it is not stored as a collection, so cannot be searched")),
            });
        self.test(stored, Operand::contains)
    }
}

impl<S, K: Field, V: Field> Attribute<S, BTreeMap<K, V>> {
    /// Has this key.
    pub fn has_key(self, key: impl Argument<K>) -> Condition<S> {
        self.test(key.into_field().store(), Operand::has_key)
    }

    /// Has this value, under any key.
    pub fn has_value(self, value: impl Argument<V>) -> Condition<S> {
        self.test(value.into_field().store(), Operand::contains)
    }
}
