//! A SQL database as the master of a replica.

use std::sync::Arc;

use async_trait::async_trait;
use futures::{FutureExt, StreamExt};
use nearcopy_core::backend::{
    Action, Digests, Expr, Mutation, Outcome, PageLimit, Probe, ScannedPage, Shortcut,
    SourceCapability,
};
use nearcopy_core::{
    Catalog, Error, ErrorKind, Key, Result, Row, Rows, Table, TransactionOptions, Value, Versioning,
};

use super::database::Database;
use super::digest::TableDigests;
use super::keys::{distinct, require_distinct, require_key};
use super::rehearsal::rehearse;
use crate::connection::{Lease, Pool, Prefix, Statement};
use crate::error::after_commit_was_sent;
use crate::statement::key_batches;

pub(super) struct Source {
    database: Arc<Database>,
}

impl Source {
    pub(super) fn new(database: Arc<Database>) -> Self {
        Self { database }
    }

    fn pool(&self) -> &Pool {
        &self.database.pools.background
    }

    /// `statement`, which reads for a copy of `table`, made to fail if rows are newly hidden from it.
    fn guarded(&self, mut statement: Statement, table: &Table) -> Statement {
        statement.text += &self.database.dialect().hidden_rows_guard(table);
        statement
    }

    async fn read_in(
        &self,
        mut lease: Lease,
        batches: &[(&Table, &[Key])],
        max_bytes: usize,
    ) -> Result<Option<Vec<Row>>> {
        if batches.len() > 1 {
            lease.in_transaction = true;
            self.database.server.begin(&mut lease, TransactionOptions::read_only()).await?;
        }

        let mut rows = Vec::new();
        let mut weight = 0;
        for (table, keys) in batches {
            let statement = self.guarded(self.database.writer().by_keys(table, keys, false), table);
            let mut found = lease.rows_up_to(&statement, max_bytes.saturating_sub(weight)).await?;
            // A named key need only be unique within the table's filter.
            found.rows.retain(|row| !table.has_named_key || table.admits(row));
            require_distinct(&found.rows)?;
            weight += found.weight;
            rows.extend(found.rows);
            if !found.is_whole || (weight > max_bytes && rows.len() > 1) {
                // Dropping the lease ends the transaction.
                return Ok(None);
            }
        }

        if lease.in_transaction {
            lease.commit().await?;
        }
        Ok(Some(rows))
    }
}

#[async_trait]
impl SourceCapability for Source {
    async fn probe(&self) -> Result<Probe> {
        self.database.server.probe(&self.database.pools).await
    }

    fn selects(&self, table: &str) -> bool {
        self.database.catalog.selects(table)
    }

    fn hides_part_of(&self, copy: &Table) -> bool {
        self.database.catalog.hides_part_of(copy)
    }

    fn recall(&self, earlier: Arc<Catalog>) {
        self.database.catalog.recall(earlier);
    }

    fn disconnect(&self) {
        self.database.pools.disconnect();
    }

    async fn scan(
        &self,
        table: &Table,
        filter: &Expr,
        after: Option<&Key>,
        limit: PageLimit,
    ) -> Result<ScannedPage> {
        let most = limit.rows.clamp(1, i64::MAX as usize);
        let statement = self.database.writer().page((table, table), filter, after, 0, most)?;
        let statement = &self.guarded(statement, table);
        let page = self
            .pool()
            .patiently(|mut lease| async move { lease.rows_up_to(statement, limit.bytes).await });
        let Prefix { rows, is_whole, .. } = page.await?;

        rows.iter().try_for_each(require_key)?;
        Ok(ScannedPage { is_last: is_whole && rows.len() < most, rows })
    }

    fn scans_in_key_order(&self, table: &Table) -> bool {
        table.key_columns().all(|column| self.database.dialect().index_is_exact(column))
    }

    fn can_page(&self, table: &Table) -> bool {
        // A page could end between two rows with one key, and there may be no index to start from.
        !table.has_named_key
            && table.key_columns().all(|column| self.database.dialect().can_page_by(column))
    }

    async fn count(&self, table: &Table, filter: &Expr) -> Result<Option<u64>> {
        let statement = &self.guarded(self.database.writer().census(table, filter, None)?, table);
        match self
            .pool()
            .patiently(|mut lease| async move { lease.one(statement.clone()).await })
            .await
        {
            Err(error) if error.kind() == ErrorKind::Busy => {
                tracing::warn!(table = table.name, %error, "cannot check by a count that all rows are read");
                Ok(None)
            }
            count => count?.required(0).map(Some),
        }
    }

