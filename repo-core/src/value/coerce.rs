//! Turns what callers give into the exact value of a column, or refuses it.

use base64::Engine as _;
use base64::engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig};

use super::{DateTime, Decimal, Value, json};
use crate::{Affinity, Error, Result, Type};

/// A value whose column is not known yet, in the form it arrived in.
#[derive(Clone, Debug, PartialEq, serde::Serialize)]
#[non_exhaustive]
pub enum Input {
    /// A value built in code.
    Value(Value),
    /// The text of a JSON value.
    Json(String),
    /// Bare text, as in a URL or on a command line.
    Text(String),
    /// See [`Input::result_of`].
    ResultOf(usize, String),
}

impl<T: Into<Value>> From<T> for Input {
    fn from(value: T) -> Self {
        Self::Value(value.into())
    }
}

impl Input {
    /// In a list of writes, this column of the row that the write with this number, from zero, stored.
    pub fn result_of(write: usize, column: impl Into<String>) -> Self {
        Self::ResultOf(write, column.into())
    }

    /// The value this stands for in a column of type `ty`.
    pub fn to_value(&self, ty: &Type) -> Result<Value> {
        match self {
            Self::Value(value) => ty.coerce(value.clone()),
            Self::Json(text) => json::parse(text, ty),
            Self::Text(text) => from_bare_text(text, ty),
            Self::ResultOf(..) => {
                Err(Error::invalid("only a write in a list can refer to an earlier one's result"))
            }
        }
    }

    /// The values of the list this stands for.
    pub(crate) fn to_list(&self, ty: &Type) -> Result<Vec<Value>> {
        match self {
            Self::Value(Value::Array(items)) => {
                items.iter().map(|item| ty.coerce(item.clone())).collect()
            }
            Self::Value(_) | Self::ResultOf(..) => Err(json::not_a_list()),
            Self::Json(text) | Self::Text(text) => {
                json::read_list(text, |item| json::parse(item, ty))
            }
        }
    }
}

fn from_bare_text(text: &str, ty: &Type) -> Result<Value> {
    match ty {
        Type::Json | Type::Array(_) | Type::Map(..) => json::parse(text, ty),
        Type::Dynamic(_) if text.starts_with("{\"$") => json::parse(text, ty),
        Type::Bytes if text.starts_with('{') => json::parse(text, ty),
        Type::Bytes | Type::Dynamic(Affinity::Blob) => base64(text),
        Type::Dynamic(_) if json::infinity(text, ty).is_some() => {
            json::parse(&format!("\"{text}\""), ty)
        }
        Type::Dynamic(Affinity::None) => Ok(sqlite_number(text)
            .filter(|number| number.to_string() == text)
            .unwrap_or_else(|| text.into())),
        Type::Text | Type::Enum | Type::Other | Type::Dynamic(_) => ty.coerce(text.into()),
        _ if text == "null" => Ok(Value::Null),
        _ => ty.coerce(text.into()),
    }
}

