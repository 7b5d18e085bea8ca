//! Logged values, made the same as those that a query returns.

use mysql_async::Value as Logged;
use mysql_async::binlog::events::TableMapEvent;
use mysql_async::binlog::value::BinlogValue;
use mysql_async::consts::ColumnType;
use nearcopy_core::{Column, DateTime, Type, Value};

use crate::dialect::push_hex;
use crate::mysql::connection::parse;
use crate::mysql::native::{labels, native, width};

pub(super) enum Cell {
    Known(Value),
    /// The log left it out, or only the server can say how it prints.
    Unknown,
}

impl Cell {
    pub(super) fn value(self) -> Option<Value> {
        if let Self::Known(value) = self { Some(value) } else { None }
    }
}

pub(super) struct ColumnReader {
    column: Column,
    /// Its place among all the table's columns on the master.
    pub(super) place: usize,
    labels: Option<(Vec<String>, bool)>,
}

impl ColumnReader {
    pub(super) fn new(column: &Column) -> Self {
        let place = (column.id as usize).wrapping_sub(1);
        Self { column: column.clone(), place, labels: labels(column) }
    }

    /// Whether the log has a column of this one's type in its place.
    pub(super) fn fits(&self, map: &TableMapEvent<'_>) -> bool {
        use ColumnType::*;
        let Ok(Some(logged)) = map.get_column_type(self.place) else { return false };
        match native(&self.column).0 {
            "tinyint" => logged == MYSQL_TYPE_TINY,
            "smallint" => logged == MYSQL_TYPE_SHORT,
            "mediumint" => logged == MYSQL_TYPE_INT24,
            "int" => logged == MYSQL_TYPE_LONG,
            "bigint" => logged == MYSQL_TYPE_LONGLONG,
            "float" => logged == MYSQL_TYPE_FLOAT,
            "double" => logged == MYSQL_TYPE_DOUBLE,
            "decimal" => logged == MYSQL_TYPE_NEWDECIMAL,
            "bit" => logged == MYSQL_TYPE_BIT,
            "year" => logged == MYSQL_TYPE_YEAR,
            "date" => logged == MYSQL_TYPE_NEWDATE,
            "datetime" => matches!(logged, MYSQL_TYPE_DATETIME2 | MYSQL_TYPE_DATETIME),
            "timestamp" => matches!(logged, MYSQL_TYPE_TIMESTAMP2 | MYSQL_TYPE_TIMESTAMP),
            "time" => logged == MYSQL_TYPE_TIME2,
            "enum" => logged == MYSQL_TYPE_ENUM,
            "set" => logged == MYSQL_TYPE_SET,
            "char" | "binary" | "uuid" => logged == MYSQL_TYPE_STRING,
            "varchar" | "varbinary" => logged == MYSQL_TYPE_VARCHAR,
            name if name.ends_with("text") || name.ends_with("blob") => logged == MYSQL_TYPE_BLOB,
            _ => {
                self.column.unlogged
                    || matches!(
                        logged,
                        MYSQL_TYPE_GEOMETRY | MYSQL_TYPE_VECTOR | MYSQL_TYPE_VARCHAR
                    )
            }
        }
    }

    /// `None` if the value is not of the column's type.
    pub(super) fn read(&self, logged: &BinlogValue<'_>) -> Option<Cell> {
        match logged {
            _ if self.column.unlogged && self.column.generated => Some(Cell::Unknown),
            BinlogValue::Value(Logged::NULL) => Some(Cell::Known(Value::Null)),
            _ if self.column.unlogged => Some(Cell::Unknown),
            BinlogValue::Value(logged) => self.convert(logged).map(Cell::Known),
            BinlogValue::Jsonb(_) | BinlogValue::JsonDiff(_) => None,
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
            (Logged::Int(seconds), "timestamp") => timestamp(seconds * 1_000_000)?,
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
                timestamp(micros)?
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

fn timestamp(micros: i64) -> Option<Value> {
    let at =
        if micros == 0 { DateTime::new(0, 0, 0, 0) } else { DateTime::from_unix_micros(micros) };
    at.map(Value::TimestampTz)
}

fn padded(bytes: &[u8], length: usize) -> Vec<u8> {
    let mut bytes = bytes.to_vec();
    bytes.resize(length.max(bytes.len()), 0);
    bytes
}
