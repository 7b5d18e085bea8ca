//! Values as bytes that sort as [`Value::compare`] does.
//!
//! No encoding is a prefix of another, so they can be joined, and inverted for descending order.
//! Equal values have one encoding: `4.5` and `4.50`, or `1` and `1.0`, are the same key.

use nearcopy_core::{Decimal, Value};

use super::{put_time, take, take_time};

/// The longest key that is stored or sought. fjall panics past 65,535 bytes.
pub(crate) const MAX_LENGTH: usize = 65_000;

const END: u8 = 0;
const BOOL: u8 = 1;
const NUMBER: u8 = 2;
const DECIMAL: u8 = 3;
const TEXT: u8 = 4;
const BYTES: u8 = 5;
const DATE: u8 = 6;
const TIMESTAMP: u8 = 7;
const TIMESTAMP_TZ: u8 = 8;
const JSON: u8 = 9;
const ARRAY: u8 = 10;
const NULL: u8 = 0xF0;

const SIGN: u64 = 1 << 63;
/// The kinds of decimal, in order. Those with digits are empty here.
const DECIMALS: [&str; 5] = ["-Infinity", "", "", "Infinity", "NaN"];
const NEGATIVE: u8 = 1;
const POSITIVE: u8 = 2;

/// Appends `value`.
pub(crate) fn put(value: &Value, descending: bool, out: &mut Vec<u8>) {
    inverted_if(descending, out, |out| match value {
        Value::Bool(bool) => out.extend([BOOL, u8::from(*bool)]),
        Value::Int(int) => put_number(*int as f64, (int - *int as f64 as i128) as i16, out),
        Value::Float(float) => put_number(*float, 0, out),
        Value::Decimal(decimal) => put_decimal(decimal, out),
        Value::Text(text) => put_string(TEXT, text.as_bytes(), out),
        Value::Bytes(bytes) => put_string(BYTES, bytes, out),
        Value::Json(text) => put_string(JSON, text.as_bytes(), out),
        Value::Date(at) | Value::Timestamp(at) | Value::TimestampTz(at) => {
            out.push(match value {
                Value::Date(_) => DATE,
                Value::Timestamp(_) => TIMESTAMP,
                _ => TIMESTAMP_TZ,
            });
            put_time(*at, out);
        }
        Value::Array(items) => {
            out.push(ARRAY);
            items.iter().for_each(|item| put(item, false, out));
            out.push(END);
        }
        _ => out.push(NULL),
    });
}

/// Appends the bytes that every text beginning with `prefix` begins with.
pub(crate) fn put_text_prefix(prefix: &str, descending: bool, out: &mut Vec<u8>) {
    inverted_if(descending, out, |out| {
        put_string(TEXT, prefix.as_bytes(), out);
        out.truncate(out.len() - 2);
    });
}

/// The first key after all that begin with `prefix`, which must have a byte below 255.
pub(crate) fn successor(prefix: &[u8]) -> Vec<u8> {
    let mut next = prefix.to_vec();
    while next.pop_if(|last| *last == u8::MAX).is_some() {}
    if let Some(last) = next.last_mut() {
        *last += 1;
    }
    next
}

fn inverted_if(invert: bool, out: &mut Vec<u8>, write: impl FnOnce(&mut Vec<u8>)) {
    let start = out.len();
    write(out);
    if invert {
        out[start..].iter_mut().for_each(|byte| *byte = !*byte);
    }
}

/// A number is the nearest float, then what an integer differs from that by.
fn put_number(float: f64, rest: i16, out: &mut Vec<u8>) {
    let bits = if float.is_nan() { !SIGN } else { (float + 0.0).to_bits() };
    out.push(NUMBER);
    out.extend(if bits & SIGN == 0 { bits | SIGN } else { !bits }.to_be_bytes());
    out.extend((rest ^ i16::MIN).to_be_bytes());
}

