//! A sidecar that runs holds no WAL back, and holds up no commit.

use std::time::{Duration, Instant};

use nearcopy::capability::HealthCapability;
use nearcopy::{RepositoryExt, SqlOptions};
use rustix::process::Signal;
use sqlx::{Connection, Executor, PgConnection};

use super::{ONE_ROW, assert_feed_delivers, objections};
use crate::harness::{
    Fault, Kind, Master, Proxy, Sidecar, Stack, eventually, follow, output, postgres_program, until,
};

on_masters!([postgres]:
    a_feed_that_cannot_connect_makes_no_slot,
    a_feed_that_can_connect_no_more_gives_up_its_slot,
    a_slow_sender_is_left_alone,
    the_feed_gets_past_what_the_master_cannot_send,
    a_slot_that_is_followed_no_more_is_dropped,
);
on_masters!([postgres, postgres18]: the_feed_is_no_synchronous_standby);

fn slots(master: &Master) -> String {
    master.sql("SELECT slot_name FROM pg_replication_slots WHERE database = current_database()")
}

/// Waits until no slot is behind the present end of the log.
async fn await_release(master: &Master) {
    let end = master.sql("SELECT pg_current_wal_lsn()");
    let behind = format!(
        "SELECT count(*) FROM pg_replication_slots WHERE database = current_database() AND confirmed_flush_lsn < '{end}'"
    );
    eventually("no slot is behind", async || master.sql(&behind) == "0").await;
}

async fn a_feed_that_cannot_connect_makes_no_slot(kind: Kind) {
    let master = Master::private_with(kind, &["--max_wal_senders=1"], ONE_ROW);
    let first = Sidecar::ready(&master, "follow = true\nslot = 'first'");
    until("the first follows", || first.table_status("t")["followed"] == true);

    let second = Stack::following(&master).await;
    let health = second.require::<dyn HealthCapability>().unwrap();
    eventually("the cause is told", async || {
        health.status().feed.error.is_some_and(|error| error.contains("max_wal_senders"))
    })
    .await;
    assert_eq!(slots(&master), "first");
    let told = objections(SqlOptions::new(&master.url).follow(follow(&master))).await;
    assert!(told.contains("Error") && told.contains("max_wal_senders"), "{told}");
    assert_eq!(first.cli(&["check"]).0, 0);

    drop(first);
    assert_feed_delivers(&master, &second).await;
}

async fn a_feed_that_can_connect_no_more_gives_up_its_slot(kind: Kind) {
    let master = Master::new(kind, ONE_ROW);
    let proxy = Proxy::new(master.server().port);
    let stack = Stack::with(&master, |sql, _| {
        sql.url = master.url_at(proxy.port);
        sql.follow = Some(follow(&master));
    });
    let stack = stack.await;
    assert_feed_delivers(&master, &stack).await;

    proxy.set(Fault::CutFeed);
    eventually("the slot is given up", async || slots(&master).is_empty()).await;
    proxy.set(Fault::None);
    assert_feed_delivers(&master, &stack).await;
}

async fn the_feed_gets_past_what_the_master_cannot_send(kind: Kind) {
    let master = Master::new(kind, &format!("{ONE_ROW} CREATE PUBLICATION nearcopy FOR TABLE t"));
    let stack = Stack::following(&master).await;
    assert_feed_delivers(&master, &stack).await;

    let dump = output(postgres_program("pg_dump").args(["--clean", &master.url]));
    std::fs::write(master.path("dump"), dump).unwrap();
    output(master.client().arg("-1f").arg(master.path("dump")));
    await_release(&master).await;
    assert_feed_delivers(&master, &stack).await;
}

