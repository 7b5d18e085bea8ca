//! Columns and their types.

use serde::{Deserialize, Serialize};

use super::Ranking;
use crate::{Collation, Error, Input, Result, Value};

/// How a type declares a column that holds the number of a large object.
pub(crate) const LARGE_OBJECT: &str = "large object";
const LOOSENED: &str = "one type requires it, and another lacks it";

/// What a column holds, as far as copying and comparing it is concerned.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Type {
    /// [`Value::Bool`].
    Bool,
    /// [`Value::Int`].
    Int,
    /// [`Value::Float`], rounded to 32 bits.
    Float32,
    /// [`Value::Float`].
    Float64,
    /// [`Value::Decimal`].
    Decimal,
    /// [`Value::Text`].
    Text,
    /// [`Value::Bytes`].
    Bytes,
    /// [`Value::Date`].
    Date,
    /// [`Value::Timestamp`].
    Timestamp,
    /// [`Value::TimestampTz`].
    TimestampTz,
    /// [`Value::Text`], in lower case with hyphens.
    Uuid,
    /// [`Value::Text`] that can be tested for equality, but has an order of the master's own.
    Enum,
    /// [`Value::Json`].
    Json,
    /// [`Value::Array`].
    Array(Box<Type>),
    /// [`Value::Array`] of key and value pairs, each an array of two.
    Map(Box<Type>, Box<Type>),
    /// A SQLite column: an integer, float, text or byte string, whatever it declares.
    Dynamic(Affinity),
    /// [`Value::Text`] as the master prints it, which only some columns can compare.
    Other,
}

/// The conversion that SQLite applies to a value on its way into a column.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Affinity {
    /// Text that spells a number becomes one.
    Numeric,
    /// The same, and integers become floats.
    Real,
    /// Numbers become text.
    Text,
    /// No conversion, in a column declared as a blob.
    Blob,
    /// No conversion, in a column with no declared type.
    None,
}

/// The part of a collection that a test or an index is about.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Members {
    /// The elements of a list or set, or the values of a map.
    Values,
    /// The keys of a map.
    Keys,
}

impl Members {
    /// These members of `collection`, a value of type `ty`.
    pub fn of<'a>(
        self,
        collection: &'a Value,
        ty: &Type,
    ) -> impl Iterator<Item = &'a Value> + use<'a> {
        let paired = matches!(ty, Type::Map(..));
        collection.as_array().into_iter().flatten().filter_map(move |item| match paired {
            true => item.as_array()?.get(usize::from(self == Self::Values)),
            false => Some(item),
        })
    }
}

impl Type {
    /// Whether `=` gives the same answer here as on the master.
    pub fn has_equality(&self) -> bool {
        self.has_order() || *self == Self::Enum
    }

    /// Whether `<` and sorting can be done faithfully.
    pub fn has_order(&self) -> bool {
        !matches!(self, Self::Enum | Self::Json | Self::Array(_) | Self::Map(..) | Self::Other)
    }

    /// The type of a collection's `members`, if it has such.
    pub fn member(&self, members: Members) -> Option<&Self> {
        match (self, members) {
            (Self::Array(member), Members::Values)
            | (Self::Map(_, member), Members::Values)
            | (Self::Map(member, _), Members::Keys) => Some(member),
            _ => None,
        }
    }

    pub(crate) fn is_collection(&self) -> bool {
        matches!(self, Self::Array(_) | Self::Map(..))
    }

    pub(crate) fn describe(&self) -> &'static str {
        match self {
            Self::Bool => "true or false",
            Self::Int => "an integer of at most 64 bits",
            Self::Float32 => "a number that fits a 32-bit float",
            Self::Float64 => "a number that fits a 64-bit float",
            Self::Decimal => "a decimal number",
            Self::Text | Self::Enum | Self::Other => "text",
            Self::Bytes => "a byte string",
            Self::Date => "a date such as 2024-01-31",
            Self::Timestamp => "a time with no zone, such as 2024-01-31T10:00:00.123456",
            Self::TimestampTz => "a time such as 2024-01-31T10:00:00.123456Z",
            Self::Uuid => "a UUID",
            Self::Json => "JSON",
            Self::Array(_) => "an array of at most 6 dimensions",
            Self::Map(..) => "an array of key and value pairs",
            Self::Dynamic(_) => "a 64-bit integer, a float, text or bytes",
        }
    }
}