fn put_decimal(decimal: &Decimal, out: &mut Vec<u8>) {
    if let Some(kind) = DECIMALS.iter().position(|name| *name == decimal.as_str()) {
        return out.extend([DECIMAL, kind as u8]);
    }
    let negative = decimal.as_str().starts_with('-');
    out.extend([DECIMAL, if negative { NEGATIVE } else { POSITIVE }]);
    let (whole, fraction) = decimal.parts();
    inverted_if(negative, out, |out| {
        out.extend((whole.len() as u32).to_be_bytes());
        out.extend(whole.bytes().chain(fraction.bytes()).chain([END]));
    });
}

fn put_string(tag: u8, bytes: &[u8], out: &mut Vec<u8>) {
    out.push(tag);
    for piece in bytes.split_inclusive(|byte| *byte == 0) {
        out.extend_from_slice(piece);
        if piece.ends_with(&[0]) {
            out.push(u8::MAX);
        }
    }
    out.extend([0, END]);
}

/// Values equal to those that were put, in ascending order, into `bytes`.
pub(crate) fn decode(mut bytes: &[u8]) -> Option<Vec<Value>> {
    let mut values = Vec::new();
    while !bytes.is_empty() {
        values.push(take_value(&mut bytes, 0)?);
    }
    Some(values)
}

fn take_value(input: &mut &[u8], depth: usize) -> Option<Value> {
    Some(match take(input, 1)?[0] {
        NULL => Value::Null,
        BOOL => Value::Bool(take(input, 1)?[0] != 0),
        NUMBER => {
            let bits = u64::from_be_bytes(take(input, 8)?.try_into().ok()?);
            let float = f64::from_bits(if bits & SIGN == 0 { !bits } else { bits ^ SIGN });
            let rest = i16::from_be_bytes(take(input, 2)?.try_into().ok()?) ^ i16::MIN;
            match float.fract() == 0.0 && float.abs() <= u64::MAX as f64 {
                true => Value::Int(float as i128 + i128::from(rest)),
                false => Value::Float(float),
            }
        }
        DECIMAL => Value::Decimal(take_decimal(input)?.parse().ok()?),
        TEXT => Value::Text(String::from_utf8(take_string(input)?).ok()?),
        JSON => Value::Json(String::from_utf8(take_string(input)?).ok()?),
        BYTES => Value::Bytes(take_string(input)?),
        DATE => Value::Date(take_time(input)?),
        TIMESTAMP => Value::Timestamp(take_time(input)?),
        TIMESTAMP_TZ => Value::TimestampTz(take_time(input)?),
        ARRAY if depth < super::row::MAX_DEPTH => {
            let mut items = Vec::new();
            while *input.first()? != END {
                items.push(take_value(input, depth + 1)?);
            }
            take(input, 1)?;
            Value::Array(items)
        }
        _ => return None,
    })
}

fn take_decimal(input: &mut &[u8]) -> Option<String> {
    let (mask, sign) = match take(input, 1)?[0] {
        NEGATIVE => (u8::MAX, "-"),
        POSITIVE => (0, ""),
        kind => return DECIMALS.get(usize::from(kind)).map(|name| (*name).to_owned()),
    };
    let whole = take(input, 4)?.iter().fold(0, |sum, byte| sum << 8 | usize::from(byte ^ mask));
    let length = input.iter().position(|byte| byte ^ mask == END)?;
    let digits: String =
        take(input, length + 1)?[..length].iter().map(|b| char::from(b ^ mask)).collect();
    let (whole, fraction) = digits.split_at_checked(whole)?;
    Some(format!("{sign}{whole}.{fraction}"))
}

fn take_string(input: &mut &[u8]) -> Option<Vec<u8>> {
    let mut bytes = Vec::new();
    loop {
        match take(input, 1)?[0] {
            0 if take(input, 1)?[0] == END => return Some(bytes),
            byte => bytes.push(byte),
        }
    }
}
