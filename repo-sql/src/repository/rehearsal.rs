//! Paging through a table's keys in one snapshot, where no write can explain a wrong total.

use nearcopy_core::backend::Expr;
use nearcopy_core::{Result, Table, TransactionOptions};

use super::database::Database;
use crate::connection::Lease;

/// Whether pages of these `lengths` hold all rows once. Only the last key of each is sent.
pub(super) async fn rehearse(
    database: &Database,
    mut lease: Lease,
    table: &Table,
    filter: &Expr,
    lengths: &[u64],
) -> Result<bool> {
    lease.in_transaction = true;
    database.server.begin(&mut lease, TransactionOptions::read_only()).await?;
    let count: u64 =
        lease.one(database.writer().census(table, filter, None)?).await?.required(0)?;

    let keys = table.project(&table.key);
    let mut after = None;
    let mut seen = 0;
    for length in
        lengths.iter().chain(lengths.last().into_iter().cycle()).map(|length| *length.max(&1))
    {
        let page = database.writer().page(
            (table, &keys),
            filter,
            after.as_ref(),
            length as usize - 1,
            1,
        )?;
        let Some(last) = lease.rows(&page).await?.pop().filter(|_| seen <= count) else { break };
        after = Some(last.key());
        seen += length;
    }

    let rest: u64 =
        lease.one(database.writer().census(table, filter, after.as_ref())?).await?.required(0)?;
    lease.commit().await?;
    Ok(seen + rest == count)
}
