//! References between the application's tables: targets must exist, and deletions carry on.

use std::sync::Arc;

use nearcopy_core::backend::{Expr, Field, Test};
use nearcopy_core::{
    ErrorKind, ForeignKey, Key, Members, OnDelete, Result, Row, Table, Type, Value, Versioning,
};

use super::mutate::Mutator;
use crate::table::Stored;

/// The references of `table` that the store enforces, each with its column's position.
pub(super) fn enforced(table: &Table) -> impl Iterator<Item = (usize, &ForeignKey, OnDelete)> {
    table.foreign_keys.iter().filter_map(|key| {
        Some((table.position(&key.columns.first()?.0).ok()?, key, key.on_delete?))
    })
}

/// The keys that the column at `position` refers to.
pub(super) fn targets(row: &Row, position: usize) -> impl Iterator<Item = &Value> {
    let (value, ty) = (&row.values()[position], &row.table().columns[position].ty);
    let single = ty.member(Members::Values).is_none().then_some(value);
    Members::Values.of(value, ty).chain(single).filter(|target| !target.is_null())
}

impl Mutator<'_> {
    pub(super) fn check_targets(&self, old: Option<&Row>, new: &Row) -> Result<()> {
        for (position, reference, _) in enforced(new.table()) {
            if old.is_some_and(|old| old.values()[position] == new.values()[position]) {
                continue;
            }
            let target = self.edit.view.state.stored(&reference.table)?;
            for value in targets(new, position) {
                if self.find(target, &value.clone().into())?.is_none() {
                    let message = format!(
                        "column {}: {} has no row {value}",
                        reference.columns[0].0, reference.table
                    );
                    return Err(ErrorKind::Constraint.because(message).in_table(&new.table().name));
                }
            }
        }
        Ok(())
    }

    fn referrers(
        &self,
        stored: &Stored,
        position: usize,
        key: &Value,
    ) -> Result<impl Iterator<Item = Result<Row>> + use<>> {
        let filter = match stored.table.columns[position].ty.member(Members::Values) {
            Some(_) => {
                Expr::Test(Field::own(position), Test::Contains(Members::Values, key.clone(), true))
            }
            None => Expr::equal(&stored.table, [(position, key)]),
        };
        self.local.0.executor.select(&self.edit.view, &stored.table.name, filter)
    }

    /// Deals with the rows that refer to `gone`, whose key has been `deleted` or else changed.
    ///
    /// A work list keeps long chains off the stack, and a cycle ends at a row that is gone already.
    /// Restrictions are checked last, since a cascade may remove the row that would restrict.
    pub(super) fn release(&mut self, gone: Row, deleted: bool) -> Result<()> {
        let owned: Vec<Arc<Stored>> =
            self.edit.view.state.tables.values().filter(|s| !s.copy).cloned().collect();
        let (mut pending, mut restricted) = (vec![(gone.table().clone(), gone.key())], Vec::new());
        while let Some((table, key)) = pending.pop() {
            for stored in &owned {
                for (position, _, action) in
                    enforced(&stored.table).filter(|(_, to, _)| to.table == table.name)
                {
                    if !deleted || action == OnDelete::Restrict {
                        restricted.push((stored, position, table.clone(), key.clone()));
                        continue;
                    }
                    loop {
                        // Collected first: a scan that is still open would make each change copy the overlay.
                        let rows: Vec<Row> = self
                            .referrers(stored, position, &key[0])?
                            .take(1000)
                            .collect::<Result<_>>()?;
                        if rows.is_empty() {
                            break;
                        }
                        for row in rows {
                            let left = (action == OnDelete::Nullify)
                                .then(|| without(&row, position, &key))
                                .transpose()?;
                            if left.is_none() {
                                let dormant = stored.get_dormant(&self.edit.view, &row.key())?;
                                self.note_objects(stored, Some(&row), None, &dormant);
                                pending.push((stored.table.clone(), row.key()));
                            }
                            self.edit.set(stored, &row.key(), left)?;
                        }
                    }
                }
            }
        }
        for (stored, position, table, key) in restricted {
            if let Some(row) = self.referrers(stored, position, &key[0])?.next().transpose()? {
                let message = format!("row {} of {} refers to it", row.key(), stored.table.name);
                return Err(ErrorKind::Constraint
                    .because(message)
                    .in_table(&table.name)
                    .at_key(key));
            }
        }
        Ok(())
    }
}

/// The next version of `row`, with its reference to `key` at `position` taken out.
fn without(row: &Row, position: usize, key: &Key) -> Result<Row> {
    let (table, mut values) = (row.table(), row.values().to_vec());
    let is_map = matches!(table.columns[position].ty, Type::Map(..));
    match &mut values[position] {
        Value::Array(items) => items.retain(|item| {
            let member = if is_map { item.as_array().and_then(<[_]>::last) } else { Some(item) };
            member.is_none_or(|member| member.compare(&key[0]).is_ne())
        }),
        single => *single = Value::Null,
    }
    if let Some((at, Versioning::Nearcopy)) = table.version
        && let Value::Int(version) = &mut values[at]
    {
        *version += 1;
    }
    Row::new(table.clone(), values)
}
