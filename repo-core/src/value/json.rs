//! The JSON form of values. Whatever is written here reads back unchanged.

use std::collections::BTreeMap;
use std::fmt::Write as _;

use base64::Engine as _;
use base64::engine::general_purpose::STANDARD;
use serde_json::value::RawValue;

use super::Value;
use super::coerce::{base64, refusal, sqlite_number};
use crate::{Affinity, Error, ErrorKind, Result, Type};

/// PostgreSQL's limit, which also bounds the recursion here.
const MAX_DIMENSIONS: usize = 6;

/// How integers are written in JSON.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Integers {
    /// As numbers.
    #[default]
    Numbers,
    /// As strings, for readers that round numbers above 2^53.
    Strings,
}

impl Value {
    /// The JSON form of this value in a column of type `ty`.
    pub fn to_json(&self, ty: &Type) -> String {
        let mut out = String::new();
        self.write_json(ty, Integers::Numbers, &mut out);
        out
    }

    /// Appends the JSON form of this value in a column of type `ty`.
    pub fn write_json(&self, ty: &Type, integers: Integers, out: &mut String) {
        match self {
            Self::Null => out.push_str("null"),
            Self::Bool(bool) => out.push_str(if *bool { "true" } else { "false" }),
            Self::Int(int) => {
                let mut buffer = itoa::Buffer::new();
                let digits = digits(*int, &mut buffer);
                match integers {
                    Integers::Strings => quoted(out, |out| out.push_str(digits)),
                    Integers::Numbers => out.push_str(digits),
                }
            }
            Self::Float(float) => match serde_json::Number::from_f64(*float) {
                Some(number) => drop(write!(out, "{number}")),
                None if float.is_nan() => out.push_str("\"NaN\""),
                None if *float > 0.0 => out.push_str("\"Infinity\""),
                None => out.push_str("\"-Infinity\""),
            },
            Self::Decimal(decimal) => quoted(out, |out| out.push_str(decimal.as_str())),
            Self::Text(text) => write_text(text, ty, out),
            Self::Bytes(bytes) => write_bytes(bytes, ty, out),
            Self::Date(at) => quoted(out, |out| at.write(None, "", out)),
            Self::Timestamp(at) => quoted(out, |out| at.write(Some('T'), "", out)),
            Self::TimestampTz(at) => quoted(out, |out| at.write(Some('T'), "Z", out)),
            Self::Json(text) => write_document(text, out),
            Self::Array(items) => write_array(items, ty, integers, out),
        }
    }
}

#[inline]
pub(super) fn digits(int: i128, buffer: &mut itoa::Buffer) -> &str {
    // Dividing 128 bits is slow.
    match i64::try_from(int) {
        Ok(int) => buffer.format(int),
        Err(_) => buffer.format(int),
    }
}

pub(super) fn write_text(text: &str, ty: &Type, out: &mut String) {
    let ambiguous = match ty {
        Type::Dynamic(affinity) => *affinity == Affinity::Blob || infinity(text, ty).is_some(),
        _ => false,
    };
    tagged(ambiguous.then_some("$text"), out, |out| write_string(text, out));
}

pub(super) fn write_bytes(bytes: &[u8], ty: &Type, out: &mut String) {
    let ambiguous = matches!(ty, Type::Dynamic(affinity) if *affinity != Affinity::Blob);
    tagged(ambiguous.then_some("$bytes"), out, |out| {
        quoted(out, |out| STANDARD.encode_string(bytes, out));
    });
}

pub(super) fn write_document(text: &str, out: &mut String) {
    let ambiguous = text.trim() == "null" || untag(text, "$json").is_some();
    tagged(ambiguous.then_some("$json"), out, |out| out.push_str(text));
}

pub(super) fn write_array(items: &[Value], ty: &Type, integers: Integers, out: &mut String) {
    out.push('[');
    for (index, item) in items.iter().enumerate() {
        if index > 0 {
            out.push(',');
        }
        item.write_json(ty, integers, out);
    }
    out.push(']');
}

fn quoted(out: &mut String, body: impl FnOnce(&mut String)) {
    out.push('"');
    body(out);
    out.push('"');
}

fn tagged(tag: Option<&str>, out: &mut String, body: impl FnOnce(&mut String)) {
    let Some(tag) = tag else { return body(out) };
    out.extend(["{\"", tag, "\":"]);
    body(out);
    out.push('}');
}

pub(crate) fn write_string(text: &str, out: &mut String) {
    quoted(out, |out| match needs_escapes(text.as_bytes()) {
        true => write_escaped(text, out),
        false => out.push_str(text),
    });
}

fn is_special(byte: u8) -> bool {
    (byte < 0x20) | (byte == b'"') | (byte == b'\\')
}

/// It looks at 16 bytes at a time and with no branch, which compiles to vector instructions.
#[inline]
pub(super) fn needs_escapes(text: &[u8]) -> bool {
    let has_special = |chunk: &[u8; 16]| chunk.iter().fold(false, |any, b| any | is_special(*b));
    match text.last_chunk() {
        Some(last) => text.as_chunks().0.iter().any(has_special) || has_special(last),
        None => text.iter().any(|byte| is_special(*byte)),
    }
}

