//! The audit, against changes that no log has.

use std::num::NonZeroU32;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::time::{Duration, SystemTime};

use nearcopy::capability::{AuditStatus, HealthCapability};
use nearcopy::{ReplicatorOptions, RepositoryExt, SqlOptions, Write};

use super::await_followed;
use crate::harness::{
    Browser, Kind, Master, Point, Sidecar, Stack, Tap, eventually, follow, until,
};
use crate::replication::ONE_ROW;

on_masters!([mariadb, mysql57, mysql84]:
    each_kind_of_wrong_row_is_found, a_finding_takes_back_the_tables_age, a_table_that_keeps_failing_is_not_followed);
on_masters!([postgres, postgres18, mariadb, mysql57, mysql84]: a_busy_table_raises_no_alarm);
on_masters!([postgres, postgres18]: a_locked_table_holds_up_no_other, a_row_that_the_copy_has_wrong_is_found, a_recent_change_is_checked_before_the_sweep_gets_there);
on_masters!([mariadb]: a_sidecar_repairs_and_reports, it_can_be_turned_off, the_rate_holds_however_many_tables);

const UNLOGGED: &str = "SET sql_log_bin = 0";

/// A stack whose audit goes as fast as it can.
async fn audited(
    master: &Master,
    tap: &Tap,
    adjust: impl FnOnce(&mut SqlOptions, &mut ReplicatorOptions),
) -> Stack {
    let stack = Stack::tapped(master, tap, |sql, options| {
        sql.follow = Some(follow(master));
        options.audit = true;
        options.audit_every = Duration::from_millis(20);
        options.audit_rows_per_second = NonZeroU32::new(25_000).unwrap();
        adjust(sql, options);
    });
    let stack = stack.await;
    stack.require::<dyn HealthCapability>().unwrap().ready().await;
    stack
}

fn counts(stack: &Stack) -> AuditStatus {
    stack.require::<dyn HealthCapability>().unwrap().status().audit
}

/// Makes a change that is not logged, and waits until it has been found and `table` is resynced.
async fn tamper(stack: &Stack, master: &Master, table: &str, statement: &str) {
    let before = stack.table_status(table).drift;
    master.sql(&format!("{UNLOGGED}; {statement}"));
    eventually(statement, async || stack.table_status(table).drift > before).await;
}

