//! Filters and orders that the compiler has checked against one type.

use std::fmt;
use std::marker::PhantomData;

use crate::error::unknown;
use crate::typed::{Attribute, Storable};
use crate::{Error, Filter, Order};

/// A [`Filter`] on the rows of `S`, such as `Product::PRICE.lt(10).and(Product::LISTED.eq(true))`.
///
/// If an adapter has refused one of its values, the query fails with that error when it is run.
#[must_use]
pub struct Condition<S> {
    filter: Filter,
    of: PhantomData<fn(S)>,
}

impl<S> Condition<S> {
    /// Any filter, for what has no constant: the fields of an embedded struct, or a path into JSON.
    pub fn unchecked(filter: Filter) -> Self {
        Self { filter, of: PhantomData }
    }

    /// Passes rows that pass both.
    pub fn and(self, other: Self) -> Self {
        Self::unchecked(self.filter.and(other.filter))
    }

    /// Passes rows that pass either.
    pub fn or(self, other: Self) -> Self {
        Self::unchecked(self.filter.or(other.filter))
    }

    /// The filter itself, which names fields rather than columns.
    pub fn into_filter(self) -> Filter {
        self.filter
    }
}

impl<S: Storable> Condition<S> {
    /// Passes rows for which some row along the join of this name passes `condition`.
    pub fn related<T: Storable>(join: &str, condition: Condition<T>) -> Self {
        let joins = &S::model().joins;
        let mistake = match joins.iter().find(|declared| declared.name == join) {
            None => unknown("join", join, joins.iter().map(|declared| declared.name)),
            Some(declared) if !std::ptr::eq((declared.target)(), T::model()) => {
                format!("join {join} does not lead to {}", T::model().name)
            }
            Some(_) => return Self::unchecked(Filter::exists(join, condition.filter)),
        };
        Self::unchecked(Filter::refused(Error::invalid(mistake)))
    }
}

impl<S> std::ops::Not for Condition<S> {
    type Output = Self;

    fn not(self) -> Self {
        Self::unchecked(!self.filter)
    }
}

impl<S> Clone for Condition<S> {
    fn clone(&self) -> Self {
        Self::unchecked(self.filter.clone())
    }
}

impl<S> fmt::Debug for Condition<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.filter.fmt(f)
    }
}

/// One field and its direction, such as `Product::PRICE.descending()`.
#[must_use]
pub struct SortTerm<S> {
    order: Order,
    of: PhantomData<fn(S)>,
}

/// An order of the rows of `S`, such as `Product::PRICE.descending().then(Product::NAME)`.
#[must_use]
pub struct Sort<S> {
    pub(crate) terms: Vec<Order>,
    of: PhantomData<fn(S)>,
}

impl<S> SortTerm<S> {
    pub(crate) fn new(order: Order) -> Self {
        Self { order, of: PhantomData }
    }

    /// With `next` to break its ties.
    pub fn then(self, next: impl Into<Sort<S>>) -> Sort<S> {
        Sort::from(self).then(next)
    }
}

impl<S> Sort<S> {
    /// With `next` to break its ties.
    pub fn then(mut self, next: impl Into<Self>) -> Self {
        self.terms.extend(next.into().terms);
        self
    }
}

impl<S> From<SortTerm<S>> for Order {
    fn from(term: SortTerm<S>) -> Self {
        term.order
    }
}

impl<S> From<SortTerm<S>> for Sort<S> {
    fn from(term: SortTerm<S>) -> Self {
        Self { terms: vec![term.order], of: PhantomData }
    }
}

/// Ascending.
impl<S, T> From<Attribute<S, T>> for Sort<S> {
    fn from(field: Attribute<S, T>) -> Self {
        field.ascending().into()
    }
}

impl<S> Clone for Sort<S> {
    fn clone(&self) -> Self {
        Self { terms: self.terms.clone(), of: PhantomData }
    }
}

impl<S> fmt::Debug for Sort<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.terms.fmt(f)
    }
}
