//! Values as the master prints them.

use nearcopy_core::{DateTime, Value};

use super::{Needs, Style, Type, float, time};
use crate::reason::{Cause, Reason};

pub(super) fn put(
    value: &Value,
    ty: &Type,
    style: &Style,
    out: &mut Vec<u8>,
) -> Result<(), Reason> {
    match (value, ty) {
        (Value::Int(int), _) => out.extend(itoa::Buffer::new().format(*int as i64).as_bytes()),
        (Value::Bool(truth), _) => out.push(if *truth { b't' } else { b'f' }),
        (Value::Decimal(decimal), _) => out.extend(decimal.as_str().as_bytes()),
        (Value::Text(text) | Value::Json(text), _) => {
            match ty {
                Type::Interval => style.require(Needs::INTERVAL_STYLE)?,
                Type::Array(of) => style.require(of.needs)?,
                Type::Opaque(of) => style.require(of.needs)?,
                _ => {}
            }
            out.extend(text.as_bytes());
        }
        (Value::Float(float), _) => {
            style.require(Needs::FLOAT_DIGITS)?;
            match ty {
                Type::Float4 => float::put_single(float::single(*float), out),
                _ => float::put_double(*float, out),
            }
        }
        (Value::Bytes(bytes), _) => {
            style.require(Needs::BYTEA_OUTPUT)?;
            let digits =
                |byte: &u8| [byte >> 4, byte & 15].map(|digit| b"0123456789abcdef"[digit as usize]);
            out.extend(b"\\x".iter().copied().chain(bytes.iter().flat_map(digits)));
        }
        (Value::Date(at), _) => put_time(*at, None, "", style, out)?,
        (Value::Timestamp(at), _) => put_time(*at, Some(' '), "", style, out)?,
        (Value::TimestampTz(at), _) => {
            let (local, east) =
                on_the_clocks(*at, style).ok_or_else(|| Cause::Setting.about("TimeZone"))?;
            put_time(local, Some(' '), &time::print_offset(east), style, out)?;
        }
        (Value::Array(items), Type::Array(of)) => put_array(items, &of.element, style, out)?,
        _ => return Err(ty.doubt()),
    }
    Ok(())
}

/// What the session's clocks show at an instant, and their offset.
fn on_the_clocks(at: DateTime, style: &Style) -> Option<(DateTime, i32)> {
    let Some(micros) = at.to_distant_unix_micros() else { return Some((at, 0)) };
    match style.zone()?.east_at(time::seconds(micros))? {
        0 => Some((at, 0)),
        east => Some((
            DateTime::from_distant_unix_micros(micros + i128::from(east) * time::SECOND)?,
            east,
        )),
    }
}

fn put_time(
    at: DateTime,
    separator: Option<char>,
    zone: &str,
    style: &Style,
    out: &mut Vec<u8>,
) -> Result<(), Reason> {
    style.require(Needs::DATE_STYLE)?;
    let mut text = String::with_capacity(40);
    at.write(separator, zone, &mut text);
    out.extend(text.as_bytes());
    Ok(())
}

fn put_array(
    items: &[Value],
    element: &Type,
    style: &Style,
    out: &mut Vec<u8>,
) -> Result<(), Reason> {
    out.push(b'{');
    for (place, item) in items.iter().enumerate() {
        out.extend((place > 0).then_some(b','));
        match item {
            Value::Null => out.extend(b"NULL"),
            Value::Array(inner) => put_array(inner, element, style, out)?,
            _ => {
                let start = out.len();
                put(item, element, style, out)?;
                quote_if_needed(out, start);
            }
        }
    }
    out.push(b'}');
    Ok(())
}

fn quote_if_needed(out: &mut Vec<u8>, start: usize) {
    let is_special = |byte: &u8| matches!(byte, b'"' | b'\\' | b',' | b'{' | b'}' | b' ' | 9..=13);
    let item = &out[start..];
    if item.is_empty() || item.eq_ignore_ascii_case(b"null") || item.iter().any(is_special) {
        let item = out.split_off(start);
        out.push(b'"');
        for byte in item {
            out.extend(matches!(byte, b'"' | b'\\').then_some(b'\\').into_iter().chain([byte]));
        }
        out.push(b'"');
    }
}
