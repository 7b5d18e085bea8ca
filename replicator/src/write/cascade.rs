//! Finding the rows that the master's foreign keys carried a change to.

use std::collections::BTreeSet;

use foldhash::HashSet;
use nearcopy_core::{
    Catalog, ErrorKind, Filter, ForeignKey, Query, Result, Row, Table, Value, Written,
};

use crate::ledger::{RowId, id_of};
use crate::replicator::Replicator;

/// A cascade that reaches more rows than this has its tables copied again instead.
const MAX_ROWS: usize = 20_000;

/// The rows that may have changed, and the tables in which any may have.
#[derive(Default)]
pub(crate) struct Reach {
    pub(crate) rows: HashSet<RowId>,
    pub(crate) tables: BTreeSet<String>,
}

fn acts(reference: &ForeignKey, old: &Row, new: Option<&Row>) -> bool {
    let changed = |new: &Row| {
        reference.columns.iter().any(|(_, there)| old.get(there).ok() != new.get(there).ok())
    };
    new.map_or(reference.acts_on_delete, |new| reference.acts_on_update && changed(new))
}

/// Whether `written` may have changed rows other than its own.
pub(crate) fn cascades(catalog: &Catalog, written: &Written) -> bool {
    written.old.as_ref().is_some_and(|old| {
        let rekeyed = || written.new.as_ref().is_none_or(|new| new.key() != old.key());
        (!old.table().hidden_dependents.is_empty() && rekeyed())
            || catalog
                .dependents(&old.table().name)
                .any(|(_, reference)| acts(reference, old, written.new.as_ref()))
    })
}

/// All tables that a write to one of `tables` can cascade to.
pub(crate) fn dependents(
    catalog: &Catalog,
    tables: impl IntoIterator<Item = String>,
) -> BTreeSet<String> {
    let (mut pending, mut reached) = (Vec::from_iter(tables), BTreeSet::new());
    while let Some(table) = pending.pop() {
        let hidden = catalog.get(&table).into_iter().flat_map(|table| &table.hidden_dependents);
        let children = catalog.dependents(&table).map(|(child, _)| &child.name).chain(hidden);
        pending.extend(children.filter(|child| reached.insert((*child).clone())).cloned());
    }
    reached
}

impl Replicator {
    /// Follows committed changes through the replica's rows, which are still as they were before.
    pub(crate) async fn trace(&self, changes: &[Written]) -> Result<Reach> {
        let (catalog, mut reach) = (self.master.catalog(), Reach::default());
        let roots = changes.iter().filter(|written| cascades(&catalog, written));
        let mut pending: Vec<_> =
            roots.filter_map(|written| Some((written.old.clone()?, written.new.clone()))).collect();
        if pending.is_empty() {
            return Ok(reach);
        }
        let affected =
            dependents(&catalog, pending.iter().map(|(old, _)| old.table().name.clone()));
        self.expect_cascade(&affected).await;
        while let Some((old, new)) = pending.pop() {
            reach.tables.extend(old.table().hidden_dependents.iter().cloned());
            for (child, reference) in catalog.dependents(&old.table().name) {
                // Below a deleted row, a child may have been deleted or else had its reference cleared.
                if !acts(reference, &old, new.as_ref()) && new.is_some() {
                    continue;
                }
                let Some(rows) = self.referrers(child, reference, &old).await? else {
                    reach.tables.extend(
                        dependents(&catalog, [child.name.clone()])
                            .into_iter()
                            .chain([child.name.clone()]),
                    );
                    continue;
                };
                for row in rows {
                    let moved =
                        new.as_ref().map(|new| repointed(&row, reference, new)).transpose()?;
                    let moves = moved.as_ref().is_some_and(|moved| reach.rows.insert(id_of(moved)));
                    if reach.rows.insert(id_of(&row)) || moves {
                        pending.push((row, moved));
                    }
                }
                if reach.rows.len() > MAX_ROWS {
                    return Ok(Reach { rows: HashSet::default(), tables: affected });
                }
            }
        }
        Ok(reach)
    }

    /// The replica's rows that refer to `parent`, unless it cannot tell.
    async fn referrers(
        &self,
        child: &Table,
        reference: &ForeignKey,
        parent: &Row,
    ) -> Result<Option<Vec<Row>>> {
        let equal = |(here, there): &(String, String)| {
            Ok(Filter::column(here).refers_to(parent.get(there)?.clone()))
        };
        let Ok(conditions) = reference.columns.iter().map(equal).collect::<Result<Vec<_>>>() else {
            return Ok(None);
        };
        let query = conditions
            .into_iter()
            .fold(Query::new(&child.name), |query, condition| query.and(condition));
        match query.limit(MAX_ROWS as u64 + 1).all(&*self.replica).await {
            Err(error) if matches!(error.kind(), ErrorKind::UnknownTable | ErrorKind::Invalid) => {
                Ok(None)
            }
            rows => rows.map(Some),
        }
    }
}

/// `row`, referring to `parent` as that is now.
fn repointed(row: &Row, reference: &ForeignKey, parent: &Row) -> Result<Row> {
    let mut values = row.values().to_vec();
    for (here, there) in &reference.columns {
        let at = row.table().position(here)?;
        values[at] =
            row.table().columns[at].ty.coerce(parent.get(there)?.clone()).unwrap_or(Value::Null);
    }
    Row::new(row.table().clone(), values)
}