async fn each_kind_of_wrong_row_is_found(kind: Kind) {
    // The master has the first in the copy's order, the second in another, and the third is filtered.
    let tables = [
        ("numbers", "integer", "i"),
        ("words", "CI", "concat(if(i % 2, 'a', 'B'), i)"),
        ("some", "integer", "i"),
    ];
    let master = Master::new(kind, "");
    for (table, ty, key) in tables {
        master.sql(&format!(r#"CREATE TABLE "{table}" (id {ty} PRIMARY KEY, n integer)"#));
        master.generate(&format!("`{table}`"), &format!("{key}, i"), 1500);
    }
    let stack = audited(&master, &Tap::default(), |sql, _| {
        sql.selection.tables.entry("some".into()).or_default().filter = Some("n > ?".into());
        sql.selection.tables.entry("some".into()).or_default().params = vec!["1000".into()];
    })
    .await;

    for (table, ..) in tables {
        await_followed(&stack, table).await;
        for statement in [
            "UPDATE ? SET n = 2000 WHERE n = 1400",
            "DELETE FROM ? WHERE n = 1500",
            "INSERT INTO ? VALUES (0, 3000)",
        ] {
            tamper(&stack, &master, table, &statement.replace('?', &format!("`{table}`"))).await;
            await_followed(&stack, table).await;
        }
    }
    assert_eq!(counts(&stack).wrong, 9);
    assert_eq!(stack.repairs().await, [0; 3]);
}

async fn a_finding_takes_back_the_tables_age(kind: Kind) {
    let master = Master::new(kind, ONE_ROW);
    let tap = Tap::default();
    let stack = audited(&master, &tap, |_, _| {}).await;
    await_followed(&stack, "t").await;
    let filled = Some(SystemTime::now());
    eventually("the feed vouches", async || stack.table_status("t").current_as_of > filled).await;

    // The audit's reads go on, and the resync cannot apply what it finds.
    let repair =
        tap.hold(|point| matches!(point, Point::Applying(batch) if !batch.changes.is_empty()));
    master.sql(&format!("{UNLOGGED}; UPDATE t SET n = 8"));
    repair.reached().await;
    let status = stack.table_status("t");
    assert!(status.current_as_of < filled && !status.followed, "{status:?}");
    assert!(status.reason.unwrap().contains("audit"));

    repair.open();
    await_followed(&stack, "t").await;
    assert_eq!(stack.row("t", 1).await["n"], 8);
}

async fn a_table_that_keeps_failing_is_not_followed(kind: Kind) {
    let master =
        Master::new(kind, &format!("{ONE_ROW} CREATE TABLE other (id integer PRIMARY KEY)"));
    let stack = audited(&master, &Tap::default(), |_, _| {}).await;
    for _ in 0..4 {
        await_followed(&stack, "t").await;
        tamper(&stack, &master, "t", "UPDATE t SET n = n + 1").await;
    }

    let repaired = Some(SystemTime::now());
    eventually("the feed goes on", async || stack.table_status("other").current_as_of > repaired)
        .await;
    let status = stack.table_status("t");
    assert!(status.current_as_of < repaired && !status.followed, "{status:?}");
    assert!(status.reason.unwrap().contains("the audit keeps finding"));
}

async fn a_busy_table_raises_no_alarm(kind: Kind) {
    let master = Master::private(
        kind,
        "CREATE TABLE parent (id integer PRIMARY KEY, n integer, twice integer GENERATED ALWAYS AS (n * 2) STORED, body json);
        CREATE TABLE child (id integer PRIMARY KEY, FOREIGN KEY (id) REFERENCES parent (id) ON DELETE CASCADE);
        INSERT INTO parent (id, n) VALUES (1, 0), (2, 0)",
    );
    let stack = audited(&master, &Tap::default(), |_, _| {}).await;
    await_followed(&stack, "child").await;
    await_followed(&stack, "parent").await;

    let round = "INSERT INTO parent (id, n) VALUES (3, 0); INSERT INTO child VALUES (3);
        UPDATE parent SET n = n + 1, body = '[1]'; DELETE FROM parent WHERE id = 3;";
    let is_done = AtomicBool::new(false);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            for _ in 0..15 {
                master.sql(&round.replace(';', "; COMMIT;").repeat(20));
            }
            is_done.store(true, SeqCst);
        });
        for n in (0..).take_while(|_| !is_done.load(SeqCst)) {
            let write = Write::update("parent", 1).set("n", n);
            tokio::task::block_in_place(|| {
                tokio::runtime::Handle::current().block_on(stack.write(&write))
            })
            .unwrap();
        }
    });

    let busy = counts(&stack).checked;
    eventually("it has looked again", async || counts(&stack).checked > busy + 10).await;
    assert!(busy > 0);
    assert_eq!(counts(&stack).wrong, 0);
}

/// Stores `n` for the row with the key `id`, behind the replicator's back.
async fn falsify(stack: &Stack, id: i64, n: i64) {
    let row = nearcopy::Row::new(stack.table("t").unwrap(), vec![id.into(), n.into()]).unwrap();
    let mut batch = nearcopy::backend::Batch::default();
    batch.changes.push(nearcopy::backend::Change::Put(row));
    stack
        .require::<dyn nearcopy::backend::ReplicaCapability>()
        .unwrap()
        .apply(batch)
        .await
        .unwrap();
}

async fn a_row_that_the_copy_has_wrong_is_found(kind: Kind) {
    let master = Master::new(kind, ONE_ROW);
    let stack = audited(&master, &Tap::default(), |_, _| {}).await;
    await_followed(&stack, "t").await;

    falsify(&stack, 1, -1).await;
    eventually("it is repaired", async || stack.row("t", 1).await["n"] == 7).await;
    assert_eq!(counts(&stack).wrong, 1);
}

async fn a_locked_table_holds_up_no_other(kind: Kind) {
    let master =
        Master::private(kind, &format!("{ONE_ROW} CREATE TABLE locked (id integer PRIMARY KEY)"));
    let stack =
        audited(&master, &Tap::default(), |sql, _| sql.timeout = Duration::from_secs(3600)).await;
    await_followed(&stack, "t").await;
    await_followed(&stack, "locked").await;

    master.sql("BEGIN; LOCK TABLE locked; PREPARE TRANSACTION 'migration'");
    until("the audit waits", || {
        master.sql("SELECT count(*) FROM pg_locks WHERE NOT granted") != "0"
    });
    falsify(&stack, 1, -1).await;
    eventually("it is found", async || counts(&stack).wrong == 1).await;
}

