//! What may be given where a field's value is meant.

use crate::Decimal;

/// A value for a field of type `T`: a `T`, a reference to one, the inside of an `Option`, a `&str`
/// for a `String`, and a whole number for a decimal or a float.
///
/// Unlike `Into<T>`, it lets a literal such as `10` take the field's type.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is no value for a field of type `{T}`",
    label = "expected `{T}`"
)]
pub trait Argument<T> {
    /// The value.
    fn into_field(self) -> T;
}

#[diagnostic::do_not_recommend]
impl<T> Argument<T> for T {
    fn into_field(self) -> T {
        self
    }
}

#[diagnostic::do_not_recommend]
impl<T: Clone> Argument<T> for &T {
    fn into_field(self) -> T {
        self.clone()
    }
}

#[diagnostic::do_not_recommend]
impl<T> Argument<Option<T>> for T {
    fn into_field(self) -> Option<T> {
        Some(self)
    }
}

#[diagnostic::do_not_recommend]
impl<T: Clone> Argument<Option<T>> for &T {
    fn into_field(self) -> Option<T> {
        Some(self.clone())
    }
}

macro_rules! lossless {
    ($($(#[$when:meta])* $given:ty => $field:ty, $convert:expr;)+) => {$(
        $(#[$when])*
        #[diagnostic::do_not_recommend]
        impl Argument<$field> for $given {
            fn into_field(self) -> $field {
                $convert(self)
            }
        }

        $(#[$when])*
        #[diagnostic::do_not_recommend]
        impl Argument<Option<$field>> for $given {
            fn into_field(self) -> Option<$field> {
                Some($convert(self))
            }
        }
    )+};
}

// One kind of integer for each, so that the compiler knows which a literal is.
lossless! {
    &str => String, String::from;
    &[u8] => Vec<u8>, Vec::from;
    i16 => f32, f32::from;
    i32 => f64, f64::from;
    i64 => Decimal, Decimal::of_integer;
    #[cfg(feature = "rust_decimal")]
    i64 => rust_decimal::Decimal, rust_decimal::Decimal::from;
}