fn write_escaped(mut text: &str, out: &mut String) {
    while let Some(at) = text.bytes().position(is_special) {
        out.push_str(&text[..at]);
        match text.as_bytes()[at] {
            b'"' => out.push_str("\\\""),
            b'\\' => out.push_str("\\\\"),
            b'\n' => out.push_str("\\n"),
            b'\r' => out.push_str("\\r"),
            b'\t' => out.push_str("\\t"),
            0x08 => out.push_str("\\b"),
            0x0C => out.push_str("\\f"),
            // Writing to a string cannot fail.
            control => _ = write!(out, "\\u{control:04x}"),
        }
        text = &text[at + 1..];
    }
    out.push_str(text);
}

pub(super) fn is_valid(text: &str) -> bool {
    serde_json::from_str::<&RawValue>(text).is_ok()
}

pub(crate) fn items(text: &str) -> Option<Vec<&RawValue>> {
    serde_json::from_str(text).ok()
}

/// The items of the list `text`, each read by `read`. An exponent is spelled out in digits, so a
/// short list could otherwise fill the memory.
pub(crate) fn read_list(text: &str, read: impl Fn(&str) -> Result<Value>) -> Result<Vec<Value>> {
    let items = items(text).ok_or_else(not_a_list)?;
    // Enough for every float, whose exponents reach 324.
    let mut room = (1 << 20) + 64 * text.len();

    let mut values = Vec::with_capacity(items.len());
    for item in items {
        let value = read(item.get())?;
        let too_large =
            || ErrorKind::TooLarge.because("the numbers in the list have too many digits");
        room = room.checked_sub(value.weight()).ok_or_else(too_large)?;
        values.push(value);
    }
    Ok(values)
}

pub(crate) fn not_a_list() -> Error {
    Error::invalid("`in` needs a list, such as [1, 2]")
}

/// The inside of an object whose only key is `tag`.
fn untag<'a>(text: &'a str, tag: &str) -> Option<&'a str> {
    if !text.contains(tag) {
        return None;
    }
    let object: BTreeMap<String, &RawValue> = serde_json::from_str(text).ok()?;
    object.get(tag).filter(|_| object.len() == 1).map(|inside| inside.get())
}

/// The float that `text` stands for in a SQLite column that can hold floats.
pub(super) fn infinity(text: &str, ty: &Type) -> Option<Value> {
    match text {
        _ if *ty == Type::Dynamic(Affinity::Text) => None,
        "Infinity" => Some(Value::Float(f64::INFINITY)),
        "-Infinity" => Some(Value::Float(f64::NEG_INFINITY)),
        _ => None,
    }
}

pub(super) fn parse(text: &str, ty: &Type) -> Result<Value> {
    parse_at(text.trim(), ty, 0)
}

fn parse_at(text: &str, ty: &Type, depth: usize) -> Result<Value> {
    let wrong = || refusal(text, ty.describe());
    let string = |text: &str| serde_json::from_str::<String>(text).map_err(|_| wrong());
    match (ty, text.as_bytes().first()) {
        _ if text == "null" => Ok(Value::Null),
        (Type::Json, _) => ty.coerce(Value::Json(untag(text, "$json").unwrap_or(text).into())),
        (Type::Array(element), Some(b'[')) if depth < MAX_DIMENSIONS => {
            let item = |item: &RawValue| {
                let takes_arrays = **element == Type::Json || element.is_collection();
                match item.get().starts_with('[') && !takes_arrays {
                    true => parse_at(item.get(), ty, depth + 1),
                    false => parse_at(item.get(), element, 0),
                }
            };
            let items = items(text).ok_or_else(wrong)?;
            items.into_iter().map(item).collect::<Result<_>>().map(Value::Array)
        }
        (Type::Map(key, value), Some(b'[')) => {
            let pair = |pair: &RawValue| match items(pair.get()).as_deref() {
                Some([k, v]) => Ok(vec![parse(k.get(), key)?, parse(v.get(), value)?].into()),
                _ => Err(wrong()),
            };
            items(text)
                .ok_or_else(wrong)?
                .into_iter()
                .map(pair)
                .collect::<Result<_>>()
                .map(Value::Array)
        }
        (Type::Dynamic(_), Some(b'{')) => match (untag(text, "$bytes"), untag(text, "$text")) {
            (Some(bytes), _) => base64(&string(bytes)?),
            (_, Some(text)) => ty.coerce(string(text)?.into()),
            _ => Err(wrong()),
        },
        (Type::Dynamic(_), Some(b'"')) => {
            let text = string(text)?;
            match infinity(&text, ty) {
                Some(float) => Ok(float),
                None if *ty == Type::Dynamic(Affinity::Blob) => base64(&text),
                None => ty.coerce(text.into()),
            }
        }
        (Type::Bytes, Some(b'{')) => match (untag(text, "$bytes"), untag(text, "$text")) {
            (Some(bytes), _) => base64(&string(bytes)?),
            (_, Some(text)) => Ok(Value::Bytes(string(text)?.into())),
            _ => Err(wrong()),
        },
        (Type::Bytes, Some(b'"')) => base64(&string(text)?),
        (_, Some(b'"')) => ty.coerce(string(text)?.into()),
        _ if text == "true" || text == "false" => ty.coerce((text == "true").into()),
        (Type::Dynamic(affinity), Some(b'-' | b'0'..=b'9')) if *affinity != Affinity::Text => {
            let integer = !text.contains(['.', 'e', 'E']);
            let exact = |number: &Value| !integer || matches!(number, Value::Int(_));
            sqlite_number(text).filter(exact).ok_or_else(wrong)
        }
        // The digits go on as text, so that none is lost on the way through a float.
        (_, Some(b'-' | b'0'..=b'9')) if is_valid(text) => ty.coerce(text.into()),
        _ => Err(wrong()),
    }
}

