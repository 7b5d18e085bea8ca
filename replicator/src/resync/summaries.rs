//! Each side's rows as keys and hashes, a page at a time.

use std::sync::Arc;

use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use nearcopy_core::backend::{Summary, Visitor, blocking};
use nearcopy_core::{Key, Result, Row, Table};
use parking_lot::Mutex;

use super::job::Job;
use crate::link::Scan;
use crate::parts::Parts;

/// How many of the copy's rows are read between pauses.
pub(super) const LOCAL_PAGE: usize = 10_000;

pub(super) type Summaries<'a> = BoxStream<'a, Result<Summary>>;

pub(super) fn by_key(a: &Summary, b: &Summary) -> std::cmp::Ordering {
    a.key.cmp(&b.key)
}

pub(super) fn summary(row: &Row) -> Summary {
    Summary { key: row.key(), hash: Some(row.etag().into()) }
}

/// Which of the copy's rows are wanted, and what is made of them.
pub(super) trait Picker: Send + Sync + 'static {
    /// Whether the row with this key is worth decoding.
    fn wants(&self, key: &Key) -> bool;

    /// Takes a row, or the key of one that cannot be decoded.
    fn pick(&self, row: Result<&Row, Key>) -> Option<Summary>;
}

/// Where a scan goes on.
pub(super) enum Cursor {
    After(Option<Key>),
    Ended,
}

impl Cursor {
    pub(super) const START: Self = Self::After(None);

    /// For a scan that returned `last`, which is none at the end.
    pub(super) fn after(last: Option<Key>) -> Self {
        last.map_or(Self::Ended, |key| Self::After(Some(key)))
    }
}

struct Page {
    picker: Arc<dyn Picker>,
    picked: Arc<Mutex<Vec<Summary>>>,
    room: usize,
}

impl Visitor for Page {
    fn wants(&self, key: &Key) -> bool {
        self.picker.wants(key)
    }

    fn visit(&mut self, row: Result<&Row, Key>) {
        let Some(summary) = self.picker.pick(row) else { return };
        self.room = self.room.saturating_sub(summary.key.weight());
        self.picked.lock().push(summary);
    }

    fn is_full(&self) -> bool {
        self.room == 0
    }
}

/// The master's rows, in the order of its index unless `scan` reads them at once.
pub(super) fn master_rows<'a>(job: &'a Job, scan: Scan<'a>) -> Summaries<'a> {
    let pages = stream::try_unfold(scan, move |mut scan| async move {
        let Some(page) = scan.next(job.throttle.burst()).await? else { return Ok(None) };
        let summaries: Vec<_> = blocking(move || Ok(page.iter().map(summary).collect())).await?;
        job.pace(summaries.len()).await;
        Result::<_>::Ok(Some((stream::iter(summaries).map(Ok), scan)))
    });
    pages.try_flatten().boxed()
}

/// What `picker` makes of the copy's rows, in key order.
pub(super) fn local_rows<'a>(
    parts: &'a Parts,
    job: &'a Job,
    table: &'a Table,
    picker: impl Picker,
) -> Summaries<'a> {
    let picker: Arc<dyn Picker> = Arc::new(picker);
    let pages = stream::try_unfold(Cursor::START, move |cursor| {
        let picked = Arc::new(Mutex::new(Vec::new()));
        let page = Page {
            picker: picker.clone(),
            picked: picked.clone(),
            room: parts.options.limits.page,
        };
        async move {
            let Cursor::After(after) = cursor else { return Ok(None) };
            job.pace(0).await;

            let last = parts.writer.scan(table, after, LOCAL_PAGE, Box::new(page)).await?;
            let summaries = std::mem::take(&mut *picked.lock());
            Result::<_>::Ok(Some((stream::iter(summaries).map(Ok), Cursor::after(last))))
        }
    });
    pages.try_flatten().boxed()
}
