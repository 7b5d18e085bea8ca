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

use super::{Master, Tap};

pub(crate) fn json(row: &Row) -> Value {
    serde_json::from_str(&row.to_json()).unwrap()
}

/// Following under a name that no other test has.
pub(crate) fn follow(master: &Master) -> Follow {
    Follow::new(format!("nearcopy_{}", master.name))
}

async fn layers(
    master: &Master,
    adjust: impl FnOnce(&mut SqlOptions, &mut ReplicatorOptions),
) -> (Sql, impl Repository, ReplicatorOptions) {
    let mut sql = SqlOptions::new(&master.url);
    let mut options = ReplicatorOptions::default().resync_every(None);
    options.watch = false;
    options.audit = false;
    // The machine may be slow, and no test is about time.
    options.probe_timeout = super::PATIENCE;
    options.feed_wait = super::PATIENCE;
    adjust(&mut sql, &mut options);

    let local = Local::open(LocalOptions::new(master.path("replica"))).await.unwrap();
    (Sql::new(sql).unwrap(), Cached::new(local, CacheOptions::default()), options)
}

/// It resyncs only when it is told to, or must catch up, and has no audit.
pub(crate) struct Stack(pub(crate) Arc<dyn Repository>);

impl Stack {
    pub(crate) async fn new(master: &Master) -> Self {
        Self::with(master, |_, _| {}).await
    }

    pub(crate) async fn following(master: &Master) -> Self {
        Self::with(master, |sql, _| sql.follow = Some(follow(master))).await
    }

    pub(crate) async fn with(
        master: &Master,
        adjust: impl FnOnce(&mut SqlOptions, &mut ReplicatorOptions),
    ) -> Self {
        let (sql, replica, options) = layers(master, adjust).await;
        Self::ready(Replicated::open(sql, replica, options).await.unwrap()).await
    }

    /// The same, with both its sides passing `tap`. It may not be ready yet.
    pub(crate) async fn tapped(
        master: &Master,
        tap: &Tap,
        adjust: impl FnOnce(&mut SqlOptions, &mut ReplicatorOptions),
    ) -> Self {
        let (sql, replica, options) = layers(master, adjust).await;
        let stack = Replicated::open(tap.master(sql), tap.store(replica), options);
        Self(Arc::new(stack.await.unwrap()))
    }

    async fn ready(stack: Replicated) -> Self {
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
