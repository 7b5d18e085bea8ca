//! A number followed by exact values: a row with its layout, or the payload of an index entry.

use nearcopy_core::Value;
use nearcopy_core::backend::Lent;

use super::{put_time, take, take_time};

/// How deep arrays nest, which bounds the recursion on damaged bytes.
pub(crate) const MAX_DEPTH: usize = 32;

/// The memory of a longer value is not used again, or a small row could be kept with all of it.
const REUSED: usize = 1024;

const NULL: u8 = 0;
const FALSE: u8 = 1;
const TRUE: u8 = 2;
const NATURAL: u8 = 3;
const NEGATIVE: u8 = 4;
const FLOAT: u8 = 5;
const DECIMAL: u8 = 6;
const TEXT: u8 = 7;
const BYTES: u8 = 8;
const DATE: u8 = 9;
const TIMESTAMP: u8 = 10;
const TIMESTAMP_TZ: u8 = 11;
const JSON: u8 = 12;
const ARRAY: u8 = 13;
/// No value begins with this. In an index entry, a stored row follows.
const CARRIED: u8 = 14;

pub(crate) fn encode<'a>(
    number: u32,
    values: impl IntoIterator<Item = &'a Value>,
    out: &mut Vec<u8>,
) {
    put_varint(number.into(), out);
    values.into_iter().for_each(|value| put(value, out));
}

/// The payload of an index entry that carries the stored `row`.
pub(crate) fn encode_carried(number: u32, row: &[u8], out: &mut Vec<u8>) {
    put_varint(number.into(), out);
    out.push(CARRIED);
    out.extend_from_slice(row);
}

/// The stored row in the payload of an index entry, if it carries one.
pub(crate) fn carried(mut bytes: &[u8]) -> Option<&[u8]> {
    take_varint(&mut bytes)?;
    bytes.strip_prefix(&[CARRIED])
}

/// The number alone.
pub(crate) fn number(mut bytes: &[u8]) -> Option<u32> {
    take_varint(&mut bytes)?.try_into().ok()
}

/// The number and the values, of which there are probably `expected`.
pub(crate) fn decode(mut bytes: &[u8], expected: usize) -> Option<(u32, Vec<Value>)> {
    let number = take_varint(&mut bytes)?.try_into().ok()?;
    let mut values = Vec::with_capacity(expected);
    while !bytes.is_empty() {
        values.push(take_value(&mut bytes, 0)?);
    }
    Some((number, values))
}

/// Puts the values that follow the number into `places`, whose memory is used again. There must be
/// one for each.
pub(crate) fn decode_over(mut bytes: &[u8], places: &mut [Value]) -> Option<()> {
    take_varint(&mut bytes)?;
    places.iter_mut().try_for_each(|place| take_over(&mut bytes, place))?;
    bytes.is_empty().then_some(())
}

/// The same, for values that belong at `positions`.
pub(crate) fn decode_at(mut bytes: &[u8], positions: &[usize], places: &mut [Value]) -> Option<()> {
    take_varint(&mut bytes)?;
    positions.iter().try_for_each(|at| take_over(&mut bytes, places.get_mut(*at)?))?;
    bytes.is_empty().then_some(())
}

/// Points `row` at the values that follow the number, which belong at `positions`. There must be one
/// for each. An array cannot be lent.
pub(crate) fn lend<'a>(
    mut bytes: &'a [u8],
    positions: impl IntoIterator<Item = usize>,
    row: &mut [Lent<'a>],
) -> Option<()> {
    take_varint(&mut bytes)?;
    for at in positions {
        take_lent(&mut bytes, row.get_mut(at)?)?;
    }
    bytes.is_empty().then_some(())
}

fn put(value: &Value, out: &mut Vec<u8>) {
    let mut tagged = |tag, number: u64, bytes: &[u8]| {
        out.push(tag);
        put_varint(number, out);
        out.extend_from_slice(bytes);
    };
    let mut string = |tag, bytes: &[u8]| tagged(tag, bytes.len() as u64, bytes);
    match value {
        Value::Decimal(decimal) => string(DECIMAL, decimal.as_str().as_bytes()),
        Value::Text(text) => string(TEXT, text.as_bytes()),
        Value::Json(text) => string(JSON, text.as_bytes()),
        Value::Bytes(bytes) => string(BYTES, bytes),
        Value::Int(int @ 0..) => tagged(NATURAL, *int as u64, &[]),
        Value::Int(int) => tagged(NEGATIVE, !int as u64, &[]),
        Value::Array(items) => {
            tagged(ARRAY, items.len() as u64, &[]);
            items.iter().for_each(|item| put(item, out));
        }
        Value::Bool(bool) => out.push(if *bool { TRUE } else { FALSE }),
        Value::Float(float) => out.extend([FLOAT].into_iter().chain(float.to_le_bytes())),
        Value::Date(at) => put_time(*at, after(DATE, out)),
        Value::Timestamp(at) => put_time(*at, after(TIMESTAMP, out)),
        Value::TimestampTz(at) => put_time(*at, after(TIMESTAMP_TZ, out)),
        _ => out.push(NULL),
    }
}

