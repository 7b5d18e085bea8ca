//! Waiting for the transactions that wrote to a table before it was published.
//!
//! What they wrote is in neither the feed, nor a scan that begins before they end.

use std::collections::BTreeMap;
use std::time::Duration;

use nearcopy_core::{Result, Table};

use crate::connection::{Lease, Statement};
use crate::dialect::Dialect;
use crate::postgres::dialect::PostgresDialect;

const WRITERS: &str = "
    SELECT virtualtransaction FROM pg_locks
    WHERE mode = 'RowExclusiveLock' AND database = (SELECT oid FROM pg_database WHERE datname = current_database())
        AND (relation = $1::regclass OR pg_partition_root(relation) = $1::regclass)";
const POLLS: usize = 20;
const POLL: Duration = Duration::from_millis(5);

struct Writers {
    epoch: u64,
    transactions: Vec<String>,
}

/// For each table that waits, the transactions that were writing to it when its epoch was first seen.
#[derive(Default)]
pub(super) struct Joining(BTreeMap<String, Writers>);

impl Joining {
    /// Whether a transaction from before `epoch` may still be writing to `table`, after a short wait.
    pub(super) async fn has_earlier_writers(
        &mut self,
        lease: &mut Lease,
        table: &Table,
        epoch: u64,
    ) -> Result<bool> {
        let waiting = self.0.remove(&table.name).filter(|writers| writers.epoch == epoch);
        let mut earlier = waiting.map(|writers| writers.transactions);
        for _ in 0..POLLS {
            let writers =
                lease.query(Statement::with(WRITERS, [PostgresDialect.name(table)])).await?;
            let mut open = Vec::from_iter(writers.iter().map(|writer| writer.text(0)));
            open.retain(|writer| earlier.as_ref().is_none_or(|earlier| earlier.contains(writer)));
            if open.is_empty() {
                return Ok(false);
            }
            earlier = Some(open);
            tokio::time::sleep(POLL).await;
        }

        let transactions = earlier.unwrap_or_default();
        self.0.insert(table.name.clone(), Writers { epoch, transactions });
        Ok(true)
    }
}
