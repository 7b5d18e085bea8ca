//! Values as the master sends them in binary.

use std::net::IpAddr;

use bytes::BufMut;
use nearcopy_core::{DateTime, Decimal, Value};

use super::time::{self, Interval};
use super::{Array, Style, Type, float, text_input};
use crate::protocol::request::Format;
use crate::reason::{Cause, Reason};

pub(super) fn put(
    value: &Value,
    ty: &Type,
    style: &Style,
    out: &mut Vec<u8>,
) -> Result<(), Reason> {
    match (value, ty) {
        (Value::Array(items), Type::Array(of)) => put_array(items, of, style, out),
        _ => put_scalar(value, ty, style, out).ok_or_else(|| Cause::Format.about(ty.name())),
    }
}

fn put_scalar(value: &Value, ty: &Type, style: &Style, out: &mut Vec<u8>) -> Option<()> {
    match (value, ty) {
        (Value::Bool(truth), _) => out.put_u8((*truth).into()),
        (Value::Int(int), Type::Int2) => out.put_i16((*int).try_into().ok()?),
        (Value::Int(int), Type::Int4) => out.put_i32((*int).try_into().ok()?),
        (Value::Int(int), Type::Int8) => out.put_i64((*int).try_into().ok()?),
        (Value::Decimal(decimal), _) => put_numeric(decimal, out)?,
        (Value::Float(float), Type::Float4) => out.put_f32(float::single(*float)),
        (Value::Float(float), Type::Float8) => out.put_f64(*float),
        (Value::Bytes(bytes), _) => out.put_slice(bytes),
        (Value::Date(at), _) => out.put_i32(count(*at, time::DAY, [i32::MIN, i32::MAX])?),
        (Value::Timestamp(at) | Value::TimestampTz(at), _) => {
            out.put_i64(count(*at, 1, [i64::MIN, i64::MAX])?);
        }
        (Value::Json(text), _) => {
            // The version of the format.
            out.extend((*ty == Type::Jsonb).then_some(1));
            out.put_slice(text.as_bytes());
        }
        (Value::Text(text), _) => put_printed(text, ty, style, out)?,
        _ => return None,
    }
    Some(())
}

/// For the types that the copy holds as the master's text.
fn put_printed(text: &str, ty: &Type, style: &Style, out: &mut Vec<u8>) -> Option<()> {
    match ty {
        Type::Text | Type::Varchar | Type::Bpchar | Type::Name | Type::Enum(_) => {
            out.put_slice(text.as_bytes())
        }
        Type::Opaque(of) if of.name == "citext" => out.put_slice(text.as_bytes()),
        Type::Uuid => out.extend(text_input::hex(&text.replace('-', ""))?),
        Type::Oid => out.put_u32(text.parse().ok()?),
        Type::Time => out.put_i64(time::clock(text)? as i64),
        Type::Timetz => {
            let (clock, zone) = text.split_at(text.find(['+', '-'])?);
            out.put_i64(time::clock(clock)? as i64);
            out.put_i32(-time::offset(zone)? as i32);
        }
        Type::Interval if style.reads_intervals => {
            let Interval { months, days, micros } = Interval::read(text)?;
            out.put_i64(micros);
            out.put_i32(days);
            out.put_i32(months);
        }
        Type::Inet | Type::Cidr => {
            let (address, bits) = text.split_once('/').unwrap_or((text, ""));
            let (family, bytes) = match address.parse().ok()? {
                IpAddr::V4(address) => (2, address.octets().to_vec()),
                IpAddr::V6(address) => (3, address.octets().to_vec()),
            };
            let length = bytes.len() as u8;
            out.extend([
                family,
                bits.parse().unwrap_or(8 * length),
                (*ty == Type::Cidr).into(),
                length,
            ]);
            out.extend(bytes);
        }
        _ => return None,
    }
    Some(())
}

/// How many `unit`s of microseconds it is after the master's epoch. The infinities are the `ends`.
fn count<T: TryFrom<i128> + Copy>(at: DateTime, unit: i128, ends: [T; 2]) -> Option<T> {
    match at.to_distant_unix_micros() {
        Some(micros) => ((micros - time::EPOCH) / unit).try_into().ok(),
        None => Some(ends[usize::from(at == time::infinity(true)?)]),
    }
}

fn put_numeric(decimal: &Decimal, out: &mut Vec<u8>) -> Option<()> {
    // What the master gives as the scale of an infinity is a part of its sign.
    let special = match decimal.as_str() {
        "NaN" => Some([0xC000, 0]),
        "Infinity" => Some([0xD000, 32]),
        "-Infinity" => Some([0xF000, 32]),
        _ => None,
    };
    if let Some([sign, scale]) = special {
        [0, 0, sign, scale].into_iter().for_each(|word| out.put_u16(word));
        return Some(());
    }

    let text = decimal.as_str().trim_start_matches('-');
    let (whole, fraction) = text.split_once('.').unwrap_or((text, ""));
    let group =
        |digits: &[u8]| digits.iter().fold(0_u16, |sum, digit| sum * 10 + u16::from(digit - b'0'));
    let padded = |digits: &[u8]| group(digits) * 10_u16.pow(4 - digits.len() as u32);
    let before = whole.as_bytes().rchunks(4).rev().map(group);
    let all = Vec::from_iter(before.chain(fraction.as_bytes().chunks(4).map(padded)));

    let first = all.iter().position(|group| *group > 0);
    let groups = &all
        [first.unwrap_or(0)..all.iter().rposition(|group| *group > 0).map_or(0, |last| last + 1)];
    let weight = first.map_or(0, |first| whole.len().div_ceil(4) as i64 - 1 - first as i64);

    out.put_u16(groups.len().try_into().ok()?);
    out.put_i16(weight.try_into().ok()?);
    out.put_u16(if decimal.as_str().starts_with('-') { 0x4000 } else { 0 });
    out.put_u16(fraction.len().try_into().ok()?);
    groups.iter().for_each(|group| out.put_u16(*group));
    Some(())
}

fn put_array(items: &[Value], of: &Array, style: &Style, out: &mut Vec<u8>) -> Result<(), Reason> {
    let mut lengths = Vec::new();
    let mut level = Some(items).filter(|items| !items.is_empty());
    while let Some(items) = level {
        lengths.push(items.len() as u32);
        level = items.first().and_then(Value::as_array);
    }
    let elements = super::conversion::flattened(items);

    out.put_u32(lengths.len() as u32);
    out.put_u32(elements.iter().any(|element| element.is_null()).into());
    out.put_u32(of.element_oid);
    for length in lengths {
        out.put_u32(length);
        out.put_u32(1);
    }
    elements.into_iter().try_for_each(|element| of.element.put(element, Format::Binary, style, out))
}
