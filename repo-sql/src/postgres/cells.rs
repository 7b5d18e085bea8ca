//! The rows of a page, with each value in a cell of its own.
//!
//! Printing a row as one record is half of the server's work for a page. So integers, text and times
//! are sent as they are, in binary if the statement is prepared, and only the others are printed.

use nearcopy_core::{Column, DateTime, Result, Table, Type, Value};
use sqlx::postgres::{PgRow, PgValueFormat, PgValueRef};
use sqlx::{Row, ValueRef};

use super::native::Native;
use super::text;
use crate::error::mistyped;

const INT8: u32 = 20;
const INT2: u32 = 21;
const INT4: u32 = 23;
const TEXT: u32 = 25;
const VARCHAR: u32 = 1043;
const TIMESTAMP: u32 = 1114;
const TIMESTAMPTZ: u32 = 1184;

/// The server counts times from the start of the year 2000.
const EPOCH_MICROS: i128 = 946_684_800_000_000;

fn is_sent_as_it_is(column: &Column) -> bool {
    matches!(Native::of(column).oid, INT2 | INT4 | INT8 | TEXT | VARCHAR | TIMESTAMP | TIMESTAMPTZ)
}

/// The cell for `name`, a value of `column`.
pub(super) fn expression(column: &Column, name: &str) -> String {
    match is_sent_as_it_is(column) {
        true => name.to_owned(),
        // Unlike a cast, it calls the type's output function. Unlike IS NULL, num_nulls looks at no field.
        false => format!("CASE num_nulls({name}) WHEN 0 THEN pg_catalog.concat({name}) END"),
    }
}

pub(super) fn decode(row: &PgRow, table: &Table) -> Result<Vec<Value>> {
    let mut values = Vec::with_capacity(table.columns.len());
    for (at, column) in table.columns.iter().enumerate() {
        let value = row.try_get_raw(at).ok().and_then(|cell| value(&cell, &column.ty));
        values.push(value.ok_or_else(|| mistyped(table, column))?);
    }
    Ok(values)
}

/// The cell's own type tells what its bytes are, since the column may have been given another.
fn value(cell: &PgValueRef<'_>, ty: &Type) -> Option<Value> {
    if cell.is_null() {
        return Some(Value::Null);
    }
    let bytes = cell.as_bytes().ok()?;
    let sent = match cell.format() {
        PgValueFormat::Text => TEXT,
        PgValueFormat::Binary => cell.type_info().oid()?.0,
    };

    Some(match (sent, ty) {
        (TEXT | VARCHAR, _) => text::parse(str::from_utf8(bytes).ok()?.into(), ty)?,
        (INT2, Type::Int) => i16::from_be_bytes(bytes.try_into().ok()?).into(),
        (INT4, Type::Int) => i32::from_be_bytes(bytes.try_into().ok()?).into(),
        (INT8, Type::Int) => i64::from_be_bytes(bytes.try_into().ok()?).into(),
        (TIMESTAMP, Type::Timestamp) => Value::Timestamp(time(bytes)?),
        (TIMESTAMPTZ, Type::TimestampTz) => Value::TimestampTz(time(bytes)?),
        _ => return None,
    })
}

fn time(bytes: &[u8]) -> Option<DateTime> {
    match i64::from_be_bytes(bytes.try_into().ok()?) {
        i64::MAX => Some(DateTime::parse("infinity")?.0),
        i64::MIN => Some(DateTime::parse("-infinity")?.0),
        micros => DateTime::from_distant_unix_micros(i128::from(micros) + EPOCH_MICROS),
    }
}
