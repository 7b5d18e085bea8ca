//! Making a new copy of one table: its first, or one in place of an outdated one.

use std::time::Duration;

use futures::{StreamExt, stream};
use nearcopy_core::backend::{Expr, Handle, now};
use nearcopy_core::capability::Cause;
use nearcopy_core::{Error, ErrorKind, Result, Row, Table};
use tokio::time::Instant;

use crate::link::{Census, Scan};
use crate::order::RowId;
use crate::parts::Parts;
use crate::progress::Waited;
use crate::refresher::Refresh;
use crate::tables::{Check, Work};
use crate::writer::{Flip, NewCopy, Source};

const LOG_EVERY: Duration = Duration::from_secs(2);
/// How often the rows that replay got wrong are read, before the load is started again.
const MAX_REPAIRS: usize = 20;
/// A load has no client, so it can wait long for the feed.
const PATIENCE: Duration = Duration::from_secs(60);

/// Why a job on a table did not go through.
pub(super) enum Setback {
    /// It missed changes, or is no longer wanted.
    Invalidated,
    /// The master or its feed is down, or busy.
    Unavailable,
    Failed(Error),
}

impl From<Error> for Setback {
    fn from(error: Error) -> Self {
        match error.kind() {
            // Unless the catalog has changed too, that is for good.
            ErrorKind::SchemaChanged => Self::Failed(error),
            _ if error.is_retryable() => Self::Unavailable,
            _ => Self::Failed(error),
        }
    }
}

pub(super) struct Load<'a> {
    parts: &'a Parts,
    table: &'a Table,
    reshapings: u64,
    source: Source,
}

/// The pages of a load, and how far they have come.
struct Progress<'a> {
    scan: Scan<'a>,
    rows: u64,
    logged: Instant,
}

impl<'a> Load<'a> {
    /// A load of `table`, as the master described it after this many `reshapings`.
    pub(super) fn new(parts: &'a Parts, table: &'a Table, reshapings: u64) -> Self {
        let epoch = parts.tables.read(&table.name, |record| record.enrollment.epoch()).flatten();
        let source = match parts.progress.session().zip(epoch) {
            Some((session, epoch)) => Source::Feed { session, epoch },
            None => Source::Observations,
        };
        Self { parts, table, reshapings, source }
    }

    pub(super) async fn run(self) -> Result<(), Setback> {
        let Parts { tables, writer, link, .. } = self.parts;
        let name = &self.table.name;
        let identity = link.identity();

        let evidence = loop {
            // What is left in the log from before may be in the table's earlier shape. What comes
            // after is replayed on the new copy, which therefore is no more current than that.
            let as_of = now();
            self.catch_up().await?;
            let evidence = tables.update(name, |record| {
                record.check = Check::Begun;
                record.gather_evidence(as_of)
            });
            if writer.open_load(self.table, self.source).await {
                break evidence.ok_or(Setback::Invalidated)?;
            }
            self.await_step().await;
        };
        // If the table is redefined after this, a review voids the evidence, or the feed the load.
        if !tables.is_up_to_date(self.table)
            || tables.is(name, |record| record.last_reshaping > self.reshapings)
        {
            return Err(Setback::Invalidated);
        }

        link.await_visible().await?;
        let rows = self.scan().await?;
        match self.source {
            Source::Feed { .. } => {
                self.catch_up().await?;
                writer.feed_has_passed_load(name).await;
            }
            Source::Observations => self.complete_pending_commits().await?,
        }

        self.flip(NewCopy { table: name.clone(), rows, source: self.source, identity, evidence })
            .await
    }

    async fn scan(&self) -> Result<Handle> {
        let census = Census::new(&self.parts.link, self.table, Expr::Const(true));
        let load = || async {
            let scan = Scan::begin(&census, self.parts.options.limits.page).await?;
            let progress = Progress { scan, rows: 0, logged: Instant::now() };
            let pages = stream::try_unfold(progress, |progress| self.next_page(progress));
            self.parts.writer.load(self.table, pages.boxed()).await
        };

        match census.supervise(load).await {
            // Whether that is a failure depends on the catalog as it is now.
            Err(error) if error.kind() == ErrorKind::SchemaChanged => {
                self.parts.link.read_catalog().await.and(Err(error))
            }
            loaded => loaded,
        }
    }

    async fn next_page<'s>(
        &self,
        mut progress: Progress<'s>,
    ) -> Result<Option<(Vec<Row>, Progress<'s>)>> {
        let Some(page) = progress.scan.next(usize::MAX).await? else { return Ok(None) };

        progress.rows += page.len() as u64;
        self.parts
            .tables
            .update(&self.table.name, |record| record.work = Work::Loading(progress.rows));
        if progress.logged.elapsed() > LOG_EVERY {
            tracing::info!(table = self.table.name, rows = progress.rows, "copying");
            progress.logged = Instant::now();
        }
        Ok(Some((page, progress)))
    }

    /// The scan may have seen part of a transaction that is between its two commits.
    async fn complete_pending_commits(&self) -> Result<()> {
        let name = &self.table.name;
        let commits = Vec::from_iter(self.parts.order.lock().pending.all().cloned());

        let mut rows: Vec<RowId> = Vec::new();
        for pending in commits {
            let cascades_here = pending.commit.cascades_to.contains(name);
            let is_wanted = |row: &&RowId| cascades_here || row.table == *name;
            rows.extend(pending.commit.rows.iter().filter(is_wanted).cloned());
            if cascades_here {
                rows.extend(self.parts.refresher.reach_of(pending.id, &pending.commit).await?.rows);
            }
        }

        let how = Refresh::new(Cause::Write, PATIENCE);
        self.parts.refresher.refresh(rows, how).await.map(drop)
    }

    async fn flip(&self, copy: NewCopy) -> Result<(), Setback> {
        let mut repairs = 0;
        loop {
            match self.parts.writer.flip(copy.clone()).await? {
                Flip::Done => return Ok(()),
                Flip::FeedIsBehind => self.await_step().await,
                Flip::Wrong(rows) if repairs < MAX_REPAIRS => {
                    repairs += 1;
                    self.parts
                        .refresher
                        .refresh(rows, Refresh::new(Cause::Resync, PATIENCE))
                        .await?;
                }
                Flip::Wrong(_) | Flip::Invalidated => return Err(Setback::Invalidated),
            }
        }
    }

    /// Waits until the feed, if it is the source, has applied all that the master has now.
    async fn catch_up(&self) -> Result<(), Setback> {
        if self.source == Source::Observations {
            return Ok(());
        }
        let barrier = self.parts.link.barrier().await?;
        match self.parts.progress.wait_for(barrier, Duration::MAX).await {
            Waited::Reached => Ok(()),
            Waited::Lagging | Waited::Down => Err(Setback::Unavailable),
        }
    }

    async fn await_step(&self) {
        self.parts.progress.await_step(self.parts.options.feed_wait).await;
    }
}
