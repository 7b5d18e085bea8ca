//! The tests that the derive macro makes of a field's options.

#![allow(missing_docs)]

use std::fmt::{Debug, Display};
use std::ops::RangeBounds;

use crate::{Decimal, ErrorKind, Result, Value};

#[diagnostic::on_unimplemented(
    message = "a version, sequence or counter must be an integer, not `{Self}`"
)]
pub trait Integer {}

#[diagnostic::do_not_recommend]
impl<T: Into<i128>> Integer for T {}

pub fn integer<T: Integer>() {}

fn require(holds: bool, otherwise: impl FnOnce() -> String) -> Result<()> {
    holds.then_some(()).ok_or_else(|| ErrorKind::Constraint.because(otherwise()))
}

pub fn length(value: &Value, allowed: impl RangeBounds<usize> + Debug) -> Result<()> {
    let length = match value {
        Value::Bytes(bytes) => bytes.len(),
        Value::Array(items) => items.len(),
        other => other.to_string().chars().count(),
    };
    count(length, allowed)
}

pub fn count(length: usize, allowed: impl RangeBounds<usize> + Debug) -> Result<()> {
    require(allowed.contains(&length), || format!("its length, {length}, is outside {allowed:?}"))
}

pub fn range<T: PartialOrd + Debug>(field: &T, allowed: impl RangeBounds<T> + Debug) -> Result<()> {
    require(allowed.contains(field), || format!("{field:?} is outside {allowed:?}"))
}

/// An item of `one_of` or `none_of`, for a field of type `T`.
#[diagnostic::on_unimplemented(message = "`{Self}` cannot be compared with a field of type `{T}`")]
pub trait Choice<T>: Debug {
    fn is(&self, field: &T) -> bool;
    fn show(field: &T) -> String;
}

#[diagnostic::do_not_recommend]
impl<T: AsRef<str>> Choice<T> for &str {
    fn is(&self, field: &T) -> bool {
        *self == field.as_ref()
    }

    fn show(field: &T) -> String {
        format!("{:?}", field.as_ref())
    }
}

/// A number of the type on the left, for the fields on the right.
macro_rules! numbers {
    ($($(#[$when:meta])* $number:ty => $field:ty, $is:expr;)+) => {$(
        $(#[$when])*
        #[diagnostic::do_not_recommend]
        impl Choice<$field> for $number {
            fn is(&self, field: &$field) -> bool {
                let is: fn(&Self, &$field) -> bool = $is;
                is(self, field)
            }

            fn show(field: &$field) -> String {
                field.to_string()
            }
        }
    )+};
    ($($number:ty),+) => { numbers!($($number => $number, PartialEq::eq;)+); };
}

numbers!(i8, i16, i32, i64, u8, u16, u32, u64, f32, f64);

// One kind of integer and one of float for each, so that the compiler knows which a literal is.
numbers! {
    i16 => f32, |number, field| f32::from(*number) == *field;
    i32 => f64, |number, field| f64::from(*number) == *field;
    i64 => Decimal, has_same_digits;
    f64 => Decimal, has_same_digits;
    #[cfg(feature = "rust_decimal")]
    i64 => rust_decimal::Decimal, has_same_digits;
    #[cfg(feature = "rust_decimal")]
    f64 => rust_decimal::Decimal, has_same_digits;
}

fn has_same_digits(number: &impl Display, field: &impl Display) -> bool {
    let [number, field] = [number.to_string(), field.to_string()].map(|it| it.parse::<Decimal>());
    number.is_ok_and(|number| field.is_ok_and(|field| number.compare(&field).is_eq()))
}

pub fn one_of<T, C: Choice<T>>(field: &T, allowed: &[C]) -> Result<()> {
    let holds = allowed.iter().any(|choice| choice.is(field));
    require(holds, || format!("{} is none of {allowed:?}", C::show(field)))
}

pub fn none_of<T, C: Choice<T>>(field: &T, refused: &[C]) -> Result<()> {
    let holds = !refused.iter().any(|choice| choice.is(field));
    require(holds, || format!("{} is not allowed", C::show(field)))
}

pub fn custom<E: Display>(verdict: Result<(), E>) -> Result<()> {
    verdict.map_err(|reason| ErrorKind::Constraint.because(reason.to_string()))
}
