//! Ordinary reads: from the copy, or from the master for a table that is kept there.

use nearcopy_core::backend::Resolved;
use nearcopy_core::{Error, Plan, Query, Reader, Result};

use crate::parts::Parts;

/// Runs `read`, which is of `table` and asks `query` if it asks one, on the side that has the table.
pub(crate) async fn read<'a, T, F>(
    parts: &'a Parts,
    table: &str,
    query: Option<&Query>,
    read: impl Fn(&'a dyn Reader) -> F,
) -> Result<T>
where
    F: Future<Output = Result<T>>,
{
    match read(&*parts.replica).await {
        Ok(found) => Ok(found),
        // Boxed, so that the future of a local read stays small.
        Err(_) if parts.tables.is_kept_on_master(table) => {
            Box::pin(async {
                // Until it was removed, a copy may have shown what the feed had delivered.
                parts.link.await_visible().await?;
                parts.link.guard(read(&*parts.link.master)).await
            })
            .await
        }
        Err(error) => Err(explain_failure(parts, table, query, error)),
    }
}

pub(crate) fn resolve(parts: &Parts, query: &Query) -> Result<Resolved> {
    match parts.replica.resolve(query) {
        Ok(resolved) => Ok(resolved),
        Err(_) if parts.tables.is_kept_on_master(query.table()) => parts.link.master.resolve(query),
        Err(error) => Err(explain_failure(parts, query.table(), Some(query), error)),
    }
}

pub(crate) async fn explain(parts: &Parts, query: &Query) -> Result<Plan> {
    let mut plan = read(parts, query.table(), Some(query), |side| side.explain(query)).await?;
    // There is none for a local-only table, or before the master has been reached.
    plan.sql = parts.link.master.explain(query).await.ok().and_then(|plan| plan.sql);
    Ok(plan)
}

fn explain_failure(parts: &Parts, table: &str, query: Option<&Query>, error: Error) -> Error {
    // A join is unknown to the replica until the table that it leads to is there.
    let on_master = query.and_then(|query| parts.link.master.resolve(query).ok());
    let mut needed = on_master.into_iter().flat_map(|resolved| resolved.tables());
    let absence = needed.find_map(|table| parts.directory.table(&table).err());
    absence.unwrap_or_else(|| parts.directory.explain_absence(table, error))
}