#[cfg(test)]
pub(super) mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::DateTime;

    pub(crate) fn typed_value() -> impl Strategy<Value = (Type, Value)> {
        let at = (-4000..200_000, 0..=12_u8, 0..=28_u8, 0..86_400_000_000_u64).prop_map(
            |(year, month, day, micros)| DateTime::new(year, month, day, micros).unwrap(),
        );
        let text = || prop_oneof![any::<String>(), Just("Infinity".into()), Just("null".into())];
        let stored = prop_oneof![
            any::<i64>().prop_map(Value::from),
            any::<f64>().prop_map(Value::from),
            Just(Value::Float(f64::INFINITY)),
            text().prop_map(Value::from),
            any::<Vec<u8>>().prop_map(Value::from),
        ];
        let documents = ["null", "1e400", r#"{"$json": 1}"#, r#"[1.10, {"a": "\u0000"}]"#, "\"x\""];
        let scalar = prop_oneof![
            any::<i64>().prop_map(|int| (Type::Int, int.into())),
            any::<u64>().prop_map(|int| (Type::Int, int.into())),
            prop::num::f64::ANY.prop_map(|float| (Type::Float64, float.into())),
            prop::num::f32::ANY.prop_map(|float| (Type::Float32, Value::from_f32(float))),
            "-?[0-9]{1,150}(\\.[0-9]{1,30})?|NaN"
                .prop_map(|digits| (Type::Decimal, Value::Decimal(digits.parse().unwrap()))),
            text().prop_map(|text| (Type::Text, text.into())),
            any::<Vec<u8>>().prop_map(|bytes| (Type::Bytes, bytes.into())),
            any::<bool>().prop_map(|bool| (Type::Bool, bool.into())),
            Just((Type::Date, Value::Date(DateTime::new(-44, 3, 15, 0).unwrap()))),
            at.clone().prop_map(|at| (Type::Timestamp, Value::Timestamp(at))),
            at.prop_map(|at| (Type::TimestampTz, Value::TimestampTz(at))),
            prop::sample::select(documents.to_vec())
                .prop_map(|text| (Type::Json, Value::Json(text.into()))),
        ];
        prop_oneof![
            scalar.clone(),
            scalar.prop_map(|(ty, item)| (Type::Array(ty.into()), vec![item, Value::Null].into())),
            (prop::sample::select(vec![Affinity::Blob, Affinity::None]), stored)
                .prop_map(|(affinity, value)| (Type::Dynamic(affinity), value)),
        ]
    }

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(2000))]

        #[test]
        fn what_is_written_reads_back((ty, value) in typed_value()) {
            let json = value.to_json(&ty);
            prop_assert!(is_valid(&json), "{json}");
            prop_assert_eq!(parse(&json, &ty).unwrap(), value);
        }

        #[test]
        fn text_is_escaped_as_serde_does_it(text in r#"[aé ]{0,40}[\x00-\x21"\\\x7f]{0,2}[aé ]{0,40}"#) {
            let expected = serde_json::to_string(&text).unwrap();
            prop_assert_eq!(Value::Text(text).to_json(&Type::Text), expected);
        }

        #[test]
        fn accepted_input_is_already_in_its_final_form(
            (ty, _) in typed_value(),
            text in r#"[-\[\]{}"$:,. 0-9eTZ+nul]{0,24}"#,
        ) {
            if let Ok(value) = parse(&text, &ty) {
                prop_assert_eq!(ty.coerce(value.clone()).unwrap(), value);
            }
        }
    }

    #[test]
    fn input_that_would_lose_something_is_refused() {
        for (text, ty) in [
            ("1.5", Type::Int),
            ("18446744073709551616", Type::Int),
            ("1e39", Type::Float32),
            ("\"2024-02-30\"", Type::Date),
            ("\"2024-01-01T10:00\"", Type::Date),
            ("\"2024-01-01T10:00+02\"", Type::Timestamp),
            ("9223372036854775808", Type::Dynamic(Affinity::Numeric)),
            ("{}", Type::Text),
        ] {
            assert!(parse(text, &ty).is_err(), "{text}");
        }
    }
}
