//! Making a new copy of one table: its first, or one in place of an outdated one.

use std::sync::Arc;
use std::time::Duration;
use tokio::time::Instant;

use futures::{StreamExt, stream};
use nearcopy_core::backend::Expr;
use nearcopy_core::capability::Cause;
use nearcopy_core::{Error, ErrorKind, Result, Table};

use super::Pages;
use crate::follow::Waited;
use crate::replicator::Replicator;

/// How long a first fill waits for the feed to open, to spare a second one when it does.
const FEED_GRACE: Duration = Duration::from_secs(10);
const LOG_EVERY: Duration = Duration::from_secs(2);

impl Replicator {
    pub(super) fn start_load(self: &Arc<Self>, table: Table) {
        self.tables.update(&table.name, |record| record.loading = Some(0));
        let this = self.clone();
        self.spawn(async move {
            // After the grace the load goes on without the feed. The semaphore is never closed.
            let _ = tokio::time::timeout(FEED_GRACE, this.await_feed_attempt()).await;
            let (_permit, began, name) = (this.loads.acquire().await, Instant::now(), &table.name);
            let asked = this.tables.read(name, |record| record.rebuilds.0).unwrap_or(0);
            let result = this.load(&table).await;
            if let Err(error) = &result {
                this.abandon_load(name).await;
                if error.is_retryable() {
                    tokio::time::sleep(Duration::from_millis(200)).await;
                }
            }
            this.tables.update(name, |record| {
                let rows = record.loading.take().unwrap_or(0);
                match result {
                    Ok(()) => {
                        tracing::info!(table = name, rows, seconds = began.elapsed().as_millis() as f64 / 1e3, "copied");
                        (record.failed, record.rebuilds.1) = (None, asked);
                    }
                    Err(error) if error.is_retryable() && error.kind() != ErrorKind::SchemaChanged => record.due = true,
                    // If the catalog has moved on there is something new to try; if not, it is a failure.
                    Err(_) if this.master.catalog().get(name) != Some(&table) => record.due = true,
                    Err(error) if error.message().contains("while it was copied") => record.due = true,
                    Err(error) => {
                        if record.failed.as_ref().is_none_or(|(before, _)| before.message() != error.message()) {
                            tracing::error!(%error, "cannot copy the table; it will be tried again");
                        }
                        (record.failed, record.due) = (Some((error, Instant::now())), true);
                    }
                }
            });
            this.check_ready();
            if this.tables.any(|_, record| record.loading.is_some()) && this.tables.read(name, |record| record.rebuilds.0 == asked && !record.due) == Some(true) {
                return;
            }
            this.recheck.notify_one();
        });
    }

    async fn load(self: &Arc<Self>, table: &Table) -> Result<()> {
        let (name, fed, identity) =
            (&table.name, self.is_following(&table.name), self.link.borrow().identity.clone());
        if fed {
            // What is left in the log from before may be in the table's earlier shape.
            self.catch_up().await?;
        }
        self.open_load(table, fed).await;
        self.await_visible().await?;
        self.tables.update(name, |record| record.due = false);
        let started = nearcopy_core::backend::now();
        let state = (Pages::new(table, Expr::Const(true)), 0, Instant::now());
        let pages = stream::try_unfold(state, |(mut pages, mut rows, mut logged)| async move {
            let Some(page) = pages.next(self, usize::MAX).await? else { return Ok(None) };
            rows += page.len() as u64;
            self.tables.update(name, |record| record.loading = Some(rows));
            if logged.elapsed() > LOG_EVERY {
                tracing::info!(table = name, rows, "copying");
                logged = Instant::now();
            }
            Result::<_>::Ok(Some((page, (pages, rows, logged))))
        });
        let loaded = match self.store.load(table.clone(), pages.boxed()).await {
            Err(error) if error.kind() == ErrorKind::SchemaChanged => {
                return self.guard(self.discovery.refresh()).await.and(Err(error));
            }
            loaded => loaded?,
        };
        if fed {
            self.catch_up().await?;
        } else {
            // The scan may have seen half of a transaction that is between its two commits.
            let noted: Vec<_> = self
                .ledger
                .lock()
                .noted
                .values()
                .flat_map(|noted| &noted.rows)
                .filter(|row| row.0 == *name)
                .cloned()
                .collect();
            self.settle(noted, Cause::Write).await?;
        }
        if self.tables.is_master_only(name) {
            return Err(Error::invalid("it became master-only while it was copied"));
        }
        self.flip(name.clone(), loaded, started, identity).await
    }

    /// Waits until the feed has delivered all that the master has now.
    async fn catch_up(&self) -> Result<()> {
        let Some(feed) = &self.feed else { return Ok(()) };
        match self.await_feed(self.guard(feed.barrier()).await?, Duration::MAX).await {
            Waited::Reached => Ok(()),
            _ => Err(ErrorKind::Busy.because("the change feed went down")),
        }
    }
}