async fn a_slow_sender_is_left_alone(kind: Kind) {
    /// Past the time after which a silent feed is looked into.
    const SLOW: Duration = Duration::from_secs(25);

    let master = Master::private(
        kind,
        &format!(
            "{ONE_ROW} CREATE TABLE bulk (id int4range PRIMARY KEY);
        CREATE PUBLICATION nearcopy FOR TABLE t, bulk"
        ),
    );
    let stack = Stack::with(&master, |sql, _| {
        sql.selection.include = vec!["t".into()];
        sql.follow = Some(follow(&master));
    });
    let stack = stack.await;
    assert_feed_delivers(&master, &stack).await;
    let sender = || master.sql("SELECT active_pid FROM pg_replication_slots");
    let before = sender();

    // A lock on a catalog that the sender needs stands for a long decoding, and takes no core.
    let mut writer = PgConnection::connect(&master.url).await.unwrap();
    writer.execute("BEGIN; INSERT INTO bulk VALUES ('[1,2)')").await.unwrap();
    let mut locker = PgConnection::connect(&master.url).await.unwrap();
    locker.execute("BEGIN; LOCK pg_range").await.unwrap();
    writer.execute("COMMIT").await.unwrap();

    let waits = format!("SELECT wait_event_type FROM pg_stat_activity WHERE pid = {before}");
    eventually("the sender is held up", async || master.sql(&waits) == "Lock").await;
    let health = stack.require::<dyn HealthCapability>().unwrap();
    let began = Instant::now();
    eventually("the feed is far behind, or given up", async || {
        began.elapsed() > SLOW || health.status().feed.error.is_some()
    })
    .await;
    assert_eq!(health.status().feed.error, None);

    locker.execute("COMMIT").await.unwrap();
    assert_feed_delivers(&master, &stack).await;
    assert_eq!(sender(), before);
}

async fn a_slot_that_is_followed_no_more_is_dropped(kind: Kind) {
    let master = Master::private(kind, ONE_ROW);
    let mut sidecar = Sidecar::ready(&master, "follow = true\nslot = 'first'");
    let made = || {
        master.sql("SELECT slot_name::text FROM pg_replication_slots UNION ALL SELECT pubname::text FROM pg_publication")
    };
    until("it follows", || made() == "first\nfirst");

    for (config, expected) in [
        ("follow = true\nslot = 'second'", "second\nsecond"),
        ("", ""),
        ("follow = true\nslot = 'third'", "third\nthird"),
        // A publication that is named is the operator's, whatever it is called.
        ("publication = 'third'", "third"),
    ] {
        sidecar.stop(Signal::TERM);
        std::fs::write(
            sidecar.directory.join("nearcopy.toml"),
            format!("master = '{}'\n{config}", master.url),
        )
        .unwrap();
        sidecar.start();
        until("the old slot is gone", || made() == expected);
        sidecar.await_ready();
    }
    assert_eq!((sidecar.drift(), made()), (Some(0), "third".into()));
}

async fn the_feed_is_no_synchronous_standby(kind: Kind) {
    // With no real standby, only a session that does not wait for one can commit.
    let master = Master::private_with(kind, &["--synchronous_commit=local"], ONE_ROW);
    let stack = Stack::following(&master).await;
    assert_feed_delivers(&master, &stack).await;

    master.sql("ALTER SYSTEM SET synchronous_standby_names = '*'");
    master.sql("SELECT pg_reload_conf()");
    let standing = "SELECT sync_state FROM pg_stat_replication WHERE state = 'streaming' AND flush_lsn IS NULL";
    eventually("the feed reports no position", async || master.sql(standing) == "async").await;
    assert_feed_delivers(&master, &stack).await;
    let options = SqlOptions::new(&master.url).follow(follow(&master));
    assert!(objections(options).await.contains("synchronous_standby_names"));

    let before = master.sql("SELECT pg_switch_wal()");
    master.sql("UPDATE t SET n = n + 1; SELECT pg_switch_wal()");
    let is_past = format!("SELECT confirmed_flush_lsn > '{before}' FROM pg_replication_slots");
    eventually("the slot moves on", async || master.sql(&is_past) == "t").await;
    assert_feed_delivers(&master, &stack).await;
    assert_eq!(master.sql(standing), "async");

    // A sender waits for its client's word before it lets the server stop.
    master.server().restart_with(&["--synchronous_commit=local"]);
    assert_feed_delivers(&master, &stack).await;
}
