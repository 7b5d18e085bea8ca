//! Rows, their keys and their ETags.

use std::cmp::Ordering;
use std::fmt;
use std::hash::{Hash, Hasher};
use std::ops::Deref;
use std::str::FromStr;
use std::sync::{Arc, OnceLock};

use serde::{Deserialize, Serialize};

use crate::{Error, ErrorKind, Integers, Result, Table, Value};

/// The values of a primary key, compared as [`Value::compare`] does.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Key(Vec<Value>);

impl Key {
    /// The key as a JSON array.
    pub fn to_json(&self, table: &Table) -> String {
        let parts = table.key_columns().zip(&self.0).map(|(column, part)| part.to_json(&column.ty));
        format!("[{}]", parts.collect::<Vec<_>>().join(","))
    }

    /// The inverse of [`Key::to_json`].
    pub fn from_json(json: &str, table: &Table) -> Result<Self> {
        let parts = crate::value::json::items(json)
            .ok_or_else(|| Error::invalid("a key is an array, with one value for each column"))?;
        let parts: Vec<_> =
            parts.iter().map(|part| crate::Input::Json(part.get().into())).collect();
        table.parse_key(&parts)
    }

    /// About how many bytes of memory the key takes.
    pub fn weight(&self) -> usize {
        size_of::<Self>() + self.iter().map(Value::weight).sum::<usize>()
    }
}

impl Deref for Key {
    type Target = [Value];

    fn deref(&self) -> &[Value] {
        &self.0
    }
}

impl<T: Into<Value>> From<T> for Key {
    fn from(value: T) -> Self {
        Self(vec![value.into()])
    }
}

macro_rules! key_from_tuple {
    ($($part:ident $index:tt),+) => {
        impl<$($part: Into<Value>),+> From<($($part,)+)> for Key {
            fn from(parts: ($($part,)+)) -> Self {
                Self(vec![$(parts.$index.into()),+])
            }
        }
    };
}

key_from_tuple!(A 0, B 1);
key_from_tuple!(A 0, B 1, C 2);
key_from_tuple!(A 0, B 1, C 2, D 3);

impl FromIterator<Value> for Key {
    fn from_iter<I: IntoIterator<Item = Value>>(values: I) -> Self {
        Self(values.into_iter().collect())
    }
}

impl Ord for Key {
    fn cmp(&self, other: &Self) -> Ordering {
        Value::compare_all(self, other)
    }
}

impl PartialOrd for Key {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Key {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for Key {}

impl Hash for Key {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.iter().for_each(|value| value.hash_by_value(state));
    }
}

impl fmt::Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let short = |value: &Value| value.to_string().chars().take(80).collect::<String>();
        write!(f, "({})", self.iter().map(short).collect::<Vec<_>>().join(", "))
    }
}

/// A 128-bit hash of a row's values: the same for the same row on every instance.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Etag(u128);

impl From<Etag> for u128 {
    fn from(etag: Etag) -> Self {
        etag.0
    }
}

/// With the quotes that HTTP wants.
impl fmt::Display for Etag {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        // In one piece, since each read over HTTP has one printed.
        let mut text = [b'"'; 34];
        for (place, digit) in text[1..33].iter_mut().rev().enumerate() {
            *digit = b"0123456789abcdef"[(self.0 >> (4 * place)) as usize % 16];
        }
        f.write_str(str::from_utf8(&text).map_err(|_| fmt::Error)?)
    }
}

/// Any text is accepted, with or without quotes: one that no row produced matches no row.
impl FromStr for Etag {
    type Err = std::convert::Infallible;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let digits = text.trim().trim_start_matches("W/").trim_matches('"');
        Ok(Self(u128::from_str_radix(digits, 16).unwrap_or(0)))
    }
}

/// One row with its table. It is immutable and cheap to clone.
#[derive(Clone)]
pub struct Row(Arc<Fields>);

/// What every read needs comes first, in the cache line of the reference count.
#[repr(C)]
struct Fields {
    table: Table,
    values: Vec<Value>,
    /// Each layer asks, often when the values are long out of the processor's cache.
    weight: usize,
    /// Kept for a row that others hold too, as a cache does, if it is small.
    json: OnceLock<Box<str>>,
    etag: OnceLock<Etag>,
}

fn weigh(values: &[Value]) -> usize {
    size_of::<Fields>() + values.iter().map(Value::weight).sum::<usize>()
}

impl Row {
    /// A row of `table`, from one value for each column, each already in its column's type.
    pub fn new(table: Table, values: Vec<Value>) -> Result<Self> {
        if values.len() != table.columns.len() {
            let message = format!("{} values for {} columns", values.len(), table.columns.len());
            return Err(ErrorKind::Internal.because(message).in_table(&table.name));
        }
        let weight = weigh(&values);
        let (etag, json) = Default::default();
        Ok(Self(Arc::new(Fields { table, values, weight, etag, json })))
    }

