//! The default stack in this process.

use std::ops::Deref;
use std::sync::Arc;

use nearcopy::capability::{
    HealthCapability, ResyncCapability, ResyncOptions, ResyncReport, ResyncState,
    ShutdownCapability,
};
use nearcopy::{
    CacheOptions, Cached, Follow, Key, Local, LocalOptions, Replicated, ReplicatorOptions,
    Repository, RepositoryExt, Row, Sql, SqlOptions,
};
use serde_json::Value;

use super::Master;

pub(crate) fn json(row: &Row) -> Value {
    serde_json::from_str(&row.to_json()).unwrap()
}

/// It resyncs only when it is told to, or must catch up.
pub(crate) struct Stack(pub(crate) Arc<dyn Repository>);

impl Stack {
    pub(crate) async fn new(master: &Master) -> Self {
        Self::with(master, |_, _| {}).await
    }

    pub(crate) async fn following(master: &Master) -> Self {
        Self::with(master, |sql, _| {
            sql.follow = Some(Follow::new(format!("nearcopy_{}", master.name)))
        })
        .await
    }

    pub(crate) async fn with(
        master: &Master,
        adjust: impl FnOnce(&mut SqlOptions, &mut ReplicatorOptions),
    ) -> Self {
        let (mut sql, mut options) =
            (SqlOptions::new(&master.url), ReplicatorOptions::default().resync_every(None));
        // The machine may be slow, and no test is about time.
        (options.watch, options.probe_timeout, options.feed_wait) =
            (false, super::PATIENCE, super::PATIENCE);
        adjust(&mut sql, &mut options);
        let local = Local::open(LocalOptions::new(master.path("replica"))).await.unwrap();
        let stack = Replicated::open(
            Sql::new(sql).unwrap(),
            Cached::new(local, CacheOptions::default()),
            options,
        )
        .await
        .unwrap();
        let health = stack.require::<dyn HealthCapability>().unwrap();
        super::eventually("the stack is ready", async || health.is_ready()).await;
        Self(Arc::new(stack))
    }

    /// The row as JSON, or null.
    pub(crate) async fn row(&self, table: &str, key: impl Into<Key>) -> Value {
        self.get(table, &key.into()).await.ok().flatten().as_ref().map_or(Value::Null, json)
    }

    pub(crate) async fn resync(&self, options: ResyncOptions) -> ResyncReport {
        let report =
            self.require::<dyn ResyncCapability>().unwrap().start(options).unwrap().wait().await;
        assert_eq!(report.state, ResyncState::Done, "{report:?}");
        report
    }

    /// The rows that a resync inserted, updated and deleted.
    pub(crate) async fn repairs(&self) -> [u64; 3] {
        let report = self.resync(ResyncOptions::default()).await;
        [report.inserted, report.updated, report.deleted]
    }

    pub(crate) fn table_status(&self, name: &str) -> nearcopy::capability::TableStatus {
        let tables = self.require::<dyn HealthCapability>().unwrap().status().tables;
        tables.into_iter().find(|table| table.name == name).unwrap_or_default()
    }

    pub(crate) async fn close(self) {
        self.require::<dyn ShutdownCapability>().unwrap().shutdown().await.unwrap();
    }
}

impl Deref for Stack {
    type Target = dyn Repository;

    fn deref(&self) -> &Self::Target {
        &*self.0
    }
}
