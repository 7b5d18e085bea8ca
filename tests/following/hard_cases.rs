use nearcopy::{Query, Write};
use serde_json::json;

use super::{await_followed, follower, following};
use crate::harness::{Kind, Master, PATIENCE, Stack, eventually, until, until_within};
use crate::replication::{FAMILY, ONE_ROW, reshape};

on_masters!([postgres, postgres18, mariadb, mysql57, mysql84]:
    every_kind_of_change_arrives, schema_changes_arrive, cascades_arrive, generated_columns_arrive,
    the_first_fill_joins_the_feed_without_a_gap, a_huge_transaction_arrives_whole_in_bounded_memory);
on_masters!([postgres, postgres18]: partitions_are_one_table, a_row_too_large_to_store_holds_up_no_other_table,
    a_cascade_reaches_a_table_that_is_not_followed, what_cannot_be_followed_is_not_published);

async fn rows(stack: &Stack, table: &str) -> String {
    let rows = Query::new(table).all(&**stack).await.unwrap();
    Vec::from_iter(rows.iter().map(|row| {
        Vec::from_iter(
            row.values().iter().map(|value| value.to_string().chars().take(4).collect::<String>()),
        )
        .join(" ")
    }))
    .join(", ")
}

async fn every_kind_of_change_arrives(kind: Kind) {
    let master = Master::new(kind, "CREATE TABLE t (id integer PRIMARY KEY, n integer, big text)");
    master.sql(master.pick("", "ALTER TABLE t ALTER big SET STORAGE EXTERNAL", "SELECT 1"));
    let stack = following(&master, "t").await;
    for (change, expected) in [
        ("INSERT INTO t VALUES (1, 1, repeat('x', 50000)), (2, 2, 'y')", "1 1 xxxx, 2 2 y"),
        ("UPDATE t SET n = 5 WHERE id = 1", "1 5 xxxx, 2 2 y"),
        ("UPDATE t SET id = 3 WHERE id = 1", "2 2 y, 3 5 xxxx"),
        ("BEGIN; DELETE FROM t; ROLLBACK; DELETE FROM t WHERE id = 2", "3 5 xxxx"),
        ("TRUNCATE t; INSERT INTO t VALUES (4, 4, 'z')", "4 4 z"),
        ("UPDATE t SET n = 6", "4 6 z"),
    ] {
        master.sql(change);
        eventually(change, async || rows(&stack, "t").await == expected).await;
        assert_eq!(stack.repairs().await, [0; 3], "{change}");
    }
    await_followed(&stack, "t").await;
}

async fn schema_changes_arrive(kind: Kind) {
    let master = Master::new(kind, ONE_ROW);
    let stack = following(&master, "t").await;
    reshape(&master, &stack).await;
    await_followed(&stack, "t").await;
    master.sql("UPDATE t SET id = 6");
    eventually("the feed goes on", async || stack.row("t", "1").await["id"] == 6).await;
}

async fn cascades_arrive(kind: Kind) {
    let master = Master::new(kind, FAMILY);
    let stack = following(&master, "c").await;
    master.sql("UPDATE a SET id = 6 WHERE id = 1; UPDATE a SET id = 7 WHERE id = 6; DELETE FROM a WHERE id = 2");
    eventually("the children follow", async || {
        rows(&stack, "b").await == "3 1, 7 1, 7 2"
            && stack.row("c", 1).await["a"] == 7
            && stack.row("c", 2).await["a"].is_null()
    })
    .await;
    stack.write(&Write::delete("a", 3)).await.unwrap();
    assert!(stack.row("b", (3, 1)).await.is_null(), "those of our own write are there at once");
    assert_eq!(stack.repairs().await, [0; 3]);
}

async fn generated_columns_arrive(kind: Kind) {
    let master = Master::new(
        kind,
        "CREATE TABLE t (id AUTO, n integer DEFAULT 4, twice integer GENERATED ALWAYS AS (n * 2) STORED)",
    );
    let stack = following(&master, "t").await;
    master.sql("INSERT INTO t (n) VALUES (1)");
    eventually("it arrives", async || {
        stack.row("t", 1).await == json!({ "id": 1, "n": 1, "twice": 2 })
    })
    .await;
    stack.write(&Write::insert("t")).await.unwrap();
    assert_eq!(stack.row("t", 2).await["twice"], 8);
}

async fn the_first_fill_joins_the_feed_without_a_gap(kind: Kind) {
    let master = Master::new(kind, ONE_ROW);
    master.generate("t", "i + 1, 0", 100_000);
    let filled = std::sync::atomic::AtomicBool::new(false);
    let sidecar = std::thread::scope(|scope| {
        scope.spawn(|| {
            for round in (1..).take_while(|_| !filled.load(std::sync::atomic::Ordering::SeqCst)) {
                master.sql(&format!("UPDATE t SET n = n + 1 WHERE id IN ({round}, 50000 + {round}); DELETE FROM t WHERE id = 99000 - {round}"));
            }
        });
        let sidecar = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
            follower(&master, &master.url, "t", "")
        }));
        filled.store(true, std::sync::atomic::Ordering::SeqCst);
        sidecar.unwrap()
    });
    assert_eq!((sidecar.drift(), &sidecar.table_status("t")["drift"]), (Some(0), &json!(0)));
}

