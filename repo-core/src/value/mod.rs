//! The value model: one exact form for everything a master can store.

pub(crate) mod clock;
mod coerce;
mod decimal;
pub(crate) mod interval;
pub(crate) mod json;
pub(crate) mod json_path;
pub(crate) mod lent;
pub(crate) mod lent_json;
pub(crate) mod network;
mod order;
pub(crate) mod sqlite_time;
mod temporal;
pub(crate) mod total;

use std::fmt;

use serde::{Deserialize, Serialize};

pub use coerce::Input;
pub(crate) use coerce::sqlite_number;
pub use decimal::Decimal;
pub use json::Integers;
pub use temporal::DateTime;

/// One column of one row.
///
/// `==` is exact, so `4.5` and `4.50` differ. [`Value::compare`] is the order of queries and keys.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Value {
    /// SQL's `NULL`.
    Null,
    /// A boolean.
    Bool(bool),
    /// An integer from `i64::MIN` to `u64::MAX`.
    Int(i128),
    /// A float. A 32-bit one is held as the double with the same shortest digits.
    Float(f64),
    /// A decimal, with its scale.
    Decimal(Decimal),
    /// Text, and the master's own printing of every type that has no variant here.
    Text(String),
    /// A byte string.
    Bytes(Vec<u8>),
    /// A day.
    Date(DateTime),
    /// A day and time, in no zone.
    Timestamp(DateTime),
    /// An instant, in UTC.
    TimestampTz(DateTime),
    /// The text of a JSON document.
    Json(String),
    /// An array; more dimensions nest.
    Array(Vec<Value>),
}

impl Value {
    /// Whether this is `NULL`.
    pub fn is_null(&self) -> bool {
        matches!(self, Self::Null)
    }

    /// The integer, if this is one and it fits.
    pub fn as_i64(&self) -> Option<i64> {
        match self {
            Self::Int(int) => i64::try_from(*int).ok(),
            _ => None,
        }
    }

    /// The text, if this is text.
    pub fn as_str(&self) -> Option<&str> {
        match self {
            Self::Text(text) => Some(text),
            _ => None,
        }
    }

    /// The items, if this is an array.
    pub fn as_array(&self) -> Option<&[Self]> {
        match self {
            Self::Array(items) => Some(items),
            _ => None,
        }
    }

    /// The value of a 32-bit float.
    pub fn from_f32(float: f32) -> Self {
        Self::Float(format!("{float:e}").parse().unwrap_or(f64::from(float)))
    }

    /// About how many bytes of memory the value takes.
    pub fn weight(&self) -> usize {
        size_of::<Self>()
            + match self {
                Self::Text(text) | Self::Json(text) => text.capacity(),
                Self::Decimal(decimal) => decimal.as_str().len(),
                Self::Bytes(bytes) => bytes.capacity(),
                Self::Array(items) => items.iter().map(Self::weight).sum(),
                _ => 0,
            }
    }
}

/// The form people type: text without quotes, everything else as in JSON.
impl fmt::Display for Value {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Text(text) | Self::Json(text) => f.write_str(text),
            Self::Array(_) => f.write_str(&self.to_json(&crate::Type::Other)),
            _ => f.write_str(self.to_json(&crate::Type::Bytes).trim_matches('"')),
        }
    }
}

macro_rules! value_from {
    ($($source:ty),+ => $variant:ident) => {$(
        impl From<$source> for Value {
            fn from(value: $source) -> Self {
                Self::$variant(value.into())
            }
        }
    )+};
}

value_from!(bool => Bool);
value_from!(i8, i16, i32, i64, u16, u32, u64 => Int);
value_from!(f64 => Float);
value_from!(Decimal => Decimal);
value_from!(String, &str, &String => Text);
value_from!(Vec<u8>, &[u8] => Bytes);
value_from!(Vec<Value> => Array);

impl<T: Into<Value>> From<Option<T>> for Value {
    fn from(value: Option<T>) -> Self {
        value.map_or(Self::Null, Into::into)
    }
}
