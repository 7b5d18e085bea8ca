//! A few hundred large rows pass through a master's repository in little memory.

use std::process::Command;
use std::time::Duration;

use futures::TryStreamExt;
use nearcopy::backend::{ChangeFeedCapability, Expr, FeedEvent, PageLimit, SourceCapability};
use nearcopy::*;

use crate::harness::{Kind, Master, output, peak_memory};

on_masters!([sqlite, postgres, postgres18, mariadb, mysql57, mysql84]: large_rows_are_read, large_rows_are_deleted);
on_masters!([postgres, postgres18, mariadb, mysql57, mysql84]: large_rows_wait_for_a_slow_follower);

const ROWS: usize = 400;
const LENGTH: usize = 500_000;
const MASTER_URL: &str = "MEASURED_MASTER";

/// Fills a table, and runs the calling test again, alone in a process that can be measured.
async fn measure(kind: Kind, work: impl AsyncFnOnce(Sql)) {
    if let Ok(url) = std::env::var(MASTER_URL) {
        let sql = Sql::open(SqlOptions::new(url).follow(Follow::new("measured"))).await.unwrap();
        let before = peak_memory("self");
        work(sql).await;
        let growth = peak_memory("self") - before;
        return assert!(growth < (ROWS * LENGTH / 2) as u64, "it took {growth} bytes");
    }

    // The followers of other tests should not have to read past these rows.
    let master =
        if kind == Kind::Sqlite { Master::new(kind, "") } else { Master::private(kind, "") };
    let text = master.pick("text", "text", "longtext");
    master.sql(&format!("CREATE TABLE t (id integer PRIMARY KEY, body {text})"));
    let body = match kind {
        Kind::Sqlite => format!("hex(zeroblob({LENGTH} / 2))"),
        _ => format!("repeat('x', {LENGTH})"),
    };
    master.generate("t", &format!("i, {body}"), ROWS);

    let printed = output(
        Command::new(std::env::current_exe().unwrap())
            .args(["--include-ignored", "--exact", std::thread::current().name().unwrap()])
            .env(MASTER_URL, &master.url),
    );
    assert!(printed.contains("1 passed"), "{printed}");
}

async fn large_rows_are_read(kind: Kind) {
    measure(kind, async |sql| {
        let keys = Vec::from_iter((1..=ROWS as i64).map(Key::from));
        let rows = sql.fetch(&Query::new("t").limit(1000)).await.unwrap();
        assert_eq!(rows.map_ok(|row| row.key()).try_collect::<Vec<_>>().await.unwrap(), keys);

        let source = sql.require::<dyn SourceCapability>().unwrap();
        let table = sql.table("t").unwrap();
        let limit = PageLimit { rows: ROWS, bytes: 1 << 20 };
        assert!(!source.scan(&table, &Expr::Const(true), None, limit).await.unwrap().is_last);
        assert!(source.read(&[(table, keys)], 1 << 20).await.unwrap().is_none());
    })
    .await;
}

async fn large_rows_are_deleted(kind: Kind) {
    measure(kind, async |sql| {
        let (deleted, _) = Query::new("t").delete_all(&sql).await.unwrap();
        assert_eq!(deleted, ROWS as u64);
        assert_eq!(sql.count(&Query::new("t")).await.unwrap(), 0);
    })
    .await;
}

async fn large_rows_wait_for_a_slow_follower(kind: Kind) {
    measure(kind, async |sql| {
        let log = sql.require::<dyn ChangeFeedCapability>().unwrap();
        let coverage = log.enroll(&sql.catalog(), &Default::default()).await.unwrap();
        assert!(
            coverage
                .values()
                .all(|coverage| matches!(coverage, nearcopy::backend::Coverage::Logged { .. }))
        );
        let mut events = log.open(None).await.unwrap().events;
        sql.execute(&format!("UPDATE t SET body = repeat('y', {LENGTH})")).await.unwrap();

        let mut changes = 0;
        while changes < ROWS {
            if let FeedEvent::Change(_) = events.try_next().await.unwrap().unwrap() {
                changes += 1;
                if changes == 1 {
                    // Time for the master to send all that will be taken from it.
                    tokio::time::sleep(Duration::from_secs(5)).await;
                }
            }
        }
    })
    .await;
}