async fn a_huge_transaction_arrives_whole_in_bounded_memory(kind: Kind) {
    let master =
        Master::private(kind, "CREATE TABLE t (id integer PRIMARY KEY, n integer, pad text)");
    let sidecar = follower(&master, &master.url, "t", "memory = '32 MB'");
    master.generate("t", "i, 1, repeat('x', 200)", 1_000_000);
    let present = |id| sidecar.row("t", id)["n"] == 1;
    until_within(3 * PATIENCE, "it arrives", || present(1));
    assert!(present(1_000_000));
    until("all of it is in place", || sidecar.table_status("t")["rows"] == 1_000_000);
    let peak = crate::harness::peak_memory(sidecar.pid().as_raw_pid());
    assert!(peak < 220 << 20, "{peak} bytes at the peak, for 220 MB of rows");
}

async fn partitions_are_one_table(kind: Kind) {
    let schema = "CREATE TABLE t (id integer PRIMARY KEY) PARTITION BY RANGE (id);
        CREATE TABLE low PARTITION OF t FOR VALUES FROM (0) TO (10); CREATE TABLE high PARTITION OF t FOR VALUES FROM (10) TO (20)";
    let master = Master::new(kind, schema);
    let stack = following(&master, "t").await;
    for (change, expected) in [
        ("INSERT INTO t VALUES (1), (2); INSERT INTO high VALUES (11)", "1, 2, 11"),
        ("UPDATE t SET id = 12 WHERE id = 1", "2, 11, 12"),
        ("TRUNCATE low", "11, 12"),
        ("ALTER TABLE t DETACH PARTITION high", ""),
    ] {
        master.sql(change);
        eventually(change, async || rows(&stack, "t").await == expected).await;
    }
}

async fn what_cannot_be_followed_is_not_published(kind: Kind) {
    let master = Master::new(kind, "");
    let role = &master.name;
    master.sql(&format!(
        "CREATE ROLE {role} LOGIN REPLICATION PASSWORD 'x'; GRANT CREATE ON DATABASE {role} TO {role}; GRANT CREATE ON SCHEMA public TO {role}; SET ROLE {role};
        CREATE TABLE plain (id integer PRIMARY KEY); CREATE TABLE nameless (id integer NOT NULL UNIQUE); INSERT INTO nameless VALUES (1);
        CREATE TABLE guarded (id integer PRIMARY KEY); ALTER TABLE guarded ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;
        CREATE POLICY low ON guarded USING (id < 10)"
    ));
    let sidecar =
        follower(&master, &master.url.replace("postgres@", &format!("{role}:x@")), "plain", "");
    master.sql("UPDATE nameless SET id = 2; INSERT INTO guarded VALUES (1), (11); INSERT INTO plain VALUES (1)");
    until("the feed is past them", || sidecar.count("plain") == 1);
    assert_eq!(sidecar.row("guarded", 11)["code"], "not_found");
    for (table, reason) in [("nameless", "replica identity"), ("guarded", "row-level security")] {
        assert!(
            sidecar.table_status(table)["reason"].as_str().unwrap().contains(reason),
            "{}",
            sidecar.status()
        );
    }
    assert_eq!(sidecar.cli(&["resync"]).0, 0);
    assert_eq!(
        (sidecar.count("guarded"), &sidecar.row("nameless", 2)["id"]),
        (json!(1), &json!(2))
    );
}

async fn a_row_too_large_to_store_holds_up_no_other_table(kind: Kind) {
    let master =
        Master::new(kind, &format!("{ONE_ROW} CREATE TABLE words (word text PRIMARY KEY)"));
    let stack = following(&master, "words").await;
    master.sql("INSERT INTO words VALUES (repeat('a', 70000)); UPDATE t SET n = 8");
    eventually("the other table goes on", async || stack.row("t", 1).await["n"] == 8).await;
    eventually("the reason is told", async || {
        stack.table_status("words").reason.is_some_and(|reason| reason.contains("65000"))
    })
    .await;
    master.sql("UPDATE words SET word = 'b'");
    eventually("it recovers", async || rows(&stack, "words").await == "b").await;
}

async fn a_cascade_reaches_a_table_that_is_not_followed(kind: Kind) {
    let master = Master::new(kind, &format!("{FAMILY} ALTER TABLE c REPLICA IDENTITY NOTHING"));
    let stack = following(&master, "b").await;
    stack.write(&Write::delete("a", 3)).await.unwrap();
    assert_eq!(
        (stack.table_status("c").followed, stack.row("c", 3).await),
        (false, json!({ "id": 3, "a": null, "n": null }))
    );
}
