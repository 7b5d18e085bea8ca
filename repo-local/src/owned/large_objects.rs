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
    /// Takes note of a write, for [`Mutator::discard_released`]. An update keeps `dormant` values.
    pub(super) fn note_objects(
        &mut self,
        stored: &Stored,
        old: Option<&Row>,
        new: Option<&Row>,
        dormant: &[Value],
    ) {
        let [old, new] = [old, new].map(|row| row.map(|row| objects(stored, row, dormant)));
        self.edit.releases.note(&old.unwrap_or_default(), new.as_deref());
    }

    /// Deletes the objects that rows have let go of, and that no other has been given.
    pub(super) fn discard_released(&mut self) -> Result<()> {
        let released = self.edit.releases.take();
        let in_use = match released.iter().any(|release| release.may_have_moved) {
            true => self.objects_in_use()?,
            false => HashSet::default(),
        };
        let mut unused = released.iter().filter(|release| !in_use.contains(&release.number));
        unused.try_for_each(|release| self.discard(release.number))
    }

    /// The numbers in all rows, as the edit leaves them.
    fn objects_in_use(&self) -> Result<HashSet<i64>> {
        let (view, mut in_use) = (&self.edit.view, HashSet::default());
        for stored in view.state.tables.values().filter(|stored| has_objects(stored)) {
            for entry in view.prefix(&stored.rows, &stored.rows.prefix()) {
                let (_, bytes) = entry?;
                let (row, dormant) = (stored.decode(&bytes)?, stored.decode_dormant(&bytes)?);
                in_use.extend(objects(stored, &row, &dormant));
            }
        }
        Ok(in_use)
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
        let mut edit = Edit::new(self.engine(), self.engine().state());
        if edit.find(LOCAL_PARTS).is_none() {
            return Ok(());
        }

        let mut mutator = Mutator { local: self, edit: &mut edit };
        let in_use = mutator.objects_in_use()?;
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