/// One column of a table.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Column {
    /// A number that stays the same when the column is renamed.
    pub id: u32,
    /// The name, exactly as the master spells it.
    pub name: String,
    /// What it holds.
    pub ty: Type,
    /// Whether it may be `NULL`.
    pub nullable: bool,
    /// The equality of its text.
    pub collation: Collation,
    /// Whether only the master may set it.
    pub generated: bool,
    /// Whether the master's change feed leaves out its value, which must then be read.
    pub unlogged: bool,
    /// Whether the store gives it a value of its own if an insert does not.
    pub automatic: bool,
    /// In the local store, the JSON text of its value where none was given.
    pub default: Option<String>,
    /// The least and greatest integer that it holds, where that is known.
    pub range: Option<(i64, u64)>,
    /// The digits kept after the point, for decimals and seconds.
    pub scale: Option<u32>,
    /// The type as the master declares it, such as `varchar(40)`.
    pub declared: String,
    /// Whatever else the master's dialect needs to read and write the column.
    pub native: String,
    /// How comparing here still differs from the master.
    pub differences: Vec<String>,
    /// The master's order of its values, if they are text and that is not theirs.
    #[doc(hidden)]
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub ranking: Option<Ranking>,
}

impl Column {
    /// A column that must have a value.
    pub fn new(name: impl Into<String>, ty: Type) -> Self {
        Self {
            id: 0,
            name: name.into(),
            declared: format!("{ty:?}").to_lowercase(),
            ty,
            nullable: false,
            collation: Collation::default(),
            generated: false,
            unlogged: false,
            automatic: false,
            default: None,
            range: None,
            scale: None,
            native: String::new(),
            differences: Vec::new(),
            ranking: None,
        }
    }

    /// Allows `NULL`.
    pub fn nullable(mut self) -> Self {
        self.nullable = true;
        self
    }

    /// Has the local store number it on insert.
    pub fn automatic(mut self) -> Self {
        self.automatic = true;
        self
    }

    /// Sets the value that the local store uses where none was given.
    pub fn default(mut self, value: impl Into<Value>) -> Self {
        self.default = Some(value.into().to_json(&self.ty));
        self
    }

    /// Sets the equality of its text.
    pub fn collation(mut self, collation: Collation) -> Self {
        self.collation = collation;
        self
    }

    /// Whether it holds the number of a large object.
    #[doc(hidden)]
    pub fn is_large(&self) -> bool {
        self.declared == LARGE_OBJECT
    }

    /// Makes a required column nullable, for the sake of a type that lacks it.
    pub(crate) fn loosen(&mut self) {
        self.nullable = true;
        self.differences.push(LOOSENED.into());
    }

    /// Whether its nulls stand for rows that were given no value.
    #[doc(hidden)]
    pub fn is_loosened(&self) -> bool {
        self.differences.iter().any(|difference| difference == LOOSENED)
    }

    /// Whether it can be compared and sorted faithfully.
    pub fn has_order(&self) -> bool {
        self.ty.has_order() || self.ranking.is_some()
    }

    /// The value that `input` stands for in this column.
    pub fn parse(&self, input: &Input) -> Result<Value> {
        input.to_value(&self.ty).map_err(|error| self.blame(error))
    }

    /// Refuses a value that is out of range, or that the master would round on its way in.
    pub(crate) fn check_fit(&self, value: &Value) -> Result<()> {
        self.check_range(value)?;
        self.check_scale(value)
    }

    /// Refuses an integer that the column cannot hold, also within a collection.
    #[doc(hidden)]
    pub fn check_range(&self, value: &Value) -> Result<()> {
        let Some((least, most)) = self.range else { return Ok(()) };
        match value {
            Value::Array(items) => items.iter().try_for_each(|item| self.check_range(item)),
            Value::Int(int) if !(least.into()..=most.into()).contains(int) => {
                Err(self.blame(Error::invalid(format!("{int} does not fit {}", self.declared))))
            }
            _ => Ok(()),
        }
    }

    fn check_scale(&self, value: &Value) -> Result<()> {
        let Some(scale) = self.scale else { return Ok(()) };
        let fits = match value {
            Value::Array(items) => return items.iter().try_for_each(|item| self.check_scale(item)),
            Value::Decimal(decimal) => decimal.parts().1.len() <= scale as usize,
            Value::Timestamp(at) | Value::TimestampTz(at) => {
                at.micros() % 10_u64.pow(6_u32.saturating_sub(scale)) == 0
            }
            // A time of day.
            Value::Text(time) => time.split('.').skip(1).all(|fraction| {
                fraction
                    .bytes()
                    .take_while(u8::is_ascii_digit)
                    .skip(scale as usize)
                    .all(|digit| digit == b'0')
            }),
            _ => true,
        };
        let rounded = || format!("{} would round {value} to {scale} decimals", self.declared);
        fits.then_some(()).ok_or_else(|| self.blame(Error::invalid(rounded())))
    }

    pub(crate) fn blame(&self, error: Error) -> Error {
        error.context(format_args!("column {}", self.name))
    }
}