async fn a_recent_change_is_checked_before_the_sweep_gets_there(kind: Kind) {
    let master = Master::new(kind, ONE_ROW);
    master.generate("t", "i + 1, 0", 50_000);
    let tap = Tap::default();
    let stack = audited(&master, &tap, |_, options| {
        options.audit_rows_per_second = NonZeroU32::new(250).unwrap()
    })
    .await;
    await_followed(&stack, "t").await;

    // As if the feed had misread the change, between two rounds.
    let round = tap.hold(|point| matches!(point, Point::Comparing));
    round.reached().await;
    stack.write(&Write::update("t", 50_000).set("n", 1)).await.unwrap();
    falsify(&stack, 50_000, -1).await;
    round.open();

    eventually("it is found", async || counts(&stack).wrong == 1).await;
    assert!(counts(&stack).checked < 40_000);
}

async fn the_rate_holds_however_many_tables(kind: Kind) {
    let master = Master::new(kind, "CREATE TABLE t0 (id CI PRIMARY KEY)");
    master.generate("t0", "i", 700);
    master.sql(&String::from_iter(
        (1..30).map(|n| format!("CREATE TABLE t{n} LIKE t0; INSERT INTO t{n} SELECT * FROM t0;")),
    ));
    let tap = Tap::default();
    let stack = audited(&master, &tap, |_, options| {
        options.audit_every = Duration::from_secs(1);
        options.audit_rows_per_second = ReplicatorOptions::default().audit_rows_per_second;
    })
    .await;
    for n in 0..30 {
        await_followed(&stack, &format!("t{n}")).await;
    }

    let (read, began) = (Arc::new(AtomicUsize::new(0)), std::time::Instant::now());
    let counter = read.clone();
    tap.on(move |point| {
        if let Point::Scanned(rows) | Point::Read(rows) = point {
            counter.fetch_add(rows.len(), SeqCst);
        }
        None
    });
    eventually("it has read a while", async || read.load(SeqCst) > 1200).await;
    // A slow machine can only make it slower.
    assert!(read.load(SeqCst) as f64 <= 500.0 * (began.elapsed().as_secs_f64() + 1.0));
}

async fn a_sidecar_repairs_and_reports(kind: Kind) {
    let master = Master::new(kind, "CREATE TABLE t (id integer PRIMARY KEY, n integer)");
    master.generate("t", "i, 0", 2000);
    let sidecar = Sidecar::ready(&master, "follow = true\nresync_every = 'never'");
    let mut browser = Browser::open(&sidecar.url);
    browser.await_text("0 wrong in ");

    master.sql(&format!("{UNLOGGED}; UPDATE t SET n = 1 WHERE id % 20 = 0"));
    until("it is repaired", || {
        sidecar.table_status("t")["drift"] == 100 && sidecar.table_status("t")["followed"] == true
    });
    assert_eq!(sidecar.drift(), Some(0));

    let wrong = sidecar.status()["audit"]["wrong"].as_u64().unwrap();
    assert!((1..=100).contains(&wrong));
    let log = sidecar.log();
    assert!(
        log.lines().any(|line| line.contains("the audit found") && line.contains("0)")),
        "{log}"
    );
    assert!(
        sidecar
            .get("/metrics")
            .text
            .contains(&format!("\nnearcopy_audit_wrong_rows_total {wrong}\n"))
    );
    assert!(sidecar.cli(&["status"]).1.contains(&format!("audit   {wrong} wrong in ")));
    browser.await_text(&format!("{wrong} wrong in "));
}

async fn it_can_be_turned_off(kind: Kind) {
    let master = Master::new(kind, ONE_ROW);
    let [off, on] = ["audit = false", ""]
        .map(|audit| Sidecar::ready(&master, &format!("follow = true\n{audit}")));
    until("the other has made some rounds", || on.status()["audit"]["checked"].as_u64() > Some(2));
    assert_eq!(off.status()["audit"], serde_json::json!({ "checked": 0, "wrong": 0 }));
}
