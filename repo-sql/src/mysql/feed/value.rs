//! Logged values, made the same as those that a query returns.

use mysql_async::Value as Logged;
use mysql_async::binlog::value::BinlogValue;
use nearcopy_core::{Column, DateTime, Table, Type, Value};

use crate::dialect::push_hex;
use crate::mysql::connection::parse;
use crate::mysql::native::{labels, native, width};

pub(super) enum Cell {
    Known(Value),
    /// The log left it out, as unchanged.
    Absent,
    /// Only the server can say how it prints.
    Opaque,
}

impl Cell {
    pub(super) fn value(self) -> Option<Value> {
        if let Self::Known(value) = self { Some(value) } else { None }
    }
}

/// Why the table's logged rows cannot be used at all, if they cannot.
pub(super) fn obstacle(table: &Table) -> Option<String> {
    // The binlog crate misreads these, and with them the rest of the row.
    let unparsed = |column: &&Column| {
        column.declared.contains("COMPRESSED")
            || (native(column).0 == "time" && matches!(column.scale, Some(1 | 2)))
    };
    let column = table
        .columns
        .iter()
        .find(unparsed)
        .or_else(|| table.key_columns().find(|column| column.unlogged))?;
    Some(format!("column {} is logged in a form that cannot be read", column.name))
}

pub(super) struct ColumnReader {
    column: Column,
    labels: Option<(Vec<String>, bool)>,
}

impl ColumnReader {
    pub(super) fn new(column: &Column) -> Self {
        Self { column: column.clone(), labels: labels(column) }
    }

    /// `None` if the value is not of the column's type.
    pub(super) fn read(&self, logged: &BinlogValue<'_>) -> Option<Cell> {
        match logged {
            BinlogValue::Value(Logged::NULL) => Some(Cell::Known(Value::Null)),
            BinlogValue::Value(logged) if !self.column.unlogged => {
                self.convert(logged).map(Cell::Known)
            }
            _ => Some(Cell::Opaque),
        }
    }

    fn convert(&self, logged: &Logged) -> Option<Value> {
        let (column, (data_type, charset)) = (&self.column, native(&self.column));
        Some(match (logged, data_type) {
            (Logged::Int(0), "enum") => "".into(),
            (Logged::Int(number), "enum") => {
                self.labels.as_ref()?.0.get(*number as usize - 1)?.as_str().into()
            }
            (Logged::Bytes(bits), "set") => {
                let labels = self.labels.as_ref()?.0.iter().enumerate();
                let members = labels.filter(|(bit, _)| {
                    bits.get(bit / 8).is_some_and(|byte| byte >> (bit % 8) & 1 == 1)
                });
                members.map(|(_, label)| label.as_str()).collect::<Vec<_>>().join(",").into()
            }
            // Without metadata the log does not say which integers are unsigned.
            (Logged::Int(int), _) if column.range?.0 == 0 => {
                (int.cast_unsigned() & column.range?.1).into()
            }
            (Logged::Int(int), _) => {
                (int << (64 - width(data_type)?) >> (64 - width(data_type)?)).into()
            }
            (Logged::UInt(int), _) if column.ty == Type::Int => (*int).into(),
            (Logged::Float(float), "float") => Value::from_f32(*float + 0.0),
            (Logged::Double(float), "double") => Value::Float(*float + 0.0),
            (Logged::Bytes(bytes), "bit") => {
                bytes.iter().fold(0_u64, |sum, byte| sum << 8 | u64::from(*byte)).into()
            }
            (Logged::Bytes(year), "year") if year == b"1900" => 0.into(),
            (Logged::Bytes(text), "timestamp") => {
                let text = str::from_utf8(text).ok()?;
                let (seconds, fraction) = text.split_once('.').unwrap_or((text, "0"));
                let micros = i64::from(seconds.parse::<i32>().ok()?.cast_unsigned()) * 1_000_000
                    + fraction.parse::<i64>().ok()?;
                Value::TimestampTz(if micros == 0 {
                    DateTime::new(0, 0, 0, 0)?
                } else {
                    DateTime::from_unix_micros(micros)?
                })
            }
            (Logged::Date(year, month, day, hour, minute, second, micros), "date" | "datetime") => {
                let seconds =
                    (u64::from(*hour) * 60 + u64::from(*minute)) * 60 + u64::from(*second);
                let at = DateTime::new(
                    (*year).into(),
                    *month,
                    *day,
                    seconds * 1_000_000 + u64::from(*micros),
                )?;
                if column.ty == Type::Date { Value::Date(at) } else { Value::Timestamp(at) }
            }
            (Logged::Time(negative, days, hours, minutes, seconds, micros), "time") => {
                let (sign, hours) =
                    (if *negative { "-" } else { "" }, days * 24 + u32::from(*hours));
                let mut fraction = format!(".{micros:06}");
                fraction.truncate(
                    column.scale.filter(|scale| *scale > 0).map_or(0, |scale| scale as usize + 1),
                );
                format!("{sign}{hours:02}:{minutes:02}:{seconds:02}{fraction}").into()
            }
            // Values of a fixed length are logged without their trailing zeros.
            (Logged::Bytes(bytes), "binary") => padded(
                bytes,
                column.declared.trim_matches(|c: char| !c.is_ascii_digit()).parse().ok()?,
            )
            .into(),
            (Logged::Bytes(bytes), "uuid") => {
                let mut digits = String::new();
                push_hex(&padded(bytes, 16), &mut digits);
                Type::Uuid.coerce(digits.into()).ok()?
            }
            (Logged::Bytes(bytes), _) if charset == "latin1" => parse(
                encoding_rs::WINDOWS_1252.decode_without_bom_handling(bytes).0.as_bytes(),
                &column.ty,
            )?,
            (Logged::Bytes(bytes), _) => parse(bytes, &column.ty)?,
            _ => return None,
        })
    }
}

fn padded(bytes: &[u8], length: usize) -> Vec<u8> {
    let mut bytes = bytes.to_vec();
    bytes.resize(length.max(bytes.len()), 0);
    bytes
}
