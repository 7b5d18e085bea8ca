//! Reading past the copy, without letting a later read of it go back.
//!
//! Before an answer is given, the rows on which the copy's answer differs are refreshed.

use std::collections::BTreeSet;
use std::future::ready;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use async_trait::async_trait;
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};
use nearcopy_core::backend::{Hop, Summary};
use nearcopy_core::capability::Cause;
use nearcopy_core::cursor::{Side, merge_join, sort};
use nearcopy_core::{
    Catalog, Key, Plan, Query, Reader, Result, Row, Rows, Transaction, TransactionOptions, Value,
};

use super::extent::Extent;
use crate::order::RowId;
use crate::parts::Parts;
use crate::refresher::{OnLag, Refresh};
use crate::tables::Record;

const KEYS_PER_REFRESH: usize = 500;

/// A snapshot of the master.
pub(crate) struct MasterSnapshot {
    parts: Arc<Parts>,
    snapshot: Box<dyn Transaction>,
    /// Whether it has waited for the feed in vain, which it does only once.
    has_overtaken: AtomicBool,
}

/// What a comparison found among the first rows of the copy's answer.
#[derive(Default)]
struct Window {
    rows: u64,
    /// Those that are still there, where they were.
    survivors: u64,
    /// Whether the rows that come after the master's answer could be told, and were left out.
    has_known_end: bool,
}

fn by_key(a: &Summary, b: &Summary) -> std::cmp::Ordering {
    a.key.cmp(&b.key)
}

fn hash(row: &Row) -> Option<u128> {
    Some(row.etag().into())
}

impl MasterSnapshot {
    pub(crate) async fn begin(parts: Arc<Parts>) -> Result<Self> {
        let link = &parts.link;
        link.await_visible().await?;
        let snapshot = link.guard(link.master.begin(TransactionOptions::read_only())).await?;
        Ok(Self { parts, snapshot, has_overtaken: AtomicBool::new(false) })
    }

    async fn refresh(&self, rows: Vec<RowId>) -> Result<()> {
        let has_overtaken = self.has_overtaken.load(Relaxed);
        let patience = if has_overtaken { Duration::ZERO } else { self.parts.options.feed_wait };
        let how = Refresh { on_lag: OnLag::Overtake, ..Refresh::new(Cause::Repair, patience) };

        let refreshed = self.parts.refresher.refresh(rows, how).await?;
        self.has_overtaken.fetch_or(refreshed.overtook, Relaxed);
        Ok(())
    }

    /// The copy's row, or none if that cannot be read.
    async fn held(&self, table: &str, key: &Key) -> Option<Row> {
        self.parts.replica.get(table, key).await.ok().flatten()
    }

    /// Refreshes the rows on which the two sides' answers to `query` differ.
    async fn align(&self, query: &Query) -> Result<()> {
        if self.parts.tables.is_master_only(query.table()) {
            return Ok(());
        }
        // A first copy that is still being made could later show rows that this answer lacks.
        self.parts.directory.table(query.table())?;

        // The rows that an offset passes over decide which are returned.
        let reach = self.snapshot.resolve(query)?.reach();
        let query = query.select_all().offset(0);
        let Some(limit) = reach else { return self.compare(&query, &query).await.map(drop) };
        let query = query.limit(limit);

        // The master's answer also tells which rows are absent, up to its last. The copy may have
        // any number of those. The window doubles, so this ends however fast the table changes.
        let mut size = limit.saturating_add(1);
        loop {
            let window = self.compare(&query, &query.limit(size)).await?;
            if window.rows < size || (!window.has_known_end && window.survivors >= limit) {
                return Ok(());
            }
            size = size.saturating_mul(2);
        }
    }

    /// Refreshes the joined rows that the answer to `query` shows columns of, where they differ.
    async fn align_joined(&self, query: &Query) -> Result<()> {
        let selected = self.snapshot.resolve(query)?.select.unwrap_or_default();
        let mut paths = Vec::<&[Hop]>::new();
        for path in
            selected.iter().flat_map(|field| (1..=field.path.len()).map(|hops| &field.path[..hops]))
        {
            paths.extend((!paths.contains(&path)).then_some(path));
        }

        for path in paths {
            let target = &path[path.len() - 1].target;
            if self.parts.tables.is_master_only(&target.name) {
                continue;
            }
            let quoted = |name: &String| format!("\"{}\"", name.replace('"', "\"\""));
            let way = String::from_iter(path.iter().map(|hop| quoted(&hop.name) + "."));
            let whole = query
                .select(target.columns.iter().map(|column| way.clone() + &quoted(&column.name)));

            let mut rows = self.parts.link.guard(self.snapshot.fetch(&whole)).await?;
            let mut differing = BTreeSet::new();
            while let Some(row) = rows.try_next().await? {
                let row = Row::new(target.clone(), row.into_values())?;
                let key = row.key();
                if !key.contains(&Value::Null)
                    && self.held(&target.name, &key).await.as_ref() != Some(&row)
                {
                    differing.insert(RowId::of(&row));
                }
                if differing.len() == KEYS_PER_REFRESH {
                    self.refresh(std::mem::take(&mut differing).into_iter().collect()).await?;
                }
                tokio::task::coop::consume_budget().await;
            }
            self.refresh(differing.into_iter().collect()).await?;
        }
        Ok(())
    }