    async fn pages_add_up(
        &self,
        table: &Table,
        filter: &Expr,
        lengths: &[u64],
    ) -> Result<Option<bool>> {
        let rehearsal =
            self.pool().patiently(|lease| rehearse(&self.database, lease, table, filter, lengths));
        match tokio::time::timeout(self.database.options.timeout, rehearsal).await {
            Ok(Err(error)) if error.kind() != ErrorKind::Busy => Err(error),
            Ok(Ok(adds_up)) => Ok(Some(adds_up)),
            Ok(Err(_)) | Err(_) => Ok(None),
        }
    }

    async fn scan_at_once(&self, table: &Table, filter: &Expr) -> Result<Rows> {
        let statement = &self.guarded(self.database.writer().unordered(table, filter)?, table);
        let rows = self
            .pool()
            .patiently(|mut lease| async move { lease.spooled(statement.clone()).await });
        let rows = match rows.await {
            // Trying again at once would keep the master at this for good.
            Err(error) if error.kind() == ErrorKind::Busy => {
                let cause =
                    "its key does not allow pages, and one statement did not get through it";
                return Err(Error::invalid(format!(
                    "{cause}; raise master_timeout: {}",
                    error.message()
                ))
                .in_table(&table.name));
            }
            rows => rows?,
        };
        let rows = rows.map(|row| row.and_then(|row| require_key(&row).map(|()| row))).boxed();
        if table.has_named_key { distinct(table, rows).await } else { Ok(rows) }
    }

    async fn read(&self, keys: &[(Table, Vec<Key>)], max_bytes: usize) -> Result<Option<Vec<Row>>> {
        let mut batches = Vec::new();
        for (table, keys) in keys {
            batches.extend(key_batches(keys).map(|keys| (table, keys)));
        }
        self.pool().patiently(|lease| self.read_in(lease, &batches, max_bytes)).await
    }

    async fn shortcut(&self, update: &Mutation) -> Result<Option<Shortcut>> {
        let table = &update.table;
        let (Action::Update(key), Some(given), Some((version, Versioning::Nearcopy))) =
            (&update.action, update.blind_values(), table.version)
        else {
            return Ok(None);
        };
        let plain = self.database.dialect().abilities().exact_returning
            && !table.has_triggers
            && table.row_filter.is_none()
            && !table.key_folds()
            && !super::fit::given(update)
                .any(|(column, value)| self.database.dialect().may_alter(column, value))
            && table
                .key
                .iter()
                .zip(key.iter())
                .all(|(at, part)| update.value(*at).is_none_or(|value| value == part));
        let Some(Value::Int(expected)) = update.value(version).filter(|_| plain) else {
            return Ok(None);
        };
        let others =
            given.iter().filter(|(at, _)| *at != version && !table.key.contains(at)).cloned();
        let values: Vec<_> = others.chain([(version, Value::Int(expected + 1))]).collect();
        if self.database.writer().first_rounded(table, &values).is_some() {
            return Ok(None);
        }
        let statement =
            self.database.writer().update(table, key, &values, &[(version, Value::Int(*expected))]);
        let mut lease = self.database.pools.foreground.lease().await?;
        let Some(token) = lease.connection()?.session().map(str::to_owned) else { return Ok(None) };
        let update = update.clone();
        let run = async move {
            match lease.rows(&statement).await {
                Ok(mut rows) => Ok(rows.pop()),
                // A row that cannot be decoded was written all the same.
                Err(error) if crate::error::is_mistyped(&error) => {
                    Err(after_commit_was_sent(ErrorKind::Internal.because(error.message())))
                }
                Err(error) => Err(after_commit_was_sent(super::fit::blame_column(error, &update))),
            }
        };
        Ok(Some(Shortcut { token, run: run.boxed() }))
    }

    async fn digests(&self, table: &Table) -> Result<Option<Arc<dyn Digests>>> {
        let hashing = self
            .database
            .server
            .hashing(&mut self.database.pools.background.lease().await?, table)
            .await?;
        Ok(hashing.map(|hashing| {
            Arc::new(TableDigests::new(self.database.clone(), table.clone(), hashing)) as _
        }))
    }

    async fn outcome(&self, token: &str) -> Result<Outcome> {
        self.database
            .server
            .outcome(&mut self.database.pools.background.lease().await?, token)
            .await
    }
}
