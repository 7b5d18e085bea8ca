//! The URL of a row.

use nearcopy_core::{Column, Input, Row, Value};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

const SEGMENT: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_');

pub(super) fn location(row: &Row) -> String {
    let segment = |text: &str| utf8_percent_encode(text, SEGMENT).to_string();
    let key: Vec<_> = row
        .table()
        .key_columns()
        .zip(row.key().iter())
        .map(|part| segment(&key_text(part)))
        .collect();
    format!("/v1/tables/{}/rows/{}", segment(&row.table().name), key.join("/"))
}

/// A part of a key as it is typed, or tagged where SQLite would take that for another value.
fn key_text((column, part): (&Column, &Value)) -> String {
    let plain = part.to_string();
    match column.parse(&Input::Text(plain.clone())) {
        Ok(read) if read.compare(part).is_eq() => plain,
        _ if part.as_str().is_some() => serde_json::json!({ "$text": plain }).to_string(),
        _ => part.to_json(&column.ty),
    }
}
