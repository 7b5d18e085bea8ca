//! PostgreSQL's types: reading their values, writing them, and converting between them.
//!
//! Each reader takes only the plainest forms. Whatever else the master may make of a value, it is
//! left to say so itself.

mod binary_input;
mod binary_output;
mod conversion;
mod float;
mod style;
mod text_input;
mod text_output;
mod time;
mod zone;

use std::sync::Arc;

pub(crate) use conversion::Conversion;
use nearcopy_core::Value;
pub(crate) use style::{Needs, Style};
pub(crate) use zone::Zone;

use crate::protocol::request::Format;
use crate::reason::{Cause, Reason};

#[derive(Debug, PartialEq)]
pub(crate) struct Enum {
    pub(crate) oid: u32,
    pub(crate) array: u32,
    pub(crate) labels: Vec<String>,
}

#[derive(Debug, PartialEq)]
pub(crate) struct Array {
    pub(crate) oid: u32,
    pub(crate) element: Type,
    /// That of a domain, where the element's type is what underlies it.
    pub(crate) element_oid: u32,
    /// For a value that the copy holds as the master's text.
    pub(crate) needs: Needs,
}

/// A type whose values the copy holds as the master's text, and that the front only hands on.
#[derive(Debug, PartialEq)]
pub(crate) struct Opaque {
    pub(crate) oid: u32,
    pub(crate) size: i16,
    pub(crate) name: String,
    pub(crate) needs: Needs,
}

macro_rules! types {
    ($($variant:ident $name:literal $oid:literal $array:literal $size:literal,)+) => {
        #[derive(Clone, Debug, PartialEq)]
        pub(crate) enum Type {
            $($variant,)+
            Enum(Arc<Enum>),
            Array(Arc<Array>),
            Opaque(Arc<Opaque>),
        }

        impl Type {
            /// A scalar type or an array of one, that is built in.
            pub(crate) fn with_oid(oid: u32) -> Option<Self> {
                match oid {
                    $($oid => Some(Self::$variant), $array => Self::$variant.array(),)+
                    _ => None,
                }
            }

            /// The one with this name in `pg_catalog`.
            pub(crate) fn named(name: &str) -> Option<Self> {
                match name {
                    $($name => Some(Self::$variant),)+
                    _ => None,
                }
            }

            pub(crate) fn name(&self) -> &str {
                match self {
                    $(Self::$variant => $name,)+
                    Self::Enum(_) => "an enum",
                    Self::Array(_) => "an array",
                    Self::Opaque(opaque) => &opaque.name,
                }
            }

            pub(crate) fn oid(&self) -> u32 {
                match self {
                    $(Self::$variant => $oid,)+
                    Self::Enum(of) => of.oid,
                    Self::Array(of) => of.oid,
                    Self::Opaque(of) => of.oid,
                }
            }

            /// The bytes of one value; -1 if that varies.
            pub(crate) fn size(&self) -> i16 {
                match self {
                    $(Self::$variant => $size,)+
                    Self::Enum(_) => 4,
                    Self::Array(_) => -1,
                    Self::Opaque(of) => of.size,
                }
            }

            /// The type of its arrays.
            pub(crate) fn array(&self) -> Option<Self> {
                let oid = match self {
                    $(Self::$variant => $array,)+
                    Self::Enum(of) => of.array,
                    Self::Array(_) | Self::Opaque(_) => return None,
                };
                let needs = Needs::of(self.oid());
                Some(Self::Array(Array { oid, element: self.clone(), element_oid: self.oid(), needs }.into()))
            }
        }
    };
}

