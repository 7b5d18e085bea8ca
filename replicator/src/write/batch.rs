//! Writes that are all known up front, and commit by themselves.

use std::sync::Arc;

use nearcopy_core::backend::{past_deadlocks, patience, run_writes};
use nearcopy_core::{Catalog, Commit, Error, ErrorKind, Result, Write, Written};

use super::repair::repair;
use super::shortcut::try_shortcut;
use super::transaction::WriteThrough;
use crate::parts::Parts;

pub(crate) async fn write_all(
    parts: &Arc<Parts>,
    writes: &[Write],
) -> Result<(Vec<Written>, Commit)> {
    let known = parts.link.catalog();
    let run = || past_deadlocks(patience(writes), || Box::pin(attempt(parts, writes)));
    let result = run().await;

    if result.as_ref().is_err_and(|error| suggests_new_columns(error, writes, &known))
        && parts.link.await_review().await.is_ok_and(|now| !Arc::ptr_eq(&now, &known))
    {
        return run().await;
    }
    result
}

/// Whether the master may have gained or lost a column since `known` was read.
fn suggests_new_columns(error: &Error, writes: &[Write], known: &Catalog) -> bool {
    let names_unknown_column = |write: &Write| {
        let Some(table) = known.get(write.table()) else { return false };
        write.columns().any(|column| table.position(column).is_err())
    };
    match error.kind() {
        ErrorKind::SchemaChanged => true,
        ErrorKind::Invalid => writes.iter().any(names_unknown_column),
        _ => false,
    }
}

async fn attempt(parts: &Arc<Parts>, writes: &[Write]) -> Result<(Vec<Written>, Commit)> {
    if let [write] = writes
        && !parts.large_columns.is_set_by(write)
    {
        match try_shortcut(parts, write).await {
            Ok(Some((written, commit))) => return Ok((vec![written], commit)),
            Ok(None) => {}
            Err(error) => return Err(repair(parts, write, error, None).await),
        }
    }

    let transaction =
        parts.large_columns.tend(Box::new(WriteThrough::without_repairs(parts.clone())));
    match run_writes(&*transaction, writes).await {
        Ok(results) => Ok((results, transaction.commit().await?)),
        Err(mut failure) => {
            // The master's locks go first, since a repair may wait for local work.
            drop(transaction);
            if let Some(write) = &failure.write {
                failure.error = repair(parts, write, failure.error, None).await;
            }
            Err(failure.into())
        }
    }
}
