//! Changes kept in a nameless file until they can be applied.

use std::path::Path;

use nearcopy_core::backend::Change;
use nearcopy_core::{ErrorKind, Result, Row, Table, Value};

use crate::codec::row;
use crate::storage::Records;

const PUT: u32 = 0;
const PATCH: u32 = 1;
const DELETE: u32 = 2;
const TRUNCATE: u32 = 3;
/// The weight of the changes that are handed out together.
const PART: usize = 1 << 20;

/// Each record is its table's place times four plus its kind, then its values.
pub(super) struct Spool {
    records: Records,
    tables: Vec<Table>,
}

impl Spool {
    pub(super) fn new(directory: &Path) -> Result<Self> {
        Ok(Self { records: Records::new(directory)?, tables: Vec::new() })
    }

    /// The tables that it has changes to.
    pub(super) fn tables(&self) -> &[Table] {
        &self.tables
    }

    pub(super) fn append(&mut self, changes: &[Change]) -> Result<()> {
        let Self { records, tables } = self;
        let mut record = Vec::new();
        for change in changes {
            let known = tables.iter().position(|table| table.shape() == change.table().shape());
            let place = known.unwrap_or(tables.len()) as u32 * 4;
            tables.extend(known.is_none().then(|| change.table().clone()));

            record.clear();
            match change {
                Change::Put(row) => row::encode(place + PUT, row.values(), &mut record),
                Change::Delete(_, key) => row::encode(place + DELETE, key.iter(), &mut record),
                Change::Truncate(_) => row::encode(place + TRUNCATE, [], &mut record),
                Change::Patch { row, kept, from } => {
                    let kept = kept.iter().map(|at| Value::from(*at as u64)).collect();
                    let extra = [Value::Array(kept), Value::Array(from.to_vec())];
                    row::encode(place + PATCH, row.values().iter().chain(&extra), &mut record);
                }
            }
            records.append(&record)?;
        }
        Ok(())
    }

    pub(super) fn replay(&mut self, mut visit: impl FnMut(Change) -> Result<()>) -> Result<()> {
        let mut reader = self.records.read()?;
        let mut record = Vec::new();
        while reader.has_more()? {
            reader.read_into(&mut record)?;
            let change = decode(&record, &self.tables);
            visit(change.ok_or_else(|| ErrorKind::Storage.because("a spool is damaged"))?)?;
        }
        Ok(())
    }

    pub(super) fn replay_in_parts(
        &mut self,
        visit: impl Fn(Vec<Change>) -> Result<()>,
    ) -> Result<()> {
        let mut part = Vec::new();
        let mut weight = 0;
        self.replay(|change| {
            weight += change.weight();
            part.push(change);
            if weight > PART {
                weight = 0;
                visit(std::mem::take(&mut part))?;
            }
            Ok(())
        })?;
        visit(part)
    }
}

fn decode(record: &[u8], tables: &[Table]) -> Option<Change> {
    let (number, mut values) = row::decode(record, 8)?;
    let table = tables.get(number as usize / 4)?.clone();
    Some(match number % 4 {
        PUT => Change::Put(Row::new(table, values).ok()?),
        DELETE => Change::Delete(table, values.into_iter().collect()),
        PATCH => {
            let from = values.pop()?.as_array()?.iter().cloned().collect();
            let kept = values
                .pop()?
                .as_array()?
                .iter()
                .map(|at| at.as_i64()?.try_into().ok())
                .collect::<Option<_>>()?;
            Change::Patch { row: Row::new(table, values).ok()?, kept, from }
        }
        _ => Change::Truncate(table),
    })
}
