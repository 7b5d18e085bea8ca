//! The Rust types that a column can hold as they are.

use std::collections::{BTreeMap, BTreeSet};

use crate::value::sqlite_time;
use crate::{Column, Decimal, Error, Result, Type, Value};

/// A type that is one column. Others need an [`Adapter`](crate::typed::adapter::Adapter).
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be stored as it is",
    label = "give this field an adapter with #[nearcopy(with = ...)], or flatten it"
)]
pub trait Field: Sized {
    /// The column that the local store makes for it. The name is filled in later.
    fn column() -> Column;

    /// The value to store.
    fn store(&self) -> Result<Value>;

    /// The inverse of [`Field::store`]. A master may have `value` in a related type.
    fn load(value: &Value) -> Result<Self>;
}

pub(crate) fn misfit<T>(value: &Value) -> Error {
    let shown: String = value.to_string().chars().take(60).collect();
    Error::invalid(format!("`{shown}` does not fit {}", std::any::type_name::<T>()))
}

macro_rules! scalars {
    ($($rust:ty: $ty:ident, $store:expr, $pattern:pat => $load:expr $(, $range:expr)?;)+) => {$(
        impl Field for $rust {
            fn column() -> Column {
                Column { $(range: Some($range), declared: stringify!($rust).into(),)? ..Column::new("", Type::$ty) }
            }

            fn store(&self) -> Result<Value> {
                let store: fn(&Self) -> Value = $store;
                Type::$ty.coerce(store(self))
            }

            fn load(value: &Value) -> Result<Self> {
                let exact = |value: &Value| match value {
                    $pattern => $load,
                    _ => None,
                };
                exact(value).or_else(|| exact(&Type::$ty.coerce(value.clone()).ok()?)).ok_or_else(|| misfit::<Self>(value))
            }
        }
    )+};
}

macro_rules! integers {
    ($($rust:ty),+) => {
        scalars!($($rust: Int, |int| (*int).into(), Value::Int(int) => Self::try_from(*int).ok(), (Self::MIN as i64, Self::MAX as u64);)+);
    };
}

// There is no `u8`, so that `Vec<u8>` can be a byte string.
integers!(i8, i16, i32, i64, u16, u32, u64);

scalars! {
    bool: Bool, |flag| (*flag).into(), Value::Bool(flag) => Some(*flag);
    f32: Float32, |float| Value::from_f32(*float), Value::Float(float) => format!("{float:e}").parse().ok();
    f64: Float64, |float| (*float).into(), Value::Float(float) => Some(*float);
    String: Text, |text| text.as_str().into(), Value::Text(text) => Some(text.clone());
    Vec<u8>: Bytes, |bytes| bytes.as_slice().into(), Value::Bytes(bytes) => Some(bytes.clone());
    Decimal: Decimal, |number| number.clone().into(), Value::Decimal(number) => Some(number.clone());
    serde_json::Value: Json, |json| Value::Json(json.to_string()), Value::Json(text) => serde_json::from_str(text).ok();
}

/// `value` in type `ty`, also if it is a time in one of the spellings that only SQLite has.
fn as_type(ty: &Type, value: &Value) -> Result<Value> {
    ty.coerce(value.clone()).or_else(|error| {
        let time = sqlite_time::read(value).map(Value::Timestamp);
        time.and_then(|time| ty.coerce(time).ok()).ok_or(error)
    })
}