    /// The table that describes the values.
    pub fn table(&self) -> &Table {
        &self.0.table
    }

    /// The values, in the order of the table's columns.
    pub fn values(&self) -> &[Value] {
        &self.0.values
    }

    /// The values, copied only if the row is shared.
    pub fn into_values(self) -> Vec<Value> {
        Arc::try_unwrap(self.0).map_or_else(|shared| shared.values.clone(), |fields| fields.values)
    }

    /// Lets a store `write` its next row over the values, unless anyone else holds this one.
    #[doc(hidden)]
    pub fn overwrite<T>(&mut self, write: impl FnOnce(&mut [Value]) -> Option<T>) -> Option<T> {
        let fields = Arc::get_mut(&mut self.0)?;
        fields.json.take();
        fields.etag.take();
        let written = write(&mut fields.values);
        fields.weight = weigh(&fields.values);
        written
    }

    /// The value of the column with this name.
    pub fn get(&self, column: &str) -> Result<&Value> {
        Ok(&self.values()[self.table().position(column)?])
    }

    /// The primary key. It is empty for a row whose query did not select it.
    pub fn key(&self) -> Key {
        self.table().key.iter().map(|position| self.values()[*position].clone()).collect()
    }

    /// The hash of the values, for [`Write::if_match`](crate::Write::if_match).
    pub fn etag(&self) -> Etag {
        *self.0.etag.get_or_init(|| {
            let mut bytes = Vec::with_capacity(512);
            self.values().iter().for_each(|value| value.fingerprint(&mut bytes));
            Etag(xxhash_rust::xxh3::xxh3_128(&bytes))
        })
    }

    /// About how many bytes of memory the row takes.
    pub fn weight(&self) -> usize {
        self.0.weight
    }

    /// The values at `positions`, as a row of `projected`: the same positions' [`Table::project`].
    pub fn project(&self, projected: &Table, positions: &[usize]) -> Result<Self> {
        let values = positions.iter().map(|position| self.values()[*position].clone());
        Self::new(projected.clone(), values.collect())
    }

    /// The row with the columns of `table`, matched by name. One that it lacks is null.
    pub(crate) fn as_row_of(&self, table: &Table) -> Result<Self> {
        if self.table().shape() == table.shape() {
            return Ok(self.clone());
        }
        let own = |name: &str| self.table().columns.iter().position(|column| column.name == name);
        let values = table
            .columns
            .iter()
            .map(|column| own(&column.name).map_or(Value::Null, |at| self.values()[at].clone()));
        Self::new(table.clone(), values.collect())
    }

    /// Appends the row as a JSON object.
    pub fn write_json(&self, integers: Integers, out: &mut String) {
        let usual = integers == Integers::Numbers;
        if let Some(json) = self.0.json.get().filter(|_| usual) {
            return out.push_str(json);
        }
        let start = out.len();
        self.write_columns(integers, out);
        if usual && Arc::strong_count(&self.0) > 1 && out.len() - start <= self.json_allowance() {
            self.0.json.get_or_init(|| out[start..].into());
        }
    }

    fn json_allowance(&self) -> usize {
        (self.weight() * 2 / 3).min(4096)
    }

    /// The most memory that the row takes while it is kept and written again and again.
    pub fn kept_weight(&self) -> usize {
        self.weight() + self.json_allowance()
    }

    fn write_columns(&self, integers: Integers, out: &mut String) {
        let table = self.table();
        out.push('{');
        for (position, value) in self.values().iter().enumerate() {
            if position > 0 {
                out.push(',');
            }
            out.push_str(&table.json_names()[position]);
            value.write_json(&table.columns[position].ty, integers, out);
        }
        out.push('}');
    }

    /// The row as a JSON object.
    pub fn to_json(&self) -> String {
        let mut out = String::new();
        self.write_json(Integers::Numbers, &mut out);
        out
    }
}

/// A row that is not kept alive by this.
#[derive(Default)]
pub struct WeakRow(std::sync::Weak<Fields>);

impl WeakRow {
    /// Points at `row`.
    pub fn new(row: &Row) -> Self {
        Self(Arc::downgrade(&row.0))
    }

    /// The row, if anyone still holds it.
    pub fn upgrade(&self) -> Option<Row> {
        self.0.upgrade().map(Row)
    }
}

impl PartialEq for Row {
    fn eq(&self, other: &Self) -> bool {
        self.values() == other.values()
    }
}

impl Eq for Row {}

impl fmt::Debug for Row {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.table().name, self.to_json())
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn an_etag_is_32_hex_digits_in_quotes(bits: u128, shift in 0..128_u32) {
            let hash = bits >> shift;
            prop_assert_eq!(Etag(hash).to_string(), format!("\"{hash:032x}\""));
        }
    }
}
