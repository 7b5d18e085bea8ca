//! Keeping the set of copies in line with the master's catalog.

mod load;
mod pages;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;
use tokio::time::Instant;

use nearcopy_core::{Catalog, ErrorKind, Result, Table};

pub(crate) use pages::Pages;

use crate::replicator::Replicator;
use crate::tables::Record;

/// How long after a failed load the next one starts.
const RETRY: Duration = Duration::from_secs(10);
/// Looking at the catalog takes at most one part in this many of the time.
const IDLE_SHARE: u32 = 20;

impl Replicator {
    pub(crate) async fn watch_catalog(self: Arc<Self>) {
        let mut last_error = None;
        loop {
            self.await_up().await;
            let began = Instant::now();
            let error = self
                .reconcile()
                .await
                .err()
                .filter(|error| !error.is_retryable())
                .map(|error| error.to_string());
            if let Some(error) = error.as_ref().filter(|_| error != last_error) {
                tracing::warn!(error, "cannot bring the tables in line with the master's");
            }
            last_error = error;
            let pause = self.options.probe_every.max(began.elapsed() * IDLE_SHARE).min(RETRY);
            // A timeout is the usual way for this wait to end.
            let _ = tokio::time::timeout(pause, self.recheck.notified()).await;
        }
    }

    /// Reads the master's catalog, and starts whatever that calls for.
    pub(crate) async fn reconcile(self: &Arc<Self>) -> Result<Arc<Catalog>> {
        let _one_at_a_time = self.reconciling.lock().await;
        let catalog = self.guard(self.discovery.refresh()).await?;
        let mut skipped = catalog.skipped().clone();
        let mut tables = catalog.tables();
        for table in tables.extract_if(.., |table| self.is_owned(&table.name)) {
            skipped.insert(table.name.clone(), "a local-only table has its name".into());
        }
        tables.retain(|table| !self.tables.is_master_only(&table.name));
        for (name, reason) in &skipped {
            if self.tables.upsert(name, |record| record.skipped.replace(reason.clone())).as_ref()
                != Some(reason)
            {
                tracing::warn!(table = name, "the table is skipped: {reason}");
            }
        }
        tables
            .iter()
            .for_each(|table| self.tables.upsert(&table.name, |record| record.skipped = None));
        let copies: BTreeMap<_, _> =
            self.store.copies().into_iter().map(|(copy, _)| (copy.name.clone(), copy)).collect();
        for name in copies
            .keys()
            .filter(|name| tables.binary_search_by(|table| table.name.cmp(name)).is_err())
        {
            tracing::info!(
                table = name,
                "removing the copy of a table that is no longer wanted or there"
            );
            self.remove_copy(name).await?;
        }
        self.tables.retain(|name, record| {
            record.master_only
                || record.loading.is_some()
                || skipped.contains_key(name)
                || catalog.get(name).is_some()
        });
        self.enroll(&catalog, &tables).await?;
        let (identity, live) = (self.link.borrow().identity.clone(), self.progress.borrow().live);
        for table in tables {
            // A load may have ended since the copies were listed.
            let idle =
                self.tables.read(&table.name, |record| record.loading.is_none()) == Some(true);
            let copy = self.replica.table(&table.name).ok();
            let outdated =
                |record: &Record| is_outdated(record, &table, copy.as_ref(), &identity, live);
            let failed = |record: &Record| record.failed.as_ref().map(|(_, at)| at.elapsed());
            match self.tables.read(&table.name, |record| (outdated(record), failed(record))) {
                _ if !idle => {}
                Some((true, failed)) if failed.is_none_or(|ago| ago > RETRY) => {
                    self.start_load(table)
                }
                // What called for the load that failed has gone away.
                Some((false, Some(_))) => {
                    _ = self.tables.update(&table.name, |record| record.failed = None)
                }
                _ if copy.is_some_and(|copy| {
                    copy != table
                        && copy.shape() == table.shape()
                        && copy.revision == table.revision
                }) =>
                {
                    self.store.alter(table).await?;
                }
                _ => {}
            }
        }
        self.check_ready();
        Ok(catalog)
    }

    pub(crate) fn is_owned(&self, table: &str) -> bool {
        self.owned.as_ref().is_some_and(|owned| owned.owns(table))
    }

    /// Has `tables` copied again from now on, and waits until they are.
    pub(crate) async fn rebuild(&self, tables: &[String]) -> Result<()> {
        let ask = |record: &mut Record| {
            (record.rebuilds.0, record.failed) = (record.rebuilds.0 + 1, None);
            record.rebuilds.0
        };
        let asked: Vec<_> = tables
            .iter()
            .filter_map(|table| Some((table, self.tables.update(table, ask)?)))
            .collect();
        self.recheck.notify_one();
        for (table, number) in asked {
            let over = |record: &Record| {
                record.rebuilds.1 >= number
                    || record.failed.is_some()
                    || record.skipped.is_some()
                    || record.master_only
            };
            self.await_record(table, over).await?;
        }
        Ok(())
    }

    /// Waits until `test` holds for a table, and fails if its last load did or the master goes down.
    pub(crate) async fn await_record(
        &self,
        table: &str,
        test: impl Fn(&Record) -> bool,
    ) -> Result<()> {
        let waited = self.guard(async {
            let stopped = self.stop.run_until_cancelled(self.tables.wait(table, test)).await;
            stopped.ok_or_else(|| ErrorKind::MasterUnavailable.because("nearcopy is stopping"))
        });
        waited.await?;
        self.tables
            .read(table, |record| record.failed.clone())
            .flatten()
            .map_or(Ok(()), |(error, _)| Err(error))
    }
}

fn is_outdated(
    record: &Record,
    table: &Table,
    copy: Option<&Table>,
    identity: &str,
    feed_is_live: bool,
) -> bool {
    copy.is_none_or(|copy| copy.shape() != table.shape() || copy.revision != table.revision)
        || record.memo.identity != identity
        || record.rebuilds.0 > record.rebuilds.1
        || (feed_is_live && record.enrolled && !record.memo.synced)
}
