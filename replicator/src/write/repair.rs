//! Repairing the replica when a write shows it to be wrong.

use std::sync::Arc;

use nearcopy_core::backend::{Action, Expr, Mutation, PageLimit};
use nearcopy_core::capability::Cause;
use nearcopy_core::{
    Error, ErrorKind, Filter, Key, Query, Result, Row, Table, Value, Write, Written,
};

use crate::ledger::{RowId, id_of};
use crate::replicator::Replicator;

/// The columns of each alternate key.
fn alternate_keys(table: &Table) -> impl Iterator<Item = Vec<usize>> {
    let unique = table.indexes.iter().filter(|index| index.unique);
    unique.filter_map(|index| {
        index.columns.iter().map(|part| table.position(&part.column).ok()).collect()
    })
}

impl Replicator {
    /// Settles the rows that `write` conflicted with, so that an instant retry reads what the
    /// master has. Returns `error`, with the row in the way if that was found here.
    pub(crate) async fn repair(self: &Arc<Self>, write: &Write, error: Error) -> Error {
        let kind = match error.kind() {
            ErrorKind::VersionConflict => "version",
            ErrorKind::PreconditionFailed => "etag",
            ErrorKind::DuplicateKey => "duplicate",
            ErrorKind::NotFound => "vanished",
            _ => return error,
        };
        metrics::counter!("nearcopy_conflicts_total", "kind" => kind).increment(1);
        if self.is_owned(write.table()) || self.tables.is_master_only(write.table()) {
            return error;
        }
        match self.settle_conflict(write, &error).await {
            Ok(Some(row)) => error.with_current(row),
            Ok(None) => error,
            Err(failure) => {
                tracing::debug!(%failure, "cannot repair a conflict now; resyncing its table");
                self.tables.mark_due(write.table());
                error
            }
        }
    }

    async fn settle_conflict(
        self: &Arc<Self>,
        write: &Write,
        error: &Error,
    ) -> Result<Option<Row>> {
        let mutation = write.resolve(&self.master.catalog())?;
        let (table, mut rows) = (&mutation.table, Vec::from_iter(error.current().map(id_of)));
        let given: Option<Key> = table.key.iter().map(|at| mutation.value(*at).cloned()).collect();
        let own = if let Action::Update(key) | Action::Delete(key) = &mutation.action {
            Some(key.clone())
        } else {
            None
        };
        let mut held = None;
        for key in given.into_iter().chain(own.clone()) {
            // The replica may spell the key differently, or be unable to decode the row.
            held = self.replica.get(&table.name, &key).await.ok().flatten();
            rows.extend(held.iter().map(id_of).chain([(table.name.clone(), key)]));
        }
        let mut clashing = Vec::new();
        if error.kind() == ErrorKind::DuplicateKey {
            clashing = self.clashing(&mutation, held.as_ref().filter(|_| own.is_some())).await?;
            clashing.retain(|row| Some(row.key()) != own);
            rows.extend(clashing.iter().map(id_of));
        }
        let repaired = self.settle(rows, Cause::Repair).await?;
        // A row that vanished or changed may have taken others with it.
        let reach = self.trace(&repaired).await?;
        reach.tables.iter().for_each(|table| self.tables.mark_due(table));
        self.settle(reach.rows, Cause::Repair).await?;
        Ok(clashing.into_iter().next())
    }

    /// The master's rows that have a key which `mutation` would give its own.
    async fn clashing(&self, mutation: &Mutation, held: Option<&Row>) -> Result<Vec<Row>> {
        let (table, mut rows) = (&mutation.table, Vec::new());
        let held = held.filter(|held| held.table().shape() == table.shape());
        let value =
            |at: &usize| Some((*at, mutation.value(*at).or(held.map(|held| &held.values()[*at]))?));
        for positions in [table.key.clone()].into_iter().chain(alternate_keys(table)) {
            if let Some(pairs) =
                positions.iter().map(value).collect::<Option<Vec<(usize, &Value)>>>()
            {
                let limit = PageLimit { rows: 2, bytes: usize::MAX };
                rows.extend(
                    self.guard(self.source.scan(table, &Expr::equal(table, pairs), None, limit))
                        .await?
                        .rows,
                );
            }
        }
        Ok(rows)
    }

    /// The replica's rows that have an alternate key which the master just let another row take.
    pub(super) async fn displaced(&self, changes: &[Written]) -> Result<Vec<RowId>> {
        let mut rows = Vec::new();
        for (old, new) in
            changes.iter().filter_map(|written| Some((&written.old, written.new.as_ref()?)))
        {
            let table = new.table();
            let changed = |positions: &Vec<usize>| {
                old.as_ref().is_none_or(|old| {
                    positions.iter().any(|at| old.values()[*at] != new.values()[*at])
                })
            };
            for positions in alternate_keys(table).filter(changed) {
                let equal = |at: &usize| {
                    Filter::column(&table.columns[*at].name).refers_to(new.values()[*at].clone())
                };
                let query = positions
                    .iter()
                    .map(equal)
                    .fold(Query::new(&table.name), |query, condition| query.and(condition));
                match query.limit(16).all(&*self.replica).await {
                    // The table has no copy, or one with its earlier columns.
                    Err(error)
                        if matches!(error.kind(), ErrorKind::UnknownTable | ErrorKind::Invalid) => {
                    }
                    found => {
                        rows.extend(found?.iter().filter(|row| row.key() != new.key()).map(id_of))
                    }
                }
            }
        }
        Ok(rows)
    }
}