    /// Refreshes each row that is not the same in the master's answer to `query` and the copy's to
    /// `local_query`, as far as the master's goes.
    async fn compare(&self, query: &Query, local_query: &Query) -> Result<Window> {
        let mut extent = Extent::default();
        let on_master = self.parts.link.guard(self.snapshot.fetch(query)).await?;
        let on_master = self.by_key(on_master.inspect_ok(|row| extent.add(row)).boxed()).await?;

        let copy = self.parts.directory.table(query.table())?;
        let end = extent.end(self.snapshot.resolve(query)?, &copy);
        let has_known_end = end.is_some();
        let is_within = |row: &Row| ready(Ok(end.as_ref().is_none_or(|end| end.covers(row))));
        let in_copy = self.parts.replica.fetch(local_query).await?;
        let in_copy = self.by_key(in_copy.try_take_while(is_within).boxed()).await?;

        let mut window = Window { has_known_end, ..Window::default() };
        let mut chunks =
            merge_join(on_master, in_copy, by_key).try_chunks(KEYS_PER_REFRESH).boxed();
        let mut differing = Vec::new();
        while let Some(sides) = chunks.try_next().await.map_err(|failed| failed.1)? {
            for side in sides {
                window.rows += u64::from(!matches!(side, Side::Left(_)));
                match side {
                    Side::Both(master, copy) if master.hash == copy.hash => window.survivors += 1,
                    differs => differing.push(differs),
                }
            }
            if differing.len() >= KEYS_PER_REFRESH {
                window.survivors +=
                    self.repair(query.table(), std::mem::take(&mut differing)).await?;
            }
        }
        window.survivors += self.repair(query.table(), differing).await?;
        Ok(window)
    }

    /// Refreshes rows that differ, and counts those of the copy's that stay as they were.
    async fn repair(&self, table: &str, differing: Vec<Side<Summary>>) -> Result<u64> {
        let id = |side: &Side<Summary>| {
            let (Side::Left(row) | Side::Right(row) | Side::Both(row, _)) = side;
            RowId::new(table, row.key.clone())
        };
        self.refresh(differing.iter().map(id).collect()).await?;

        let mut survivors = 0;
        for side in differing {
            let (Side::Both(_, seen) | Side::Right(seen)) = side else { continue };
            let held = self.held(table, &seen.key).await;
            survivors += u64::from(held.is_some_and(|row| hash(&row) == seen.hash));
        }
        Ok(survivors)
    }

    /// The keys and hashes of `rows`, sorted with spill.
    async fn by_key(
        &self,
        rows: BoxStream<'_, Result<Row>>,
    ) -> Result<BoxStream<'static, Result<Summary>>> {
        let summaries = rows.map_ok(|row| Summary { key: row.key(), hash: hash(&row) });
        sort(summaries, by_key, self.parts.writer.sort_options()).await
    }
}

#[async_trait]
impl Reader for MasterSnapshot {
    fn catalog(&self) -> Arc<Catalog> {
        self.snapshot.catalog()
    }

    async fn get(&self, table: &str, key: &Key) -> Result<Option<Row>> {
        let row = self.parts.link.guard(self.snapshot.get(table, key)).await?;
        if self.parts.tables.is_master_only(table) {
            return Ok(row);
        }

        // A first copy that is still being made may have the row, and must hear that it is gone.
        let has_copy = self.parts.tables.is(table, Record::has_copy);
        let held = self.held(table, key).await;
        if row != held {
            self.refresh(row.iter().chain(&held).map(RowId::of).collect()).await?;
        } else if !has_copy {
            let key = self.snapshot.table(table)?.coerce_key(key)?.into_owned();
            self.refresh(vec![RowId::new(table, key)]).await?;
        }
        Ok(row)
    }

    async fn fetch(&self, query: &Query) -> Result<Rows> {
        self.align(query).await?;
        self.align_joined(query).await?;
        self.parts.link.guard(self.snapshot.fetch(query)).await
    }

    async fn count(&self, query: &Query) -> Result<u64> {
        let count = self.parts.link.guard(self.snapshot.count(query)).await?;
        if self.parts.replica.count(query).await.ok() != Some(count) {
            self.align(query).await?;
        }
        Ok(count)
    }

    async fn explain(&self, query: &Query) -> Result<Plan> {
        self.snapshot.explain(query).await
    }
}
