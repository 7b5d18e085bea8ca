//! What following leaves on the master, and what happens when the master loses it.

use rustix::process::Signal;

use super::{FOLLOW, follower};
use crate::harness::{Kind, Master, Sidecar, until};
use crate::replication::ONE_ROW;

on_masters!([postgres, postgres18]: an_idle_follower_holds_no_wal, a_lost_slot_is_noticed, check_and_detach_account_for_everything);
on_masters!([mariadb, mysql57, mysql84]: a_purged_binlog_is_noticed);
on_masters!([postgres, postgres18, mariadb, mysql57, mysql84]: check_gives_statements_that_work);

async fn an_idle_follower_holds_no_wal(kind: Kind) {
    let master = Master::private(kind, &format!("{ONE_ROW} CREATE TABLE busy (n integer)"));
    let sidecar = follower(&master, &master.url, "t", "");
    master.generate("busy", "i", 100_000);
    let end = master.sql("SELECT pg_current_wal_lsn()");
    until("the slot advances", || {
        master.sql(&format!("CHECKPOINT; SELECT restart_lsn >= '{end}' FROM pg_replication_slots"))
            == "t"
    });
    assert!(sidecar.get("/metrics").text.contains("\nnearcopy_retained_wal_bytes "));
}

/// Stops the sidecar, changes a row, and has the master forget that in the log.
fn lose_the_log(master: &Master, sidecar: &mut Sidecar, n: usize, forget: impl Fn()) {
    sidecar.stop(Signal::TERM);
    master.sql(&format!("UPDATE t SET n = {n}"));
    forget();
    sidecar.start();
    until("the gap is closed", || {
        sidecar.get("/v1/tables/t/rows/1").expect(200)["n"] == n
            && sidecar.table_status("t")["followed"] == true
    });
    assert!(sidecar.log().contains("gap"), "{}", sidecar.log());
    master.sql("UPDATE t SET n = -1");
    until("the feed goes on", || sidecar.row("t", 1)["n"] == -1);
}

async fn a_lost_slot_is_noticed(kind: Kind) {
    let master = Master::private(kind, ONE_ROW);
    let mut sidecar = follower(&master, &master.url, "t", "slot = 'nearcopy_a'");
    let (drop, switch) =
        ("SELECT pg_drop_replication_slot('nearcopy_a')", "SELECT txid_current(), pg_switch_wal()");
    let cap = "ALTER SYSTEM SET max_slot_wal_keep_size = 1";
    let ways: [&[&str]; 3] = [
        &[drop],
        &[drop, "SELECT pg_create_logical_replication_slot('nearcopy_a', 'pgoutput')"],
        &[
            cap,
            "SELECT pg_reload_conf()",
            switch,
            switch,
            switch,
            "CHECKPOINT",
            switch,
            "CHECKPOINT",
        ],
    ];
    for (n, statements) in ways.iter().enumerate() {
        lose_the_log(&master, &mut sidecar, n, || {
            until("the slot is free", || {
                master.sql("SELECT active FROM pg_replication_slots") == "f"
            });
            statements.iter().for_each(|statement| _ = master.sql(statement));
        });
    }
}

async fn a_purged_binlog_is_noticed(kind: Kind) {
    let master = Master::private(kind, ONE_ROW);
    let mut sidecar = follower(&master, &master.url, "t", "");
    let status =
        if kind == Kind::MySql84 { "SHOW BINARY LOG STATUS" } else { "SHOW MASTER STATUS" };
    lose_the_log(&master, &mut sidecar, 1, || {
        let first = master.sql(status).split('|').next().unwrap().to_owned();
        until("the file is gone", || {
            !master
                .sql("FLUSH BINARY LOGS; PURGE BINARY LOGS BEFORE '2037-01-01'; SHOW BINARY LOGS")
                .contains(&first)
        });
    });
}

async fn check_and_detach_account_for_everything(kind: Kind) {
    let master = Master::private(kind, ONE_ROW);
    let made = || {
        master.sql("SELECT (SELECT count(*) FROM pg_replication_slots), (SELECT count(*) FROM pg_publication)")
    };
    let plain = Sidecar::ready(&master, "");
    assert_eq!(made(), "0|0");
    let [mut stopped, running] = [(); 2].map(|()| follower(&master, &master.url, "t", ""));
    assert_eq!((running.cli(&["detach"]).0, made()), (2, "2|2".into()), "a slot in use stays");
    stopped.stop(Signal::TERM);
    until("the slot is listed", || {
        plain.cli(&["check", "--follow"]).1.contains("may be abandoned")
    });
    assert!(running.cli(&["check"]).1.contains("max_slot_wal_keep_size is unlimited"));
    assert_eq!((stopped.cli(&["detach"]).0, made()), (0, "1|1".into()));
}

async fn check_gives_statements_that_work(kind: Kind) {
    let master = Master::private(kind, ONE_ROW);
    master.sql(master.pick(
        "",
        "CREATE ROLE app LOGIN PASSWORD 'x'",
        "CREATE USER app IDENTIFIED BY 'x'; SET GLOBAL binlog_format = 'MIXED'",
    ));
    master.sql("GRANT SELECT ON t TO app");
    let sidecar = Sidecar::at(
        &master,
        &master.url.replace("postgres@", "app:x@").replace("root@", "app:x@"),
        FOLLOW,
    );
    sidecar.await_ready();
    assert_eq!(
        (&sidecar.row("t", 1)["n"], &sidecar.status()["feed"]["state"]),
        (&7.into(), &"down".into())
    );
    let (code, printed) = sidecar.cli(&["check", "--json"]);
    assert_eq!(code, 1);
    let report: serde_json::Value = serde_json::from_str(&printed).unwrap();
    for finding in report["findings"]
        .as_array()
        .unwrap()
        .iter()
        .filter(|finding| finding["severity"] == "error")
    {
        master.sql(finding["fix"].as_str().unwrap());
    }
    assert_eq!(sidecar.cli(&["check"]).0, 0);
    until("it follows, with no restart", || sidecar.table_status("t")["followed"] == true);
}