fn after(tag: u8, out: &mut Vec<u8>) -> &mut Vec<u8> {
    out.push(tag);
    out
}

fn take_value(input: &mut &[u8], depth: usize) -> Option<Value> {
    Some(match take(input, 1)?[0] {
        NULL => Value::Null,
        FALSE => Value::Bool(false),
        TRUE => Value::Bool(true),
        NATURAL => Value::Int(take_varint(input)?.into()),
        NEGATIVE => Value::Int(!i128::from(take_varint(input)?)),
        FLOAT => Value::Float(f64::from_le_bytes(take(input, 8)?.try_into().ok()?)),
        DECIMAL => Value::Decimal(take_text(input)?.parse().ok()?),
        TEXT => Value::Text(take_text(input)?.to_owned()),
        JSON => Value::Json(take_text(input)?.to_owned()),
        BYTES => Value::Bytes(take_string(input)?.to_vec()),
        DATE => Value::Date(take_time(input)?),
        TIMESTAMP => Value::Timestamp(take_time(input)?),
        TIMESTAMP_TZ => Value::TimestampTz(take_time(input)?),
        ARRAY if depth < MAX_DEPTH => {
            let items = (0..take_varint(input)?).map(|_| take_value(input, depth + 1));
            Value::Array(items.collect::<Option<_>>()?)
        }
        _ => return None,
    })
}

/// Each arm writes to `place` itself. A value that is put together and then moved stalls the processor.
#[inline]
fn take_lent<'a>(input: &mut &'a [u8], place: &mut Lent<'a>) -> Option<()> {
    match take(input, 1)?[0] {
        NULL => *place = Lent::Null,
        FALSE => *place = Lent::Bool(false),
        TRUE => *place = Lent::Bool(true),
        NATURAL => *place = Lent::Int(take_varint(input)?.into()),
        NEGATIVE => *place = Lent::Int(!i128::from(take_varint(input)?)),
        FLOAT => *place = Lent::Float(f64::from_le_bytes(take(input, 8)?.try_into().ok()?)),
        DECIMAL => *place = Lent::Decimal(take_string(input)?),
        TEXT => *place = Lent::Text(take_string(input)?),
        JSON => *place = Lent::Json(take_string(input)?),
        BYTES => *place = Lent::Bytes(take_string(input)?),
        DATE => *place = Lent::Date(take_time(input)?),
        TIMESTAMP => *place = Lent::Timestamp(take_time(input)?),
        TIMESTAMP_TZ => *place = Lent::TimestampTz(take_time(input)?),
        _ => return None,
    }
    Some(())
}

fn take_over(input: &mut &[u8], place: &mut Value) -> Option<()> {
    match (*input.first()?, place) {
        (TEXT, Value::Text(held)) | (JSON, Value::Json(held)) if held.capacity() <= REUSED => {
            take(input, 1)?;
            take_text(input)?.clone_into(held);
        }
        (BYTES, Value::Bytes(held)) if held.capacity() <= REUSED => {
            take(input, 1)?;
            take_string(input)?.clone_into(held);
        }
        (DECIMAL, Value::Decimal(held)) if held.as_str().len() <= REUSED => {
            take(input, 1)?;
            held.assign(take_text(input)?).ok()?;
        }
        (_, place) => *place = take_value(input, 0)?,
    }
    Some(())
}

fn take_string<'a>(input: &mut &'a [u8]) -> Option<&'a [u8]> {
    let length = take_varint(input)?.try_into().ok()?;
    take(input, length)
}

fn take_text<'a>(input: &mut &'a [u8]) -> Option<&'a str> {
    str::from_utf8(take_string(input)?).ok()
}

fn put_varint(mut number: u64, out: &mut Vec<u8>) {
    while number >= 0x80 {
        out.push(number as u8 | 0x80);
        number >>= 7;
    }
    out.push(number as u8);
}

fn take_varint(input: &mut &[u8]) -> Option<u64> {
    let mut number = 0;
    for shift in (0..64).step_by(7) {
        let byte = take(input, 1)?[0];
        number |= u64::from(byte & 0x7F) << shift;
        if byte < 0x80 {
            return Some(number);
        }
    }
    None
}
