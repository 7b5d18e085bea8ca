//! Values as clients write them.

use nearcopy_core::{DateTime, Decimal, Value};

use super::{Style, Type, time};

/// The longest number that is read, and the most zeros that its exponent may stand for.
pub(super) const MAX_DIGITS: usize = 1000;

/// `bytes`, if the master takes them for text.
pub(super) fn text(bytes: &[u8]) -> Option<&str> {
    str::from_utf8(bytes).ok().filter(|text| !text.contains('\0'))
}

pub(super) fn read(text: &str, ty: &Type, style: &Style) -> Option<Value> {
    Some(match ty {
        Type::Bool => Value::Bool(boolean(text)?),
        Type::Int2 | Type::Int4 | Type::Int8 => {
            Value::Int(text.parse::<i64>().ok().map(i128::from).filter(|int| ty.holds(*int))?)
        }
        Type::Numeric if text == "NaN" => Value::Decimal(text.parse().ok()?),
        Type::Numeric => Value::Decimal(decimal(text)?),
        Type::Float4 => Value::from_f32(float(text)?),
        Type::Float8 => Value::Float(float(text)?),
        Type::Text | Type::Varchar | Type::Bpchar => text.into(),
        Type::Bytea => Value::Bytes(match text.strip_prefix("\\x") {
            Some(digits) => hex(digits)?,
            None if text.contains('\\') => return None,
            None => text.into(),
        }),
        Type::Date => {
            let local = time::read(text)?.local;
            Value::Date(DateTime::from_bits(local.to_bits() - u128::from(local.micros()))?)
        }
        Type::Timestamp => Value::Timestamp(time::read(text)?.local),
        Type::Timestamptz => Value::TimestampTz(match time::read(text)? {
            time::Written { local, east: None } => time::instant(local, style.zone())?,
            time::Written { local, east: Some(east) } => {
                time::usual(local.to_distant_unix_micros()? - east * time::SECOND)?
            }
        }),
        Type::Time => time::print_clock(time::clock(text)?)?.into(),
        Type::Uuid => {
            let has_dashes =
                text.len() == 36 && [8, 13, 18, 23].iter().all(|at| text.as_bytes()[*at] == b'-');
            uuid(&hex(&if has_dashes { text.replace('-', "") } else { text.into() })?)?
        }
        Type::Enum(of) => of.labels.iter().find(|label| *label == text)?.as_str().into(),
        Type::Array(of) => Value::Array(array(text, &of.element, style)?),
        _ => return None,
    })
}

fn boolean(text: &str) -> Option<bool> {
    match text.to_ascii_lowercase().as_str() {
        "t" | "true" | "y" | "yes" | "on" | "1" => Some(true),
        "f" | "false" | "n" | "no" | "off" | "0" => Some(false),
        _ => None,
    }
}

fn is_plain_number(text: &str) -> bool {
    text.len() <= MAX_DIGITS
        && text.bytes().all(|byte| byte.is_ascii_digit() || b"+-.eE".contains(&byte))
}

fn decimal(text: &str) -> Option<Decimal> {
    let exponent = text
        .split_once(['e', 'E'])
        .map_or(Some(0), |(_, exponent)| exponent.parse::<i32>().ok())?;
    (is_plain_number(text) && exponent.unsigned_abs() as usize <= MAX_DIGITS)
        .then(|| text.parse().ok())?
}

/// The master refuses a number that is too large for the type, or so small that it would be zero.
pub(super) fn float<F: std::str::FromStr + Into<f64> + Copy>(text: &str) -> Option<F> {
    let float: F = text.parse().ok()?;
    let mantissa = text.split(['e', 'E']).next()?;
    let has_vanished = float.into() == 0.0 && mantissa.contains(|digit| matches!(digit, '1'..='9'));
    let is_fine = is_plain_number(text) && float.into().is_finite() && !has_vanished;
    (is_fine || matches!(text, "NaN" | "Infinity" | "-Infinity")).then_some(float)
}

pub(super) fn hex(digits: &str) -> Option<Vec<u8>> {
    let (pairs, []) = digits.as_bytes().as_chunks() else { return None };
    let digit = |byte: u8| char::from(byte).to_digit(16);
    pairs.iter().map(|[high, low]| Some((digit(*high)? << 4 | digit(*low)?) as u8)).collect()
}

pub(super) fn uuid(bytes: &[u8]) -> Option<Value> {
    let mut text = format!("{:032x}", u128::from_be_bytes(bytes.try_into().ok()?));
    [20, 16, 12, 8].into_iter().for_each(|at| text.insert(at, '-'));
    Some(text.into())
}

/// One of one dimension, with no bounds of its own.
fn array(text: &str, element: &Type, style: &Style) -> Option<Vec<Value>> {
    let mut rest = text.strip_prefix('{')?.strip_suffix('}')?;
    let mut items = Vec::new();
    while !rest.is_empty() {
        rest =
            if items.is_empty() { rest } else { rest.strip_prefix(',')? }.trim_start_matches(' ');
        items.push(match rest.strip_prefix('"') {
            Some(inside) => {
                let item;
                (item, rest) = unquoted(inside)?;
                read(&item, element, style)?
            }
            None => {
                let item;
                (item, rest) = rest.split_at(rest.find(',').unwrap_or(rest.len()));
                let is_special =
                    |letter: char| letter.is_ascii_control() || "{}\"\\".contains(letter);
                match item.trim_end_matches(' ') {
                    item if item.is_empty() || item.contains(is_special) => return None,
                    item if item.eq_ignore_ascii_case("null") => Value::Null,
                    item => read(item, element, style)?,
                }
            }
        });
    }
    Some(items)
}

/// The text up to the closing quote, and what follows that.
fn unquoted(inside: &str) -> Option<(String, &str)> {
    let mut item = String::new();
    let mut letters = inside.chars();
    loop {
        match letters.next()? {
            '"' => return Some((item, letters.as_str())),
            '\\' => item.push(letters.next()?),
            letter => item.push(letter),
        }
    }
}
