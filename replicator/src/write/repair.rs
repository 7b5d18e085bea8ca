//! Repairing the copy when a write shows it to be wrong.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures::TryStreamExt;
use nearcopy_core::backend::{Action, Expr, Mutation, PageLimit, uncancellable};
use nearcopy_core::{
    Error, ErrorKind, Filter, Key, Query, Result, Row, Table, Value, Write, Written,
};

use crate::order::RowId;
use crate::parts::Parts;

/// A copy that has missed writes can have several rows with one alternate key.
const MAX_DISPLACED: u64 = 16;
const KEYS_PER_QUERY: usize = 500;

/// The rows that a write conflicted with.
struct Conflict {
    rows: Vec<RowId>,
    /// The master's row that has a key which the write wanted, if one was found.
    in_the_way: Option<Row>,
}

/// Refreshes the rows that `write` conflicted with, so that an instant retry reads what the master
/// has. Returns `error`, with the row in the way if that was found here.
///
/// A caller that holds locks on the master gives a `limit`, past which the refresh goes on alone.
pub(super) async fn repair(
    parts: &Arc<Parts>,
    write: &Write,
    error: Error,
    limit: Option<Duration>,
) -> Error {
    let kind = match error.kind() {
        ErrorKind::VersionConflict => "version",
        ErrorKind::PreconditionFailed => "etag",
        ErrorKind::DuplicateKey => "duplicate",
        ErrorKind::NotFound => "vanished",
        _ => return error,
    };
    metrics::counter!("nearcopy_conflicts_total", "kind" => kind).increment(1);
    if !parts.directory.is_replicated(write.table()) {
        return error;
    }

    let Conflict { rows, in_the_way } = match find_conflict(parts, write, &error).await {
        Ok(conflict) => conflict,
        Err(failure) => {
            leave_to_resync(parts, write.table(), &failure);
            return error;
        }
    };

    let parts = parts.clone();
    let table = write.table().to_owned();
    let refreshing = uncancellable(async move {
        if let Err(failure) = parts.refresher.repair(rows).await {
            leave_to_resync(&parts, &table, &failure);
        }
    });
    if tokio::time::timeout(limit.unwrap_or(Duration::MAX), refreshing).await.is_err() {
        tracing::debug!("a conflict is reported before its repair has ended");
    }

    match in_the_way {
        Some(row) => error.with_current(row),
        None => error,
    }
}

fn leave_to_resync(parts: &Parts, table: &str, failure: &Error) {
    tracing::debug!(%failure, "cannot repair a conflict now; resyncing its table");
    parts.tables.mark_due(table);
}

async fn find_conflict(parts: &Parts, write: &Write, error: &Error) -> Result<Conflict> {
    let mutation = write.resolve(&parts.link.catalog())?;
    let table = &mutation.table;
    let given: Option<Key> = table.key.iter().map(|at| mutation.value(*at).cloned()).collect();
    let own = match &mutation.action {
        Action::Update(key) | Action::Delete(key) => Some(key),
        Action::Insert => None,
    };

    let mut rows = Vec::from_iter(error.current().map(RowId::of));
    let mut own_row = None;
    for key in given.iter().chain(own) {
        // The copy may spell the key differently, or be unable to decode the row.
        let held = parts.replica.get(&table.name, key).await.ok().flatten();
        rows.extend(held.iter().map(RowId::of));
        rows.push(RowId::new(&table.name, key.clone()));
        own_row = held.filter(|_| own.is_some());
    }

    let mut clashing = Vec::new();
    if error.kind() == ErrorKind::DuplicateKey {
        clashing = clashing_rows(parts, &mutation, own_row).await?;
        clashing.retain(|row| Some(&row.key()) != own);
        rows.extend(clashing.iter().map(RowId::of));
    }
    Ok(Conflict { rows, in_the_way: clashing.into_iter().next() })
}

/// The columns of each alternate key.
fn alternate_keys(table: &Table) -> impl Iterator<Item = Vec<usize>> {
    let unique = table.indexes.iter().filter(|index| index.unique);
    unique.filter_map(|index| {
        index.columns.iter().map(|part| table.position(&part.column).ok()).collect()
    })
}

