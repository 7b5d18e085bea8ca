use std::num::NonZeroU32;
use std::sync::Arc;
use std::time::Duration;

use nearcopy::capability::{ResyncCapability, ResyncOptions, ResyncState};
use nearcopy::*;
use parking_lot::Mutex;

use crate::harness::{Kind, Master, Stack, eventually};

on_masters!([sqlite, postgres, mariadb]: drift_is_found_in_any_collation, a_filtered_resync_updates_what_left_the_filter, a_damaged_row_is_replaced);

async fn drift_is_found_in_any_collation(kind: Kind) {
    let master = Master::new(
        kind,
        "CREATE TABLE t (k CI NOT NULL, n integer NOT NULL, a WORDS, b WORDS, code integer UNIQUE, PRIMARY KEY (k, n))",
    );
    master.generate("t", "CASE i % 4 WHEN 0 THEN 'a-b' WHEN 1 THEN 'ab' WHEN 2 THEN 'B' ELSE '\u{e9}' END, i, 'x0', 'y', i", 1000);
    for (digest_rows, base) in [(u64::MAX, 0), (0, 100)] {
        // A copy that is opened again would catch up by itself, and find the drift first.
        let elsewhere = Master::new(Kind::Sqlite, "");
        let stack = Stack::with(&elsewhere, |sql, options| {
            (sql.url, options.digest_rows) = (master.url.clone(), digest_rows)
        })
        .await;
        assert_eq!(stack.repairs().await, [0; 3]);
        master.sql(&format!("UPDATE t SET a = NULL WHERE n = {base} + 2"));
        assert_eq!(stack.repairs().await, [0, 1, 0]);
        master.sql(&format!(
            "UPDATE t SET a = 'x', b = '0y' WHERE n = {base} + 1; UPDATE t SET a = '' WHERE n = {base} + 2;
             UPDATE t SET code = -n WHERE n - {base} IN (3, 4); UPDATE t SET code = 2 * {base} + 7 - n WHERE code < 0;
             UPDATE t SET k = 'AB' WHERE n = {base} + 5; DELETE FROM t WHERE n = {base} + 6"
        ));
        let seen = Arc::new(Mutex::new(0));
        let counted = seen.clone();
        let dry = stack
            .resync(ResyncOptions::default().dry_run().on_drift(move |_| *counted.lock() += 1))
            .await;
        assert_eq!((dry.drift(), *seen.lock()), (7, 7));
        assert!(
            dry.compared >= 998 && dry.samples.iter().any(|sample| sample.columns == ["a", "b"]),
            "{dry:?}"
        );
        assert_eq!(stack.repairs().await, [1, 4, 2]);
        for (code, n) in [(3, 4), (4, 3)] {
            let found = Query::new("t")
                .and(Filter::column("code").eq(base + code))
                .one(&*stack)
                .await
                .unwrap();
            assert_eq!(found.get("n").unwrap(), &(base + n).into());
        }
        assert_eq!(stack.row("t", ("aB", base + 5)).await["k"], "AB");
        assert_eq!(stack.repairs().await, [0; 3]);
        stack.close().await;
    }
}

async fn a_filtered_resync_updates_what_left_the_filter(kind: Kind) {
    let master = Master::new(
        kind,
        "CREATE TABLE t (id integer PRIMARY KEY, n integer); INSERT INTO t VALUES (1, 1), (2, 2), (3, 3)",
    );
    let stack = Stack::new(&master).await;
    master.sql("UPDATE t SET n = n + 10");
    let report = stack
        .resync(ResyncOptions::default().table("t").filter(Filter::column("n").is_in([1, 12])))
        .await;
    assert_eq!((report.updated, report.deleted), (2, 0));
    assert_eq!([&stack.row("t", 1).await["n"], &stack.row("t", 3).await["n"]], [11, 3]);
}

async fn a_damaged_row_is_replaced(kind: Kind) {
    let master = Master::new(
        kind,
        "CREATE TABLE t (id integer PRIMARY KEY, n integer UNIQUE); INSERT INTO t VALUES (1, 1), (2, 2), (3, 3)",
    );
    for digest_rows in [u64::MAX, 0] {
        Stack::new(&master).await.close().await;
        {
            let database = fjall::Database::builder(master.path("replica/store")).open().unwrap();
            let shared = database.keyspace("shared", Default::default).unwrap();
            let second = shared
                .range([0, 0, 0, 1]..)
                .map(|entry| entry.into_inner().unwrap())
                .find(|(_, row)| **row == [0, 3, 2, 3, 2]);
            shared.insert(second.unwrap().0, [0xFF; 3]).unwrap();
        }
        master.sql("UPDATE t SET n = 20 WHERE id = 2");
        let stack = Stack::with(&master, |_, options| options.digest_rows = digest_rows).await;
        stack.repairs().await;
        assert_eq!(stack.row("t", 2).await["n"], 20);
        let indexed = Query::new("t").order_by(["n"]).select(["n"]).all(&*stack).await.unwrap();
        assert_eq!(
            Vec::from_iter(indexed.iter().map(|row| row.values()[0].as_i64().unwrap())),
            [1, 3, 20]
        );
        stack.write(&Write::update("t", 2).set("n", 2)).await.unwrap();
        stack.close().await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_slow_resync_holds_nothing_up_and_revives_nothing() {
    let master = Master::new(
        Kind::Sqlite,
        "PRAGMA journal_mode = DELETE; CREATE TABLE t (id integer PRIMARY KEY, n integer)",
    );
    master.generate("t", "i, 0", 30_000);
    let stack = Stack::new(&master).await;
    master.sql("UPDATE t SET n = 1 WHERE id <= 10");
    let resyncs = stack.require::<dyn ResyncCapability>().unwrap();
    let slow = resyncs.start(ResyncOptions::default().speed(1e-6)).unwrap();
    let mut capped = ResyncOptions::default().dry_run();
    capped.rows_per_second = NonZeroU32::new(10);
    let capped = resyncs.start(capped).unwrap();
    eventually("they have begun", async || capped.report().compared > 0).await;
    // In this journal mode a reader's open transaction would keep the write from committing.
    stack.write(&Write::delete("t", 1)).await.unwrap();
    assert_eq!([slow.report().state, capped.report().state], [ResyncState::Running; 2]);
    capped.cancel();
    slow.set_speed(1.0).unwrap();
    assert_eq!((slow.wait().await.updated, capped.wait().await.state), (9, ResyncState::Cancelled));
    assert!(stack.row("t", 1).await.is_null());
    assert!(slow.set_speed(0.0).is_err());
}

#[tokio::test(flavor = "multi_thread")]
async fn drift_is_repaired_on_schedule_and_when_sqlite_says_so() {
    let master = Master::new(Kind::Sqlite, "CREATE TABLE t (id integer PRIMARY KEY)");
    for (id, every, watch) in [(0, Some(Duration::from_millis(50)), false), (10, None, true)] {
        let stack = Stack::with(&master, |_, options| {
            (options.resync_every, options.watch) = (every, watch)
        })
        .await;
        // The first may be brought by the catch-up that follows a start.
        for id in id..id + 3 {
            master.sql(&format!("INSERT INTO t VALUES ({id})"));
            eventually("the row arrives", async || stack.row("t", id).await["id"] == id).await;
        }
        let jobs = stack.require::<dyn ResyncCapability>().unwrap().jobs();
        assert!(
            jobs.iter().rev().skip(1).all(|job| job.report().state == ResyncState::Done),
            "they never overlap"
        );
        drop(jobs);
        stack.close().await;
    }
}
