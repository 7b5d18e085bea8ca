//! Equality, order and hashing of values.

use std::cmp::Ordering;
use std::hash::{Hash, Hasher};

use super::Value;

impl PartialEq for Value {
    fn eq(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Float(a), Self::Float(b)) => {
                a.to_bits() == b.to_bits() || (a.is_nan() && b.is_nan())
            }
            (Self::Decimal(a), Self::Decimal(b)) => a.as_str() == b.as_str(),
            (Self::Array(a), Self::Array(b)) => a == b,
            (Self::Int(_), Self::Float(_)) | (Self::Float(_), Self::Int(_)) => false,
            _ => self.compare(other).is_eq(),
        }
    }
}

impl Eq for Value {}

impl Value {
    /// The order of queries and keys: numbers by value with NaN above them, text by code point,
    /// `NULL` last. Where SQLite mixes types in a column, numbers come before text before bytes.
    pub fn compare(&self, other: &Self) -> Ordering {
        use Value::*;
        match (self, other) {
            (Bool(a), Bool(b)) => a.cmp(b),
            (Int(a), Int(b)) => a.cmp(b),
            (Float(a), Float(b)) => a.partial_cmp(b).unwrap_or(a.is_nan().cmp(&b.is_nan())),
            (Int(a), Float(b)) => compare_mixed(*a, *b),
            (Float(a), Int(b)) => compare_mixed(*b, *a).reverse(),
            (Decimal(a), Decimal(b)) => a.compare(b),
            (Text(a), Text(b)) | (Json(a), Json(b)) => a.cmp(b),
            (Bytes(a), Bytes(b)) => a.cmp(b),
            (Date(a), Date(b))
            | (Timestamp(a), Timestamp(b))
            | (TimestampTz(a), TimestampTz(b)) => a.cmp(b),
            (Array(a), Array(b)) => Self::compare_all(a, b),
            _ => self.rank().cmp(&other.rank()),
        }
    }

    /// [`Value::compare`] on each pair in turn; a prefix comes first.
    pub fn compare_all(a: &[Self], b: &[Self]) -> Ordering {
        let mut pairs = a.iter().zip(b).map(|(a, b)| a.compare(b));
        pairs.find(|order| order.is_ne()).unwrap_or(a.len().cmp(&b.len()))
    }

    fn rank(&self) -> u8 {
        match self {
            Self::Bool(_) => 0,
            Self::Int(_) | Self::Float(_) => 1,
            Self::Decimal(_) => 2,
            Self::Text(_) => 3,
            Self::Bytes(_) => 4,
            Self::Date(_) => 5,
            Self::Timestamp(_) => 6,
            Self::TimestampTz(_) => 7,
            Self::Json(_) => 8,
            Self::Array(_) => 9,
            Self::Null => 10,
        }
    }

    /// Hashes so that values which [`Value::compare`] finds equal agree.
    pub(crate) fn hash_by_value(&self, state: &mut impl Hasher) {
        match self {
            Self::Null => state.write_u8(0),
            Self::Bool(bool) => bool.hash(state),
            Self::Int(int) => state.write_u64(*int as u64),
            Self::Float(float) if float.fract() == 0.0 => state.write_u64(*float as i128 as u64),
            Self::Float(float) if float.is_nan() => state.write_u8(1),
            Self::Float(float) => state.write_u64(float.to_bits()),
            Self::Decimal(decimal) => decimal.trimmed().hash(state),
            Self::Text(text) | Self::Json(text) => text.hash(state),
            Self::Bytes(bytes) => bytes.hash(state),
            Self::Date(at) | Self::Timestamp(at) | Self::TimestampTz(at) => at.hash(state),
            Self::Array(items) => items.iter().for_each(|item| item.hash_by_value(state)),
        }
    }

    /// Appends bytes that differ whenever `==` says the values do, on every platform. ETags are
    /// hashes of them, so changing them changes every ETag that clients hold.
    pub(crate) fn fingerprint(&self, out: &mut Vec<u8>) {
        let mut put = |tag: u8, bytes: &[u8]| {
            out.push(tag);
            out.extend((bytes.len() as u64).to_le_bytes());
            out.extend(bytes);
        };
        match self {
            Self::Null => put(0, &[]),
            Self::Bool(bool) => put(1, &[u8::from(*bool)]),
            Self::Int(int) => put(2, &int.to_le_bytes()),
            Self::Float(float) if float.is_nan() => put(3, &[]),
            Self::Float(float) => put(3, &float.to_le_bytes()),
            Self::Decimal(decimal) => put(4, decimal.as_str().as_bytes()),
            Self::Text(text) => put(5, text.as_bytes()),
            Self::Bytes(bytes) => put(6, bytes),
            Self::Date(at) => put(7, &at.to_bits().to_le_bytes()),
            Self::Timestamp(at) => put(8, &at.to_bits().to_le_bytes()),
            Self::TimestampTz(at) => put(9, &at.to_bits().to_le_bytes()),
            Self::Json(text) => put(10, text.as_bytes()),
            Self::Array(items) => {
                put(11, &(items.len() as u64).to_le_bytes());
                items.iter().for_each(|item| item.fingerprint(out));
            }
        }
    }
}

/// Exact, where converting either side to the other's type would round.
fn compare_mixed(int: i128, float: f64) -> Ordering {
    match (int as f64).partial_cmp(&float) {
        Some(Ordering::Equal) => int.cmp(&(float as i128)),
        Some(order) => order,
        None => Ordering::Less,
    }
}
