//! Decoding row after row in the same memory.
//!
//! Most rows that a query reads are tested, counted or printed, and let go before the next is read.
//! That one is then written over it, and nothing is allocated. A row that is kept is left alone.

use std::sync::Arc;

use nearcopy_core::{ErrorKind, Result, Row, Value};

use super::{Stored, StoredIndex};
use crate::codec::row;

pub(crate) struct Decoder {
    stored: Arc<Stored>,
    last: Option<Row>,
}

impl Decoder {
    pub(crate) fn new(stored: Arc<Stored>) -> Self {
        Self { stored, last: None }
    }

    /// As [`Stored::decode`].
    pub(crate) fn row(&mut self, bytes: &[u8]) -> Result<Row> {
        let is_current = row::number(bytes) == Some(self.stored.layouts.current());
        if let Some(last) = self.last.as_mut().filter(|_| is_current)
            && last.overwrite(|values| row::decode_over(bytes, values)).is_some()
        {
            return Ok(last.clone());
        }
        Ok(self.last.insert(self.stored.decode(bytes)?).clone())
    }

    /// A row with the columns that an entry of `index` holds. The others may have any value.
    pub(crate) fn covered(&mut self, index: &StoredIndex, entry: &[u8]) -> Result<Row> {
        let fill = |values: &mut [Value]| row::decode_at(entry, &index.covered, values);
        if let Some(last) = &mut self.last
            && last.overwrite(fill).is_some()
        {
            return Ok(last.clone());
        }

        let table = &self.stored.table;
        let mut values = vec![Value::Null; table.columns.len()];
        fill(&mut values).ok_or_else(|| ErrorKind::Storage.because("an index entry is damaged"))?;
        Ok(self.last.insert(Row::new(table.clone(), values)?).clone())
    }
}