/// Types that go by way of their text, and can be keys and parameters too. Times keep microseconds.
macro_rules! textual {
    ($($(#[$when:meta])* $rust:ty: $ty:ident, $print:expr, $parse:expr;)+) => {$(
        $(#[$when])*
        impl From<$rust> for Value {
            fn from(value: $rust) -> Self {
                let print: fn($rust) -> String = $print;
                let text = Self::Text(print(value));
                Type::$ty.coerce(text.clone()).unwrap_or(text)
            }
        }

        $(#[$when])*
        impl Field for $rust {
            fn column() -> Column {
                Column::new("", Type::$ty)
            }

            fn store(&self) -> Result<Value> {
                Type::$ty.coerce((*self).into())
            }

            fn load(value: &Value) -> Result<Self> {
                let parse: fn(&str) -> Option<Self> = $parse;
                parse(&as_type(&Type::$ty, value)?.to_string()).ok_or_else(|| misfit::<Self>(value))
            }
        }
    )+};
}

textual! {
    uuid::Uuid: Uuid, |id| id.to_string(), |text| text.parse().ok();
    jiff::Timestamp: TimestampTz, |at| format!("{at:.6}"), |text| text.parse().ok();
    jiff::civil::DateTime: Timestamp, |at| format!("{at:.6}"), |text| text.parse().ok();
    jiff::civil::Date: Date, |day| day.to_string(), |text| text.parse().ok();
    #[cfg(feature = "rust_decimal")]
    rust_decimal::Decimal: Decimal, |number| number.to_string(), |text| Self::from_str_exact(text).ok();
    #[cfg(feature = "chrono")]
    chrono::DateTime<chrono::Utc>: TimestampTz, |at| at.format("%FT%T%.6fZ").to_string(), |text| text.parse().ok();
    #[cfg(feature = "chrono")]
    chrono::NaiveDateTime: Timestamp, |at| at.format("%FT%T%.6f").to_string(), |text| text.parse().ok();
    #[cfg(feature = "chrono")]
    chrono::NaiveDate: Date, |day| day.to_string(), |text| text.parse().ok();
    #[cfg(feature = "time")]
    time::OffsetDateTime: TimestampTz,
        |at| jiff::Timestamp::from_nanosecond(at.unix_timestamp_nanos()).map_or(at.to_string(), |at| format!("{at:.6}")),
        |text| Self::from_unix_timestamp_nanos(text.parse::<jiff::Timestamp>().ok()?.as_nanosecond()).ok();
    #[cfg(feature = "time")]
    time::Date: Date, |day| day.to_string(), |text| {
        let day: jiff::civil::Date = text.parse().ok()?;
        Self::from_ordinal_date(day.year().into(), day.day_of_year().try_into().ok()?).ok()
    };
}

/// For a `Some` that is stored just as `None` is.
pub(crate) fn read_as_none() -> Error {
    Error::invalid("it would be read back as None, since all that it holds is null")
}

impl<T: Field> Field for Option<T> {
    fn column() -> Column {
        T::column().nullable()
    }

    fn store(&self) -> Result<Value> {
        match self.as_ref().map(T::store).transpose()? {
            // An empty large object is no different from none.
            Some(Value::Null) if !T::column().is_large() => Err(read_as_none()),
            value => Ok(value.into()),
        }
    }

    fn load(value: &Value) -> Result<Self> {
        (!value.is_null()).then(|| T::load(value)).transpose()
    }
}

fn items<T, C: FromIterator<T>>(value: &Value, load: impl Fn(&Value) -> Result<T>) -> Result<C> {
    value.as_array().ok_or_else(|| misfit::<C>(value))?.iter().map(load).collect()
}

macro_rules! sequences {
    ($($rust:ident $(: $bound:ident)?),+) => {$(
        impl<T: Field $(+ $bound)?> Field for $rust<T> {
            fn column() -> Column {
                let element = T::column();
                Column { range: element.range, declared: format!("a list of {}", element.declared), ..Column::new("", Type::Array(element.ty.into())) }
            }

            fn store(&self) -> Result<Value> {
                self.iter().map(T::store).collect::<Result<_>>().map(Value::Array)
            }

            fn load(value: &Value) -> Result<Self> {
                items(value, T::load)
            }
        }
    )+};
}

sequences!(Vec, BTreeSet: Ord);

impl<K: Field + Ord, V: Field> Field for BTreeMap<K, V> {
    fn column() -> Column {
        Column::new("", Type::Map(K::column().ty.into(), V::column().ty.into()))
    }

    fn store(&self) -> Result<Value> {
        let pair = |(key, value): (&K, &V)| Ok(Value::Array(vec![key.store()?, value.store()?]));
        self.iter().map(pair).collect::<Result<_>>().map(Value::Array)
    }

    fn load(value: &Value) -> Result<Self> {
        items(value, |pair| match pair.as_array() {
            Some([key, value]) => Ok((K::load(key)?, V::load(value)?)),
            _ => Err(misfit::<(K, V)>(pair)),
        })
    }
}
