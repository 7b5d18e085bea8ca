//! Values that are borrowed from wherever their row is kept, so that reading one copies nothing.

use smallvec::SmallVec;

use super::{DateTime, Value};
use crate::{Error, ErrorKind, Result, Row};

/// A [`Value`] that owns no memory.
///
/// Its texts were UTF-8 when they were stored, and the store has checksums. They are not checked
/// again one by one: an encoder checks all that it has written, which costs far less.
#[derive(Clone, Copy, Debug)]
#[expect(missing_docs, reason = "each variant is that of `Value`")]
pub enum Lent<'a> {
    Null,
    Bool(bool),
    Int(i128),
    Float(f64),
    Decimal(&'a [u8]),
    Text(&'a [u8]),
    Bytes(&'a [u8]),
    Date(DateTime),
    Timestamp(DateTime),
    TimestampTz(DateTime),
    Json(&'a [u8]),
    Array(&'a [Value]),
}

/// One value for each column of a table. Those of a usual table fit on the stack.
pub type LentRow<'a> = SmallVec<[Lent<'a>; 32]>;

/// The values of `row`.
pub fn lend(row: &Row) -> LentRow<'_> {
    row.values().iter().map(Lent::from).collect()
}

impl<'a> From<&'a Value> for Lent<'a> {
    fn from(value: &'a Value) -> Self {
        match value {
            Value::Null => Self::Null,
            Value::Bool(bool) => Self::Bool(*bool),
            Value::Int(int) => Self::Int(*int),
            Value::Float(float) => Self::Float(*float),
            Value::Decimal(decimal) => Self::Decimal(decimal.as_str().as_bytes()),
            Value::Text(text) => Self::Text(text.as_bytes()),
            Value::Bytes(bytes) => Self::Bytes(bytes),
            Value::Date(at) => Self::Date(*at),
            Value::Timestamp(at) => Self::Timestamp(*at),
            Value::TimestampTz(at) => Self::TimestampTz(*at),
            Value::Json(text) => Self::Json(text.as_bytes()),
            Value::Array(items) => Self::Array(items),
        }
    }
}

impl Lent<'_> {
    /// A copy that owns its memory.
    #[inline]
    pub fn to_value(self) -> Result<Value> {
        Ok(match self {
            Self::Null => Value::Null,
            Self::Bool(bool) => Value::Bool(bool),
            Self::Int(int) => Value::Int(int),
            Self::Float(float) => Value::Float(float),
            Self::Decimal(digits) => Value::Decimal(text(digits)?.parse().map_err(|_| damage())?),
            Self::Text(bytes) => Value::Text(text(bytes)?.to_owned()),
            Self::Bytes(bytes) => Value::Bytes(bytes.to_vec()),
            Self::Date(at) => Value::Date(at),
            Self::Timestamp(at) => Value::Timestamp(at),
            Self::TimestampTz(at) => Value::TimestampTz(at),
            Self::Json(bytes) => Value::Json(text(bytes)?.to_owned()),
            Self::Array(items) => Value::Array(items.to_vec()),
        })
    }

    /// Copies it over `place`, in the memory of that if it is of the same kind.
    #[inline]
    pub fn copy_to(self, place: &mut Value) -> Result<()> {
        match (self, place) {
            (Self::Int(int), Value::Int(held)) => *held = int,
            (Self::Text(bytes), Value::Text(held)) | (Self::Json(bytes), Value::Json(held)) => {
                text(bytes)?.clone_into(held);
            }
            (Self::Bytes(bytes), Value::Bytes(held)) => bytes.clone_into(held),
            (Self::Decimal(digits), Value::Decimal(held)) => {
                held.assign(text(digits)?).map_err(|_| damage())?;
            }
            (_, place) => *place = self.to_value()?,
        }
        Ok(())
    }

    /// The [`Value::weight`] of a copy.
    #[inline]
    pub fn weight(self) -> usize {
        let held = match self {
            Self::Decimal(bytes) | Self::Text(bytes) | Self::Bytes(bytes) | Self::Json(bytes) => {
                bytes.len()
            }
            Self::Array(items) => items.iter().map(Value::weight).sum(),
            _ => 0,
        };
        size_of::<Value>() + held
    }
}

pub(super) fn text(bytes: &[u8]) -> Result<&str> {
    str::from_utf8(bytes).map_err(|_| damage())
}

pub(super) fn damage() -> Error {
    ErrorKind::Storage.because("a stored value is damaged")
}
