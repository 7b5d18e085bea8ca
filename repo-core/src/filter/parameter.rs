//! Values of mixed types for the `?`s of a filter.
//!
//! These are traits of their own, since more `From`s for [`Value`] would leave the compiler unsure
//! what the literals in `Value::from(vec![1, 2])` are.

use std::collections::BTreeSet;

use crate::{Decimal, Value};

/// One value for a `?`. A list is for `in`, but one of `u8` is a byte string.
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be the value of a `?`",
    label = "for a field with an adapter, give `Type::FIELD.value(&...)?`"
)]
pub trait Parameter {
    /// The value.
    fn to_value(&self) -> Value;
}

/// A tuple of up to 12 [`Parameter`]s. Write a single one as `(value,)`.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is no tuple of parameters",
    label = "write a single one as `(value,)`"
)]
pub trait Parameters {
    /// The values, in their order.
    fn to_values(&self) -> Vec<Value>;
}

macro_rules! by_conversion {
    ($($(#[$when:meta])* $rust:ty,)+) => {$(
        $(#[$when])*
        impl Parameter for $rust {
            fn to_value(&self) -> Value {
                Clone::clone(self).into()
            }
        }
    )+};
}

by_conversion! {
    bool, i8, i16, i32, i64, u16, u32, u64, f64, String, Vec<u8>, Decimal, Value,
    uuid::Uuid, jiff::Timestamp, jiff::civil::DateTime, jiff::civil::Date,
    #[cfg(feature = "rust_decimal")] rust_decimal::Decimal,
    #[cfg(feature = "chrono")] chrono::DateTime<chrono::Utc>,
    #[cfg(feature = "chrono")] chrono::NaiveDateTime,
    #[cfg(feature = "chrono")] chrono::NaiveDate,
    #[cfg(feature = "time")] time::OffsetDateTime,
    #[cfg(feature = "time")] time::Date,
}

impl Parameter for f32 {
    fn to_value(&self) -> Value {
        Value::from_f32(*self)
    }
}

impl Parameter for usize {
    fn to_value(&self) -> Value {
        (*self as u64).into()
    }
}

impl Parameter for str {
    fn to_value(&self) -> Value {
        self.into()
    }
}

impl Parameter for [u8] {
    fn to_value(&self) -> Value {
        self.into()
    }
}

impl<T: Parameter + ?Sized> Parameter for &T {
    fn to_value(&self) -> Value {
        T::to_value(self)
    }
}

impl<T: Parameter> Parameter for Option<T> {
    fn to_value(&self) -> Value {
        self.as_ref().map_or(Value::Null, T::to_value)
    }
}

macro_rules! lists {
    ($($list:ty $(where $length:ident)?,)+) => {$(
        impl<T: Parameter $(, const $length: usize)?> Parameter for $list {
            fn to_value(&self) -> Value {
                Value::Array(self.iter().map(T::to_value).collect())
            }
        }
    )+};
}

lists!([T], [T; N] where N, Vec<T>, BTreeSet<T>,);

impl Parameters for () {
    fn to_values(&self) -> Vec<Value> {
        Vec::new()
    }
}

/// For the tuple of all these types, and for each shorter one.
macro_rules! tuples {
    () => {};
    ($first:ident $($rest:ident)*) => {
        impl<$first: Parameter, $($rest: Parameter),*> Parameters for ($first, $($rest),*) {
            #[allow(non_snake_case)]
            fn to_values(&self) -> Vec<Value> {
                let ($first, $($rest),*) = self;
                vec![$first.to_value(), $($rest.to_value()),*]
            }
        }

        tuples!($($rest)*);
    };
}

tuples!(A B C D E F G H I J K L);
