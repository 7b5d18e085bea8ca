//! Values as clients send them in binary.

use std::fmt::Write;

use nearcopy_core::{DateTime, Value};

use super::text_input::{MAX_DIGITS, text, uuid};
use super::{Array, Type, time};
use crate::protocol::Reader;

pub(super) fn read(bytes: &[u8], ty: &Type) -> Option<Value> {
    let mut reader = Reader(bytes);
    let value = match ty {
        Type::Bool => Value::Bool(reader.array()? != [0]),
        Type::Int2 => i16::from_be_bytes(reader.array()?).into(),
        Type::Int4 => reader.i32()?.into(),
        Type::Int8 => i64::from_be_bytes(reader.array()?).into(),
        Type::Numeric => Value::Decimal(numeric(&mut reader)?.parse().ok()?),
        Type::Float4 => Value::from_f32(f32::from_be_bytes(reader.array()?)),
        Type::Float8 => Value::Float(f64::from_be_bytes(reader.array()?)),
        Type::Date => Value::Date(match reader.i32()? {
            days @ (i32::MIN | i32::MAX) => time::infinity(days > 0)?,
            days => time::usual(i128::from(days) * time::DAY + time::EPOCH)?,
        }),
        Type::Timestamp => Value::Timestamp(timestamp(&mut reader)?),
        Type::Timestamptz => Value::TimestampTz(timestamp(&mut reader)?),
        Type::Time => time::print_clock(i64::from_be_bytes(reader.array()?).into())?.into(),
        Type::Array(of) => Value::Array(array(&mut reader, of)?),
        Type::Text | Type::Varchar | Type::Bpchar => return text(bytes).map(Value::from),
        Type::Enum(of) => {
            return Some(of.labels.iter().find(|label| label.as_bytes() == bytes)?.as_str().into());
        }
        Type::Bytea => return Some(bytes.into()),
        Type::Uuid => return uuid(bytes),
        _ => return None,
    };
    reader.end(value)
}

fn timestamp(reader: &mut Reader<'_>) -> Option<DateTime> {
    match i64::from_be_bytes(reader.array()?) {
        micros @ (i64::MIN | i64::MAX) => time::infinity(micros > 0),
        micros => time::usual(i128::from(micros) + time::EPOCH),
    }
}

/// Its groups are digits in base 10,000, of which the first counts that to the power of the weight.
fn numeric(reader: &mut Reader<'_>) -> Option<String> {
    let count = reader.u16()?;
    let weight = i32::from(reader.u16()?.cast_signed());
    let (sign, scale) = (reader.u16()?, usize::from(reader.u16()?));
    let groups = (0..count).map(|_| reader.u16().filter(|group| *group < 10_000));
    let groups = groups.collect::<Option<Vec<_>>>()?;
    if scale > MAX_DIGITS || weight.unsigned_abs() as usize > MAX_DIGITS / 4 {
        return None;
    }

    let mut text = String::from(match sign {
        0 => "",
        0x4000 => "-",
        0xC000 => return Some("NaN".into()),
        _ => return None,
    });
    for power in (-(scale.div_ceil(4) as i32)..=weight.max(0)).rev() {
        let group = usize::try_from(weight - power).ok().and_then(|at| groups.get(at));
        write!(text, "{:04}{}", group.unwrap_or(&0), if power == 0 { "." } else { "" }).ok()?;
    }
    // The master cuts off the digits past the scale too.
    text.truncate(text.find('.')? + 1 + scale);
    Some(text)
}

/// One of at most one dimension, which begins at 1.
fn array(reader: &mut Reader<'_>, of: &Array) -> Option<Vec<Value>> {
    let count = match (reader.i32()?, reader.i32()?, reader.u32()? == of.element_oid) {
        (0, 0 | 1, true) => 0,
        (1, 0 | 1, true) => reader.u32().filter(|_| reader.i32() == Some(1))?,
        _ => return None,
    };
    let item = |_| reader.value()?.map_or(Some(Value::Null), |bytes| read(bytes, &of.element));
    (0..count).map(item).collect()
}
