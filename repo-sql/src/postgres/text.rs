//! The text that PostgreSQL prints and reads for values, arrays and records.

use std::borrow::Cow;

use nearcopy_core::{DateTime, Result, Table, Type, Value};

use crate::dialect::push_hex;
use crate::error::mistyped;

/// The settings under which values print as they are read here.
pub(super) const PRINTING: [&str; 4] =
    ["TimeZone = 'UTC'", "DateStyle = 'ISO, MDY'", "extra_float_digits = 2", "bytea_output = hex"];

/// The values of a record such as `(1,"a b",)`.
pub(super) fn record(text: &str, table: &Table) -> Result<Vec<Value>> {
    let mut rest = text;
    let mut values = Vec::with_capacity(table.columns.len());
    for column in &table.columns {
        let mut value = || {
            // This skips the parenthesis or the comma.
            rest = rest.get(1..)?;
            match field(&mut rest, b')')? {
                (text, false) if text.is_empty() => Some(Value::Null),
                (text, _) => parse(text, &column.ty),
            }
        };
        values.push(value().ok_or_else(|| mistyped(table, column))?);
    }
    Ok(values)
}

/// Takes one field of a record or array, and tells whether it was quoted.
fn field<'a>(rest: &mut &'a str, close: u8) -> Option<(Cow<'a, str>, bool)> {
    let Some(mut inside) = rest.strip_prefix('"') else {
        let (text, after) = rest.split_at(memchr::memchr2(b',', close, rest.as_bytes())?);
        *rest = after;
        return Some((text.into(), false));
    };
    let mut unescaped = String::new();
    loop {
        let (plain, special) = inside.split_at(memchr::memchr2(b'"', b'\\', inside.as_bytes())?);
        if special.starts_with('"') && !special.starts_with("\"\"") {
            *rest = &special[1..];
            return Some((
                if unescaped.is_empty() { plain.into() } else { (unescaped + plain).into() },
                true,
            ));
        }
        unescaped.extend([plain, special.get(1..2)?]);
        inside = &special[2..];
    }
}

pub(super) fn parse(text: Cow<'_, str>, ty: &Type) -> Option<Value> {
    Some(match ty {
        Type::Bool if matches!(&*text, "t" | "f") => Value::Bool(text == "t"),
        Type::Int => Value::Int(text.parse::<i64>().map(i128::from).ok()?),
        Type::Float32 => Value::from_f32(text.parse().ok()?),
        Type::Float64 => Value::Float(text.parse().ok()?),
        Type::Decimal => Value::Decimal(text.parse().ok()?),
        Type::Bytes => {
            let digit = |byte: u8| char::from(byte).to_digit(16);
            let pairs = text.strip_prefix("\\x")?.as_bytes().as_chunks().0.iter();
            Value::Bytes(
                pairs
                    .map(|[high, low]| Some((digit(*high)? << 4 | digit(*low)?) as u8))
                    .collect::<Option<_>>()?,
            )
        }
        Type::Date => Value::Date(DateTime::parse(&text)?.0),
        Type::Timestamp => Value::Timestamp(DateTime::parse(&text)?.0),
        Type::TimestampTz => Value::TimestampTz(DateTime::parse(&text)?.0),
        Type::Json => Value::Json(text.into()),
        // JSON can show neither an array's own bounds, nor dimensions apart from the elements' own.
        Type::Array(element)
            if text.starts_with('[') || (**element == Type::Json && text.starts_with("{{")) =>
        {
            Value::Text(text.into())
        }
        Type::Array(element) => array(&mut &*text, element)?,
        Type::Bool => return None,
        _ => Value::Text(text.into()),
    })
}

fn array(rest: &mut &str, element: &Type) -> Option<Value> {
    *rest = rest.strip_prefix('{')?;
    let mut items = Vec::new();
    while !rest.starts_with('}') {
        items.push(match rest.starts_with('{') {
            true => array(rest, element)?,
            false => match field(rest, b'}')? {
                (text, false) if text == "NULL" => Value::Null,
                (text, _) => parse(text, element)?,
            },
        });
        *rest = rest.strip_prefix(',').unwrap_or(rest);
    }
    *rest = &rest[1..];
    Some(Value::Array(items))
}

/// Appends a value as PostgreSQL would print it. Only floats may differ, in their spelling.
pub(super) fn print(value: &Value, out: &mut String) {
    match value {
        Value::Null => out.push_str("NULL"),
        Value::Bool(bool) => out.push(if *bool { 't' } else { 'f' }),
        Value::Int(int) => out.push_str(itoa::Buffer::new().format(*int)),
        Value::Text(text) | Value::Json(text) => out.push_str(text),
        Value::Decimal(decimal) => out.push_str(decimal.as_str()),
        Value::Bytes(bytes) => {
            out.push_str("\\x");
            push_hex(bytes, out);
        }
        Value::Date(at) => at.write(None, "", out),
        Value::Timestamp(at) => at.write(Some(' '), "", out),
        Value::TimestampTz(at) => at.write(Some(' '), "+00", out),
        Value::Array(items) => print_array(items, |item| matches!(item, Value::Array(_)), out),
        other => out.push_str(&other.to_string()),
    }
}

/// A `text[]` with what [`print`] makes of each value.
pub(super) fn array_of_texts<'a>(values: impl IntoIterator<Item = &'a Value>) -> String {
    let mut out = String::new();
    print_array(values, |_| false, &mut out);
    out
}

fn print_array<'a>(
    items: impl IntoIterator<Item = &'a Value>,
    is_dimension: fn(&Value) -> bool,
    out: &mut String,
) {
    out.push('{');
    for (index, item) in items.into_iter().enumerate() {
        out.extend((index > 0).then_some(','));
        let start = out.len();
        print(item, out);
        if !item.is_null() && !is_dimension(item) {
            let is_null = out[start..].eq_ignore_ascii_case("null");
            quote(out, start, b"{}", is_null, |_| '\\');
        }
    }
    out.push('}');
}

/// Appends one field of a record as PostgreSQL would print it.
pub(super) fn print_field(value: &Value, out: &mut String) {
    let start = out.len();
    match value {
        Value::Null => {}
        Value::Int(_) | Value::Bool(_) | Value::Decimal(_) => print(value, out),
        _ => {
            print(value, out);
            quote(out, start, b"()", false, |special| special);
        }
    }
}

/// Puts the end of `out` in quotes if it needs them, with `escape` before each quote or backslash.
fn quote(
    out: &mut String,
    start: usize,
    [open, close]: &[u8; 2],
    anyway: bool,
    escape: fn(char) -> char,
) {
    let special = |byte: u8| {
        matches!(byte, b'"' | b'\\' | b',' | b' ' | 9..=13) | (byte == *open) | (byte == *close)
    };
    if anyway
        || out.len() == start
        || out.as_bytes()[start..].iter().fold(false, |found, byte| found | special(*byte))
    {
        if memchr::memchr2(b'"', b'\\', &out.as_bytes()[start..]).is_some() {
            for letter in out.split_off(start).chars() {
                out.extend(
                    matches!(letter, '"' | '\\')
                        .then(|| escape(letter))
                        .into_iter()
                        .chain([letter]),
                );
            }
        }
        out.insert(start, '"');
        out.push('"');
    }
}
