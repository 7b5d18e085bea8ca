//! The points in calls to the master.

use std::sync::Arc;

use futures::{StreamExt, TryStreamExt};
use nearcopy::backend::{
    Digests, Expr, Mutation, Outcome, PageLimit, Probe, ScannedPage, Shortcut, SourceCapability,
};
use nearcopy::capability::Request;
use nearcopy::*;

use super::{Point, Tap};

#[derive(Clone)]
struct TappedMaster {
    inner: Arc<dyn Repository>,
    source: Arc<dyn SourceCapability>,
    tap: Tap,
}

impl Tap {
    /// `master`, with its answers passing this tap.
    pub(crate) fn master<R: Repository>(&self, master: R) -> impl Repository + use<R> {
        let source = master.require().unwrap();
        TappedMaster { inner: Arc::new(master), source, tap: self.clone() }
    }
}

forward_reads!(TappedMaster, inner);

#[async_trait]
impl Repository for TappedMaster {
    async fn begin(&self, options: TransactionOptions) -> Result<Box<dyn Transaction>> {
        let inner = self.inner.begin(options).await?;
        Ok(Box::new(TappedTransaction { inner, tap: self.tap.clone() }))
    }

    fn provide(&self, request: &mut Request) {
        self.inner.provide(request.offer::<dyn SourceCapability>(Arc::new(self.clone())));
    }
}

#[async_trait]
impl SourceCapability for TappedMaster {
    async fn probe(&self) -> Result<Probe> {
        self.source.probe().await
    }

    fn disconnect(&self) {
        self.source.disconnect();
    }

    async fn scan(
        &self,
        table: &Table,
        filter: &Expr,
        after: Option<&Key>,
        limit: PageLimit,
    ) -> Result<ScannedPage> {
        let page = self.source.scan(table, filter, after, limit).await?;
        self.tap.pass(Point::Scanned(&page.rows)).await?;
        Ok(page)
    }

    fn scans_in_key_order(&self, table: &Table) -> bool {
        self.source.scans_in_key_order(table)
    }

    async fn read(&self, keys: &[(Table, Vec<Key>)], max_bytes: usize) -> Result<Option<Vec<Row>>> {
        let rows = self.source.read(keys, max_bytes).await?;
        if let Some(rows) = &rows {
            self.tap.pass(Point::Read(rows)).await?;
        }
        Ok(rows)
    }

    async fn shortcut(&self, update: &Mutation) -> Result<Option<Shortcut>> {
        self.source.shortcut(update).await
    }

    async fn digests(&self, table: &Table) -> Result<Option<Arc<dyn Digests>>> {
        self.source.digests(table).await
    }

    async fn outcome(&self, token: &str) -> Result<Outcome> {
        self.tap.pass(Point::Inquiring).await?;
        self.source.outcome(token).await
    }
}

struct TappedTransaction {
    inner: Box<dyn Transaction>,
    tap: Tap,
}

#[async_trait]
impl Reader for TappedTransaction {
    fn catalog(&self) -> Arc<Catalog> {
        self.inner.catalog()
    }

    async fn get(&self, table: &str, key: &Key) -> Result<Option<Row>> {
        let row = self.inner.get(table, key).await?;
        self.tap.pass(Point::Read(row.as_slice())).await?;
        Ok(row)
    }

    async fn fetch(&self, query: &Query) -> Result<Rows> {
        let tap = self.tap.clone();
        let pass = move |row: Row| {
            let tap = tap.clone();
            async move {
                tap.pass(Point::Read(std::slice::from_ref(&row))).await?;
                Ok(row)
            }
        };
        Ok(self.inner.fetch(query).await?.and_then(pass).boxed())
    }

    async fn count(&self, query: &Query) -> Result<u64> {
        self.inner.count(query).await
    }

    async fn explain(&self, query: &Query) -> Result<Plan> {
        self.inner.explain(query).await
    }
}

#[async_trait]
impl Transaction for TappedTransaction {
    async fn write(&self, write: &Write) -> Result<Written> {
        self.inner.write(write).await
    }

    async fn next_value(&self, table: &str, sequence: &str) -> Result<i64> {
        self.inner.next_value(table, sequence).await
    }

    async fn savepoint(&self) -> Result<()> {
        self.inner.savepoint().await
    }

    async fn end_savepoint(&self, keep: bool) -> Result<()> {
        self.inner.end_savepoint(keep).await
    }

    fn token(&self) -> Option<String> {
        self.inner.token()
    }

    async fn commit(self: Box<Self>) -> Result<Commit> {
        let commit = self.inner.commit().await?;
        self.tap.pass(Point::Committed).await?;
        Ok(commit)
    }
}
