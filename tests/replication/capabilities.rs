use std::sync::Arc;

use nearcopy::capability::{CacheStatsCapability, Request};
use nearcopy::*;

use crate::harness::{Kind, Master, Stack};

trait Greeting: Send + Sync {
    fn side(&self) -> &'static str;
}

trait Farewell: Send + Sync {}

struct Side(&'static str);

impl Greeting for Side {
    fn side(&self) -> &'static str {
        self.0
    }
}

impl Farewell for Side {}

/// A layer with capabilities that no other has heard of.
struct Offering(Box<dyn Repository>, &'static str);

forward_reads!(Offering, 0);

#[async_trait::async_trait]
impl Repository for Offering {
    async fn begin(&self, options: TransactionOptions) -> Result<Box<dyn Transaction>> {
        self.0.begin(options).await
    }

    fn provide(&self, request: &mut Request) {
        match self.1 {
            "master" => request.offer::<dyn Farewell>(Arc::new(Side(self.1))),
            _ => request.offer::<dyn Greeting>(Arc::new(Side(self.1))),
        };
        self.0.provide(request);
    }
}

#[tokio::test]
async fn a_new_capability_is_reached_through_the_stack_while_the_master_is_down() {
    let directory = tempfile::tempdir().unwrap();
    let missing = directory.path().join("mistyped.db");
    let master = Offering(
        Box::new(Sql::new(SqlOptions::new(format!("sqlite:{}", missing.display()))).unwrap()),
        "master",
    );
    let replica = Offering(
        Box::new(Local::open(LocalOptions::new(directory.path().join("data"))).await.unwrap()),
        "replica",
    );
    let stack = Replicated::open(
        master,
        Cached::new(replica, CacheOptions::default()),
        ReplicatorOptions::default(),
    )
    .await
    .unwrap();
    assert_eq!(
        stack.write(&Write::insert("a")).await.unwrap_err().kind(),
        ErrorKind::MasterUnavailable
    );
    assert_eq!(stack.capability::<dyn Greeting>().unwrap().side(), "replica");
    assert!(stack.capability::<dyn Farewell>().is_some());
    assert!(stack.capability::<dyn std::fmt::Debug>().is_none());
    assert!(!missing.exists(), "a mistyped path creates no file");
}

#[tokio::test(flavor = "multi_thread")]
async fn the_cache_remembers_misses_until_they_are_wrong() {
    let master = Master::new(Kind::Sqlite, "CREATE TABLE t (id integer PRIMARY KEY)");
    let stack = Stack::new(&master).await;
    for _ in 0..3 {
        assert!(stack.row("t", 1).await.is_null());
    }
    let stats = stack.require::<dyn CacheStatsCapability>().unwrap().stats();
    assert_eq!((stats.hits, stats.misses), (2, 1));
    master.sql("INSERT INTO t VALUES (1)");
    stack.repairs().await;
    assert_eq!(stack.row("t", 1).await["id"], 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn the_cache_stays_within_its_bytes() {
    let master = Master::new(Kind::Sqlite, "CREATE TABLE t (id integer PRIMARY KEY, body text)");
    master.generate("t", "i, hex(zeroblob(2000))", 300);
    let cached = Cached::new(
        Sql::open(SqlOptions::new(&master.url)).await.unwrap(),
        CacheOptions::default().bytes(100_000),
    );
    for id in 1..=300 {
        cached.get("t", &id.into()).await.unwrap().unwrap();
    }
    let stats = cached.require::<dyn CacheStatsCapability>().unwrap().stats();
    assert!(stats.bytes <= 100_000 && (10..25).contains(&stats.entries), "{stats:?}");
}
