//! Writing lent rows as JSON, byte for byte as [`Row::write_json`](crate::Row::write_json) does.

use super::json::{self, Integers};
use super::lent::{self, Lent};
use crate::{DateTime, Result, Table, Type};

/// JSON text that lent rows are appended to.
pub struct JsonWriter {
    integers: Integers,
    out: Vec<u8>,
    /// For a value that takes more than copying, and goes through the writer of owned values.
    scratch: String,
}

impl JsonWriter {
    /// With room for this many bytes.
    pub fn new(integers: Integers, capacity: usize) -> Self {
        Self { integers, out: Vec::with_capacity(capacity), scratch: String::new() }
    }

    /// Appends `json` as it is.
    #[inline]
    pub fn push(&mut self, json: &str) {
        self.out.extend_from_slice(json.as_bytes());
    }

    /// Appends an object with the `values` of `table` that are at `positions`.
    pub fn row(&mut self, table: &Table, positions: &[usize], values: &[Lent<'_>]) -> Result<()> {
        let (names, columns) = (table.json_names(), &table.columns);
        self.push("{");
        for (index, position) in positions.iter().enumerate() {
            if index > 0 {
                self.push(",");
            }
            self.push(&names[*position]);
            self.value(&values[*position], &columns[*position].ty)?;
        }
        self.push("}");
        Ok(())
    }

    /// The length of the text so far.
    pub fn written(&self) -> usize {
        self.out.len()
    }

    /// All that was appended.
    pub fn finish(self) -> Result<String> {
        String::from_utf8(self.out).map_err(|_| lent::damage())
    }

    fn value(&mut self, value: &Lent<'_>, ty: &Type) -> Result<()> {
        match *value {
            Lent::Null => self.push("null"),
            Lent::Int(int) if self.integers == Integers::Numbers => {
                self.push(json::digits(int, &mut itoa::Buffer::new()));
            }
            Lent::Decimal(digits) => self.quoted(digits),
            Lent::Text(text) if !matches!(ty, Type::Dynamic(_)) && !json::needs_escapes(text) => {
                self.quoted(text);
            }
            Lent::Date(at) => self.time(at, None, ""),
            Lent::Timestamp(at) => self.time(at, Some("T"), ""),
            Lent::TimestampTz(at) => self.time(at, Some("T"), "Z"),
            other => self.by_scratch(other, ty)?,
        }
        Ok(())
    }

    #[inline]
    fn quoted(&mut self, text: &[u8]) {
        self.push("\"");
        self.out.extend_from_slice(text);
        self.push("\"");
    }

    #[inline]
    fn time(&mut self, at: DateTime, separator: Option<&str>, zone: &str) {
        self.push("\"");
        at.print(separator, zone, &mut self.out);
        self.push("\"");
    }

    fn by_scratch(&mut self, value: Lent<'_>, ty: &Type) -> Result<()> {
        let Self { integers, out, scratch } = self;
        scratch.clear();
        match value {
            Lent::Text(text) => json::write_text(lent::text(text)?, ty, scratch),
            Lent::Json(text) => json::write_document(lent::text(text)?, scratch),
            Lent::Bytes(bytes) => json::write_bytes(bytes, ty, scratch),
            Lent::Array(items) => json::write_array(items, ty, *integers, scratch),
            scalar => scalar.to_value()?.write_json(ty, *integers, scratch),
        }
        out.extend_from_slice(scratch.as_bytes());
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::value::json::tests::typed_value;
    use crate::{Column, ErrorKind, Row};

    fn table(ty: Type) -> Table {
        let table = Table::builder("t").column(Column::new("id", Type::Int));
        table.column(Column::new("a \"b\"", ty)).key(["id"]).build().unwrap()
    }

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(5000))]

        #[test]
        fn a_lent_row_is_written_as_an_owned_one((ty, value) in typed_value(), as_strings: bool) {
            let integers = if as_strings { Integers::Strings } else { Integers::Numbers };
            let row = Row::new(table(ty), vec![7.into(), value]).unwrap();
            let mut expected = String::new();
            row.write_json(integers, &mut expected);

            let mut writer = JsonWriter::new(integers, 0);
            writer.row(row.table(), &[0, 1], &lent::lend(&row)).unwrap();
            prop_assert_eq!(writer.finish().unwrap(), expected);
        }

        #[test]
        fn a_copy_over_another_value_keeps_nothing_of_it((_, value) in typed_value(), (_, mut place) in typed_value()) {
            Lent::from(&value).copy_to(&mut place).unwrap();
            prop_assert_eq!(place, value);
        }
    }

    #[test]
    fn text_that_is_not_utf8_is_damage() {
        for text in [&b"\xff"[..], b"\xff\n"] {
            let mut writer = JsonWriter::new(Integers::Numbers, 0);
            let written = writer.row(&table(Type::Text), &[1], &[Lent::Null, Lent::Text(text)]);
            let error = written.and_then(|()| writer.finish()).unwrap_err();
            assert_eq!(error.kind(), ErrorKind::Storage);
        }
    }
}