/// The master's rows that have a key which `mutation` would give to `own_row`.
async fn clashing_rows(
    parts: &Parts,
    mutation: &Mutation,
    own_row: Option<Row>,
) -> Result<Vec<Row>> {
    let table = &mutation.table;
    let own_row = own_row.filter(|row| row.table().shape() == table.shape());
    let value = |at: &usize| {
        let kept = own_row.as_ref().map(|row| &row.values()[*at]);
        Some((*at, mutation.value(*at).or(kept)?))
    };

    let mut rows = Vec::new();
    for columns in [table.key.clone()].into_iter().chain(alternate_keys(table)) {
        let Some(values) = columns.iter().map(value).collect::<Option<Vec<_>>>() else { continue };
        let has_key = Expr::equal(table, values);
        let limit = PageLimit { rows: 2, bytes: usize::MAX };
        rows.extend(
            parts.link.guard(parts.link.source.scan(table, &has_key, None, limit)).await?.rows,
        );
    }
    Ok(rows)
}

/// The rows, of the copy or among `changes`, whose alternate key the master has let another take.
pub(super) async fn displaced_rows(parts: &Parts, changes: &[Written]) -> Result<Vec<RowId>> {
    let mut displaced = Vec::new();
    // By table and alternate key, the last row to take each value of that.
    let mut takers: BTreeMap<_, BTreeMap<Key, &Row>> = BTreeMap::new();
    for Written { old, new, .. } in changes {
        let Some(new) = new else { continue };
        let is_new_key = |columns: &Vec<usize>| {
            let differs =
                |old: &Row| columns.iter().any(|at| old.values()[*at] != new.values()[*at]);
            old.as_ref().is_none_or(differs)
        };

        for columns in alternate_keys(new.table()).filter(is_new_key) {
            let taken = Key::from_iter(columns.iter().map(|at| folded(new, *at)));
            if !taken.contains(&Value::Null) {
                let of_key = takers.entry((&new.table().name, columns)).or_default();
                displaced.extend(of_key.insert(taken, new).map(RowId::of));
            }
        }
    }

    for ((_, columns), takers) in &takers {
        for rows in Vec::from_iter(takers.values().copied()).chunks(KEYS_PER_QUERY) {
            let holders = holders_of_keys(parts, rows, columns).await?;
            displaced.extend(holders);
        }
    }
    Ok(displaced)
}

fn folded(row: &Row, position: usize) -> Value {
    row.table().columns[position].collation.fold(&row.values()[position]).into_owned()
}

/// The copy's rows that equal another row in `columns`, one of `takers`.
async fn holders_of_keys(parts: &Parts, takers: &[&Row], columns: &[usize]) -> Result<Vec<RowId>> {
    // Nearly always there is none, which one query can tell for a key of one column.
    if let ([first, _, ..], [at]) = (takers, columns)
        && let column = &first.table().columns[*at]
        && column.ty.has_equality()
    {
        let values = takers.iter().map(|row| row.values()[*at].clone());
        let any = Query::new(&first.table().name).and(Filter::column(&column.name).is_in(values));
        if matches!(any.exists(&*parts.replica).await, Ok(false)) {
            return Ok(Vec::new());
        }
    }

    let mut others = Vec::new();
    for row in takers {
        let holders = holders_of_key(parts, row, columns).await?;
        others.extend(holders.into_iter().filter(|holder| holder.key != row.key()));
    }
    Ok(others)
}

/// The copy's rows that equal `row` in `columns`.
async fn holders_of_key(parts: &Parts, row: &Row, columns: &[usize]) -> Result<Vec<RowId>> {
    let table = row.table();
    let mut query = Query::new(&table.name).limit(MAX_DISPLACED);
    for at in columns {
        query = query
            .and(Filter::column(&table.columns[*at].name).refers_to(row.values()[*at].clone()));
    }

    match parts.replica.fetch(&query).await {
        // The table has no copy, or one with its earlier columns.
        Err(error) if matches!(error.kind(), ErrorKind::UnknownTable | ErrorKind::Invalid) => {
            Ok(Vec::new())
        }
        rows => rows?.map_ok(|row| RowId::of(&row)).try_collect().await,
    }
}
