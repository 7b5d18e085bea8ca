//! Turning a value of one type into one of another, where nothing is lost that the master would keep.

use std::sync::Arc;

use nearcopy_core::Value;

use super::{Enum, Style, Type, float, text_input, time};
use crate::reason::{Cause, Reason};

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Conversion {
    /// The copy holds both types alike.
    Keep,
    /// From text, as the type reads it.
    Read(Type),
    /// From a number or a text, by way of its digits or letters.
    Reread(Type),
    /// From `float4` to `float8`.
    Widen,
    /// From `char`, whose padding does not count.
    Trim,
    ToTimestamp,
    /// From a day or a time on the session's clocks.
    ToInstant,
    /// To `varchar` of this length, which it must have room in.
    FitLength(usize),
    /// To `numeric`, without rounding.
    FitDigits {
        precision: usize,
        scale: usize,
    },
    Negate(Type),
    /// From an enum's label to its place in the order.
    Rank(Arc<Enum>),
    /// Of each element of an array.
    Each(Box<Conversion>),
    /// From an array to its elements, in one dimension and in order, with the nulls last.
    Sort,
}

impl Conversion {
    /// That of a cast, if the front makes it.
    pub(crate) fn between(from: &Type, to: &Type) -> Option<Self> {
        use Type::*;
        let is_exact = from.is_integer() || *from == Numeric;
        Some(match (from, to) {
            _ if from == to => Self::Keep,
            (Int2, Int4 | Int8) | (Int4, Int8) => Self::Keep,
            (_, Int2 | Int4 | Int8 | Numeric | Float4 | Float8 | Text | Varchar) if is_exact => {
                Self::Reread(to.clone())
            }
            (Float4, Float8) => Self::Widen,
            (Bpchar, Text | Varchar) => Self::Trim,
            (Text | Varchar, Text | Varchar | Bpchar) | (Uuid | Enum(_), Text | Varchar) => {
                Self::Keep
            }
            (Bool, Text | Varchar) => Self::Reread(Text),
            (Text | Varchar, Array(_)) => return None,
            (Text | Varchar, _) if to.is_comparable() => Self::Read(to.clone()),
            (Date, Timestamp) => Self::ToTimestamp,
            (Date | Timestamp, Timestamptz) => Self::ToInstant,
            (Array(from), Array(to)) if from.element_oid == from.element.oid() => {
                Self::between(&from.element, &to.element)?.of_each()
            }
            _ => return None,
        })
    }

    pub(crate) fn of_each(self) -> Self {
        if self == Self::Keep { self } else { Self::Each(self.into()) }
    }

    pub(crate) fn apply(&self, value: &Value, style: &Style) -> Result<Value, Reason> {
        let converted = match (self, value) {
            (Self::Keep, _) | (_, Value::Null) => Some(value.clone()),
            (Self::Read(ty), Value::Text(text)) => {
                return text_input::read(text, ty, style).ok_or_else(|| ty.doubt());
            }
            (Self::Each(conversion), Value::Array(items)) => {
                let item = |item: &Value| match item {
                    Value::Array(_) => self.apply(item, style),
                    _ => conversion.apply(item, style),
                };
                return items.iter().map(item).collect::<Result<_, _>>().map(Value::Array);
            }
            _ => self.apply_to_scalar(value, style),
        };
        converted.ok_or_else(|| Cause::Value.about("a value that a cast would change or refuse"))
    }

    fn apply_to_scalar(&self, value: &Value, style: &Style) -> Option<Value> {
        Some(match (self, value) {
            (Self::Reread(ty), Value::Int(int)) => {
                text_input::read(itoa::Buffer::new().format(*int), ty, style)?
            }
            (Self::Reread(ty), Value::Decimal(decimal)) => text_input::read(
                if ty.is_integer() { decimal.trimmed() } else { decimal.as_str() },
                ty,
                style,
            )?,
            (Self::Reread(_), Value::Bool(truth)) => truth.to_string().into(),
            (Self::Widen, Value::Float(float)) => Value::Float(float::single(*float).into()),
            (Self::Trim, Value::Text(text)) => text.trim_end_matches(' ').into(),
            (Self::ToTimestamp, Value::Date(at)) => match at.to_distant_unix_micros() {
                Some(micros) => Value::Timestamp(time::usual(micros)?),
                None => Value::Timestamp(*at),
            },
            (Self::ToInstant, Value::Date(at) | Value::Timestamp(at)) => {
                Value::TimestampTz(time::instant(*at, style.zone())?)
            }
            (Self::FitLength(length), Value::Text(text)) if text.chars().count() <= *length => {
                value.clone()
            }
            (Self::FitDigits { precision, scale }, Value::Decimal(decimal))
                if decimal.is_finite() =>
            {
                let (whole, fraction) = decimal.parts();
                let sign = if decimal.as_str().starts_with('-') { "-" } else { "" };
                let fits = fraction.len() <= *scale
                    && whole.trim_start_matches('0').len() + scale <= *precision;
                Value::Decimal(
                    format!("{sign}{whole}.{fraction:0<scale$}").parse().ok().filter(|_| fits)?,
                )
            }
            // The master reads a sign as a part of a literal, whose type may then be a smaller one.
            (Self::Negate(ty), Value::Int(int)) if *int != 1 << 31 && ty.holds(-int) => {
                Value::Int(-int)
            }
            (Self::Negate(_), Value::Float(float)) if !float.is_nan() => Value::Float(-float),
            (Self::Negate(_), Value::Decimal(decimal))
                if decimal.as_str() != "9223372036854775808" =>
            {
                let text = decimal.as_str();
                Value::Decimal(
                    text.strip_prefix('-')
                        .map_or(format!("-{text}"), str::to_owned)
                        .parse()
                        .ok()?,
                )
            }
            (Self::Rank(of), Value::Text(text)) => {
                Value::Int(of.labels.iter().position(|label| label == text)? as i128)
            }
            (Self::Sort, Value::Array(items)) => {
                let mut elements = Vec::from_iter(flattened(items).into_iter().cloned());
                elements.sort_unstable_by(Value::compare);
                Value::Array(elements)
            }
            _ => return None,
        })
    }
}

/// The elements of an array, whatever its dimensions.
pub(super) fn flattened(items: &[Value]) -> Vec<&Value> {
    match items.first() {
        Some(Value::Array(_)) => {
            items.iter().filter_map(Value::as_array).flat_map(flattened).collect()
        }
        _ => items.iter().collect(),
    }
}