pub(super) fn base64(text: &str) -> Result<Value> {
    const LENIENT: GeneralPurpose = GeneralPurpose::new(
        &base64::alphabet::STANDARD,
        GeneralPurposeConfig::new().with_decode_padding_mode(DecodePaddingMode::Indifferent),
    );
    let bytes = LENIENT
        .decode(text)
        .map_err(|_| refusal(text, r#"standard base64; give text as {"$text": "..."}"#))?;
    Ok(Value::Bytes(bytes))
}

pub(super) fn refusal(given: &str, wanted: &str) -> Error {
    let shown: String = given.chars().take(60).collect();
    let more = if shown.len() < given.len() { "..." } else { "" };
    Error::invalid(format!("`{shown}{more}` is not {wanted}"))
}

impl Type {
    /// Converts `value` to this type if nothing is lost by it.
    pub fn coerce(&self, value: Value) -> Result<Value> {
        use Value::*;
        let converted = match (self, &value) {
            (_, Null)
            | (Self::Bool, Bool(_))
            | (Self::Float64, Float(_))
            | (Self::Decimal, Decimal(_))
            | (Self::Text | Self::Enum | Self::Other, Text(_))
            | (Self::Bytes, Bytes(_))
            | (Self::Date, Date(_))
            | (Self::Timestamp, Timestamp(_))
            | (Self::TimestampTz, TimestampTz(_)) => return Ok(value),
            // An array that JSON cannot show, such as one with its own bounds, is the master's text.
            (Self::Array(_), Text(text)) if text.starts_with(['{', '[']) => return Ok(value),
            (Self::Array(element), Array(items)) => {
                let item = |item: &Value| match item {
                    // One more dimension, which a master's type does not count.
                    Array(_) if !element.is_collection() => self.coerce(item.clone()),
                    _ => element.coerce(item.clone()),
                };
                return items.iter().map(item).collect::<Result<_>>().map(Array);
            }
            (Self::Map(key, held), Array(pairs)) => {
                let pair = |pair: &Value| match pair.as_array() {
                    Some([k, v]) => {
                        Ok(Array(vec![key.coerce(k.clone())?, held.coerce(v.clone())?]))
                    }
                    _ => Err(refusal(&pair.to_string(), "a key and value pair")),
                };
                return pairs.iter().map(pair).collect::<Result<_>>().map(Array);
            }
            (Self::Dynamic(affinity), _) => with_affinity(*affinity, &value),
            (Self::Bool, Int(int @ (0 | 1))) => Some(Bool(*int == 1)),
            (Self::Bool, Text(text)) => boolean(text).map(Bool),
            (Self::Int, Bool(bool)) => Some(Int((*bool).into())),
            (Self::Int, Int(int)) => in_range(*int),
            (Self::Int, _) => integer(&value).and_then(in_range),
            (Self::Float32, _) => float(&value).and_then(narrow),
            (Self::Float64, _) => float(&value).map(Float),
            (Self::Decimal, _) => number(&value).map(Decimal),
            (Self::Text | Self::Enum | Self::Other, Int(_) | Decimal(_)) => {
                Some(Text(value.to_string()))
            }
            (Self::Uuid, Text(text)) => {
                uuid::Uuid::try_parse(text).ok().map(|uuid| Text(uuid.to_string()))
            }
            (Self::Json, Json(text) | Text(text)) => {
                json::is_valid(text).then(|| Json(text.clone()))
            }
            (Self::Date | Self::Timestamp | Self::TimestampTz, _) => self.temporal(&value),
            _ => None,
        };
        converted.ok_or_else(|| refusal(&value.to_string(), self.describe()))
    }

    fn temporal(&self, value: &Value) -> Option<Value> {
        let (at, zoned) = match value {
            Value::Text(text) => {
                DateTime::parse(text.trim()).filter(|(at, _)| at.is_plausible())?
            }
            Value::Date(at) | Value::Timestamp(at) => (*at, false),
            Value::TimestampTz(at) => (*at, true),
            _ => return None,
        };
        match self {
            Self::TimestampTz => Some(Value::TimestampTz(at)),
            Self::Timestamp if !zoned => Some(Value::Timestamp(at)),
            Self::Date if !zoned && at.micros() == 0 => Some(Value::Date(at)),
            _ => None,
        }
    }
}

fn boolean(text: &str) -> Option<bool> {
    match text.to_ascii_lowercase().as_str() {
        "true" | "t" | "1" => Some(true),
        "false" | "f" | "0" => Some(false),
        _ => None,
    }
}

fn in_range(int: i128) -> Option<Value> {
    (i128::from(i64::MIN)..=i128::from(u64::MAX)).contains(&int).then_some(Value::Int(int))
}

fn integer(value: &Value) -> Option<i128> {
    let plain = value.as_str().and_then(|text| text.parse::<i64>().ok());
    plain.map(i128::from).or_else(|| number(value)?.trimmed().parse().ok())
}

fn number(value: &Value) -> Option<Decimal> {
    match value {
        Value::Decimal(decimal) => Some(decimal.clone()),
        Value::Text(text) => text.trim().parse().ok(),
        Value::Int(int) => int.to_string().parse().ok(),
        Value::Float(float) => float.to_string().parse().ok(),
        _ => None,
    }
}

fn float(value: &Value) -> Option<f64> {
    let parse = |text: &str| {
        let float: f64 = text.trim().parse().ok()?;
        let overflowed = float.is_infinite() && text.contains(|c: char| c.is_ascii_digit());
        let mut digits = text.split(['e', 'E']).next()?.bytes();
        let vanished = float == 0.0 && digits.any(|digit| matches!(digit, b'1'..=b'9'));
        (!overflowed && !vanished).then_some(float)
    };
    match value {
        Value::Float(float) => Some(*float),
        Value::Int(int) => Some(*int as f64),
        Value::Decimal(decimal) => parse(decimal.as_str()),
        Value::Text(text) => parse(text),
        _ => None,
    }
}

fn narrow(float: f64) -> Option<Value> {
    // Rounding the digits, not the double, gives the float that the master would read.
    let narrow: f32 = format!("{float:e}").parse().ok()?;
    (narrow.is_finite() == float.is_finite() && (narrow == 0.0) == (float == 0.0))
        .then(|| Value::from_f32(narrow))
}

/// What SQLite makes of a value that is stored in, or compared with, a column.
fn with_affinity(affinity: Affinity, value: &Value) -> Option<Value> {
    let numeric = matches!(affinity, Affinity::Numeric | Affinity::Real);
    let stored = match value {
        Value::Bool(bool) => Value::Int((*bool).into()),
        Value::Int(int) => i64::try_from(*int).ok()?.into(),
        Value::Float(float) if float.is_nan() => return None,
        Value::Float(_) | Value::Bytes(_) => value.clone(),
        Value::Array(_) => return None,
        _ => {
            let text = value.to_string();
            match numeric.then(|| sqlite_number(&text)).flatten() {
                // An integer of more than 64 bits would lose digits.
                Some(Value::Float(_)) if !text.contains(['.', 'e', 'E']) => return None,
                number => number.unwrap_or(Value::Text(text)),
            }
        }
    };
    Some(match (affinity, stored) {
        (Affinity::Text, number @ (Value::Int(_) | Value::Float(_))) => number.to_string().into(),
        (_, stored) => stored,
    })
}

pub(crate) fn sqlite_number(text: &str) -> Option<Value> {
    let text = text.trim_matches(|c: char| c.is_ascii_whitespace());
    if !text.bytes().all(|byte| byte.is_ascii_digit() || b"+-.eE".contains(&byte)) {
        return None;
    }
    text.parse::<i64>().map(Value::from).or_else(|_| text.parse().map(Value::Float)).ok()
}
