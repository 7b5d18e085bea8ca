//! The symmetric difference of a master's table and its copy.

use std::future::ready;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use nearcopy_core::backend::{Expr, Summary, blocking};
use nearcopy_core::cursor::{Side, merge_join, sort};
use nearcopy_core::{Key, Result, Row, Table};
use parking_lot::Mutex;

use super::job::Job;
use crate::fill::Pages;
use crate::replicator::Replicator;

/// How many of the replica's rows are read between pauses.
pub(super) const LOCAL_PAGE: usize = 10_000;

pub(super) type Summaries<'a> = BoxStream<'a, Result<Summary>>;

fn by_key(a: &Summary, b: &Summary) -> std::cmp::Ordering {
    a.key.cmp(&b.key)
}

fn summary(row: &Row) -> Summary {
    Summary { key: row.key(), hash: Some(row.etag().into()) }
}

/// Which keys are wanted and what is made of their rows, and the page that this fills.
struct Picker<W, P>(Arc<(W, P)>, Arc<Mutex<Vec<Result<Summary>>>>);

impl<W, P> nearcopy_core::backend::Visitor for Picker<W, P>
where
    W: Fn(&Key) -> bool + Send + Sync,
    P: Fn(Result<&Row, Key>) -> Option<Summary> + Send + Sync,
{
    fn wants(&self, key: &Key) -> bool {
        self.0.0(key)
    }

    fn visit(&mut self, row: Result<&Row, Key>) {
        self.1.lock().extend(self.0.1(row).map(Ok));
    }
}

impl Replicator {
    /// The keys of the rows that are missing, extra or different, among those that pass `filter`.
    pub(super) async fn suspects<'a>(
        &'a self,
        job: &'a Job,
        table: &'a Table,
        filter: Expr,
    ) -> Result<BoxStream<'a, Result<Key>>> {
        let large = self
            .store
            .copies()
            .iter()
            .any(|(copy, rows)| copy.name == table.name && *rows >= self.options.digest_rows);
        let digests = match large && !job.options.full && filter == Expr::Const(true) {
            true => self.guard(self.source.digests(table)).await?,
            false => None,
        };
        let counted = digests.is_some();
        let (mut master, local) = match digests {
            Some(digests) => self.differing_groups(job, table, digests).await?,
            None => {
                let master = self.master_rows(job, table, filter.clone());
                let pick = move |row: Result<&Row, Key>| match row {
                    Ok(row) => filter.matches_alone(row).then(|| summary(row)),
                    Err(key) => Some(Summary { key, hash: None }),
                };
                (master, self.local_rows(job, table, |_| true, pick))
            }
        };
        // The master pages in its own collation, which only an index can give cheaply.
        if !self.source.scans_in_key_order(table) {
            master = sort(master, by_key, self.store.sort_options()).await?;
        }
        let suspect = move |side| {
            job.compared.fetch_add(u64::from(!counted), Relaxed);
            ready(Ok(match side {
                Side::Both(Summary { hash: Some(a), .. }, Summary { hash: Some(b), .. })
                    if a == b =>
                {
                    None
                }
                Side::Left(row) | Side::Right(row) | Side::Both(row, _) => Some(row.key),
            }))
        };
        Ok(merge_join(master, local, by_key).try_filter_map(suspect).boxed())
    }

    fn master_rows<'a>(&'a self, job: &'a Job, table: &Table, filter: Expr) -> Summaries<'a> {
        let pages = stream::try_unfold(Pages::new(table, filter), move |mut pages| async move {
            let Some(page) = pages.next(self, job.throttle.burst()).await? else { return Ok(None) };
            let summaries: Vec<_> =
                blocking(move || Ok(page.iter().map(summary).map(Ok).collect())).await?;
            job.pace(summaries.len()).await;
            Result::<_>::Ok(Some((stream::iter(summaries), pages)))
        });
        pages.try_flatten().boxed()
    }

    /// What `pick` makes of the replica's rows, in key order.
    pub(super) fn local_rows<'a>(
        &'a self,
        job: &'a Job,
        table: &'a Table,
        wants: impl Fn(&Key) -> bool + Send + Sync + 'static,
        pick: impl Fn(Result<&Row, Key>) -> Option<Summary> + Send + Sync + 'static,
    ) -> Summaries<'a> {
        let pick = Arc::new((wants, pick));
        let pages = stream::try_unfold(Some(None), move |after| {
            let (pick, page) = (pick.clone(), Arc::new(Mutex::new(Vec::new())));
            async move {
                let (Some(after), filled) = (after, page.clone()) else { return Ok(None) };
                job.pace(0).await;
                let visit = Box::new(Picker(pick, filled));
                let next = self.store.scan(table, after, LOCAL_PAGE, visit).await?;
                Result::<_>::Ok(Some((
                    stream::iter(std::mem::take(&mut *page.lock())),
                    next.map(Some),
                )))
            }
        });
        pages.try_flatten().boxed()
    }
}