types! {
    Bool "bool" 16 1000 1,
    Int2 "int2" 21 1005 2,
    Int4 "int4" 23 1007 4,
    Int8 "int8" 20 1016 8,
    Numeric "numeric" 1700 1231 -1,
    Float4 "float4" 700 1021 4,
    Float8 "float8" 701 1022 8,
    Text "text" 25 1009 -1,
    Varchar "varchar" 1043 1015 -1,
    Bpchar "bpchar" 1042 1014 -1,
    Name "name" 19 1003 64,
    Bytea "bytea" 17 1001 -1,
    Date "date" 1082 1182 4,
    Timestamp "timestamp" 1114 1115 8,
    Timestamptz "timestamptz" 1184 1185 8,
    Time "time" 1083 1183 8,
    Timetz "timetz" 1266 1270 12,
    Interval "interval" 1186 1187 16,
    Uuid "uuid" 2950 2951 16,
    Json "json" 114 199 -1,
    Jsonb "jsonb" 3802 3807 -1,
    Inet "inet" 869 1041 -1,
    Cidr "cidr" 650 651 -1,
    Oid "oid" 26 1028 4,
}

/// Each converts unasked to those after it.
const NUMBERS: [Type; 6] =
    [Type::Int2, Type::Int4, Type::Int8, Type::Numeric, Type::Float4, Type::Float8];
const INSTANTS: [Type; 3] = [Type::Date, Type::Timestamp, Type::Timestamptz];

impl Type {
    pub(crate) fn is_integer(&self) -> bool {
        matches!(self, Self::Int2 | Self::Int4 | Self::Int8)
    }

    pub(crate) fn is_string(&self) -> bool {
        matches!(self, Self::Text | Self::Varchar | Self::Bpchar)
    }

    pub(crate) fn is_comparable(&self) -> bool {
        NUMBERS.contains(self)
            || INSTANTS.contains(self)
            || self.is_string()
            || matches!(self, Self::Bool | Self::Bytea | Self::Time | Self::Uuid | Self::Enum(_))
    }

    /// The one that values of both take in a list, with this one's first.
    pub(crate) fn common(&self, later: &Self) -> Option<Self> {
        let wider = |family: &[Self]| {
            let place = |ty| family.iter().position(|member| member == ty);
            Some(family[place(self)?.max(place(later)?)].clone())
        };
        let is_alike = self == later || (self.is_string() && later.is_string());
        wider(&NUMBERS).or_else(|| wider(&INSTANTS)).or(is_alike.then(|| self.clone()))
    }

    /// The one that an operator compares values of both as.
    pub(crate) fn compared_with(&self, other: &Self) -> Option<Self> {
        let both = [self, other];
        Some(match self.common(other).filter(Self::is_comparable)? {
            Self::Float4 if self != other => Self::Float8,
            Self::Text | Self::Varchar | Self::Bpchar => {
                let is_padded = both.contains(&&Self::Bpchar) && !both.contains(&&Self::Text);
                if is_padded { Self::Bpchar } else { Self::Text }
            }
            common => common,
        })
    }

    /// Whether an integer type has room for `int`.
    fn holds(&self, int: i128) -> bool {
        match self {
            Self::Int2 => i16::try_from(int).is_ok(),
            Self::Int4 => i32::try_from(int).is_ok(),
            _ => i64::try_from(int).is_ok(),
        }
    }

    /// The value of a parameter.
    pub(crate) fn read(
        &self,
        bytes: &[u8],
        format: Format,
        style: &Style,
    ) -> Result<Value, Reason> {
        let value = match format {
            Format::Text => {
                text_input::text(bytes).and_then(|text| text_input::read(text, self, style))
            }
            Format::Binary => binary_input::read(bytes, self),
        };
        value.ok_or_else(|| self.doubt())
    }

    /// Appends a value of a DataRow, with its length.
    pub(crate) fn put(
        &self,
        value: &Value,
        format: Format,
        style: &Style,
        out: &mut Vec<u8>,
    ) -> Result<(), Reason> {
        if value.is_null() {
            out.extend((-1_i32).to_be_bytes());
            return Ok(());
        }

        let start = out.len();
        out.extend([0; 4]);
        match format {
            Format::Text => text_output::put(value, self, style, out)?,
            Format::Binary => binary_output::put(value, self, style, out)?,
        }
        let length = (out.len() - start - 4) as u32;
        out[start..start + 4].copy_from_slice(&length.to_be_bytes());
        Ok(())
    }

    fn doubt(&self) -> Reason {
        Cause::Value.about(format!("a value for {} that the front does not take", self.name()))
    }
}
