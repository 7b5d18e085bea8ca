//! Digests: the first 64 bits of the MD5 of a row's fields, each led by its length.

use md5::{Digest, Md5};
use nearcopy_core::{Column, Type, Value};

use super::dialect::read;
use crate::dialect::Hashing;

pub(super) struct Md5Hash;

impl Hashing for Md5Hash {
    fn expression(&self, columns: &[&Column], prefix: &str) -> String {
        let field = |column: &&Column| {
            let value = read(column, prefix);
            let bytes = match column.ty {
                Type::Bytes => format!("CAST({value} AS BINARY)"),
                Type::Timestamp | Type::TimestampTz => {
                    format!("CAST(DATE_FORMAT({value}, '%Y-%m-%d %H:%i:%s.%f') AS BINARY)")
                }
                _ => format!("CAST(CONVERT({value} USING utf8mb4) AS BINARY)"),
            };
            format!("IF({value} <=> NULL, 'n', CONCAT(LENGTH({bytes}), ':', {bytes}))")
        };
        let fields: Vec<_> = columns.iter().map(field).collect();
        format!("CAST(CONV(LEFT(MD5(CONCAT({})), 16), 16, 10) AS UNSIGNED)", fields.join(", "))
    }

    fn hash(&self, values: &mut dyn Iterator<Item = (&Column, &Value)>) -> u64 {
        let mut md5 = Md5::new();
        for (_, value) in values {
            let mut field = |bytes: &[u8]| {
                [itoa::Buffer::new().format(bytes.len()).as_bytes(), b":", bytes]
                    .iter()
                    .for_each(|part| md5.update(part))
            };
            match value {
                Value::Null => md5.update(b"n"),
                Value::Bytes(bytes) => field(bytes),
                Value::Text(text) | Value::Json(text) => field(text.as_bytes()),
                Value::Timestamp(at) | Value::TimestampTz(at) => {
                    let mut text = String::new();
                    at.write(Some(' '), "", &mut text);
                    field(
                        format!(
                            "{}.{:06}",
                            text.split('.').next().unwrap_or_default(),
                            at.micros() % 1_000_000
                        )
                        .as_bytes(),
                    );
                }
                other => field(other.to_string().as_bytes()),
            }
        }
        md5.finalize().first_chunk().map_or(0, |first| u64::from_be_bytes(*first))
    }
}
