//! Deleting the parts of the large objects that no row has any longer.

use foldhash::HashSet;
use nearcopy_core::backend::{Comparison, Expr, Field, LOCAL_PARTS, Test};
use nearcopy_core::{Column, Key, Result, Row, Value};

use super::mutate::Mutator;
use crate::Local;
use crate::table::{Edit, Stored};

/// Where a part has the number of its object.
const NUMBER: usize = 0;
const PARTS_PER_STEP: usize = 1000;

fn all_columns(stored: &Stored) -> impl Iterator<Item = &Column> {
    stored.table.columns.iter().chain(stored.layouts.dormant.iter().map(|it| &it.column))
}

pub(super) fn has_objects(stored: &Stored) -> bool {
    all_columns(stored).any(Column::is_large)
}

/// The numbers in `row`, and in its `dormant` values.
fn objects(stored: &Stored, row: &Row, dormant: &[Value]) -> Vec<i64> {
    let values = all_columns(stored).zip(row.values().iter().chain(dormant));
    values.filter(|(column, _)| column.is_large()).filter_map(|(_, value)| value.as_i64()).collect()
}

impl Mutator<'_> {
    /// For a row that is deleted.
    pub(super) fn discard_objects(
        &mut self,
        stored: &Stored,
        row: &Row,
        dormant: &[Value],
    ) -> Result<()> {
        objects(stored, row, dormant).into_iter().try_for_each(|number| self.discard(number))
    }

    /// For a row that was updated. An object stays if a row has been given its number.
    pub(super) fn discard_replaced_objects(&mut self, old: &Row, new: &Row) -> Result<()> {
        for (at, column) in old.table().columns.iter().enumerate() {
            let value = &old.values()[at];
            if column.is_large()
                && *value != new.values()[at]
                && let Some(number) = value.as_i64()
                && !self.has_owner(value)?
            {
                self.discard(number)?;
            }
        }
        Ok(())
    }

    fn has_owner(&self, number: &Value) -> Result<bool> {
        let view = &self.edit.view;
        for Stored { table, .. } in view.state.tables.values().map(AsRef::as_ref) {
            for at in (0..table.columns.len()).filter(|at| table.columns[*at].is_large()) {
                let has_it = Expr::equal(table, [(at, number)]);
                let mut owners = self.local.0.executor.select(view, &table.name, has_it)?;
                if owners.next().transpose()?.is_some() {
                    return Ok(true);
                }
            }
        }
        Ok(false)
    }

    fn discard(&mut self, number: i64) -> Result<()> {
        let Some(parts) = self.edit.find(LOCAL_PARTS) else { return Ok(()) };
        loop {
            // Collected first: a scan that is still open would make each change copy the overlay.
            let filter = Expr::equal(&parts.table, [(NUMBER, &number.into())]);
            let found = self.local.0.executor.select(&self.edit.view, LOCAL_PARTS, filter)?;
            let keys = found.take(PARTS_PER_STEP).map(|part| Ok(part?.key()));
            let keys: Vec<Key> = keys.collect::<Result<_>>()?;
            if keys.is_empty() {
                return Ok(());
            }
            keys.iter().try_for_each(|key| self.edit.set(&parts, key, None).map(drop))?;
        }
    }

    /// The least number above `last` that has parts.
    fn next_object(&self, last: i64) -> Result<Option<i64>> {
        let later = Expr::Test(Field::own(NUMBER), Test::Compare(Comparison::Gt, last.into()));
        let first = self.local.0.executor.select(&self.edit.view, LOCAL_PARTS, later)?.next();
        Ok(first.transpose()?.and_then(|part| part.values()[NUMBER].as_i64()))
    }
}

impl Local {
    /// Deletes every object that no row has. It blocks, and its caller holds a step.
    pub(super) fn sweep_objects(&self) -> Result<()> {
        let engine = self.engine();
        let tables = engine.state().tables.clone();
        if !tables.contains_key(LOCAL_PARTS) {
            return Ok(());
        }

        let mut in_use = HashSet::default();
        for stored in tables.values().filter(|stored| has_objects(stored)) {
            stored.scan_bytes(engine, |_, bytes| {
                let (row, dormant) = (stored.decode(bytes)?, stored.decode_dormant(bytes)?);
                in_use.extend(objects(stored, &row, &dormant));
                Ok(())
            })?;
        }

        let mut edit = Edit::new(engine, engine.state());
        let mut mutator = Mutator { local: self, edit: &mut edit };
        let mut last = 0;
        while let Some(number) = mutator.next_object(last)? {
            if !in_use.contains(&number) {
                mutator.discard(number)?;
            }
            last = number;
        }
        edit.commit()
    }
}
