//! Writes that are all known up front, and commit by themselves.

use std::sync::Arc;

use nearcopy_core::{
    Catalog, Commit, Error, ErrorKind, Result, Transaction, TransactionOptions, Write, Written,
};

use super::repair::repair;
use super::shortcut::try_shortcut;
use super::transaction::WriteThrough;
use crate::parts::Parts;

pub(crate) async fn write_all(
    parts: &Arc<Parts>,
    writes: &[Write],
) -> Result<(Vec<Written>, Commit)> {
    let known = parts.link.catalog();
    let result = Box::pin(attempt(parts, writes)).await;

    if result.as_ref().is_err_and(|error| suggests_new_columns(error, writes, &known))
        && parts.link.await_review().await.is_ok_and(|now| !Arc::ptr_eq(&now, &known))
    {
        return Box::pin(attempt(parts, writes)).await;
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
    if let [write] = writes {
        match try_shortcut(parts, write).await {
            Ok(Some((written, commit))) => return Ok((vec![written], commit)),
            Ok(None) => {}
            Err(error) => return Err(repair(parts, write, error, None).await),
        }
    }

    let transaction = Box::new(WriteThrough::new(parts.clone(), TransactionOptions::default()));
    let mut results = Vec::with_capacity(writes.len());
    for (index, write) in writes.iter().enumerate() {
        match transaction.write_without_repair(write).await {
            Ok(written) => results.push(written),
            Err(error) => {
                // The master's locks go first, since a repair may wait for local work.
                drop(transaction);
                let error = repair(parts, write, error, None).await;
                let is_alone = writes.len() == 1;
                return Err(if is_alone {
                    error
                } else {
                    error.context(format_args!("operation {index}"))
                });
            }
        }
    }
    Ok((results, transaction.commit().await?))
}
