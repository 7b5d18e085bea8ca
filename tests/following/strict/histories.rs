//! Another history under the same name.

use std::process::Command;

use nearcopy::Write;
use rustix::process::Signal;

use super::Watched;
use crate::harness::{Kind, Master, output};
use crate::replication::ONE_ROW;

on_masters!([postgres, postgres18, mariadb, mysql57, mysql84]: a_restored_snapshot_is_noticed);
on_masters!([mariadb, mysql57, mysql84]: a_reset_log_is_noticed);
on_masters!([postgres, postgres18]: a_restart_of_both_sides_copies_nothing_again);

/// Stops the server, runs a shell script in its directory, and starts it again.
fn while_stopped(master: &Master, script: &str) {
    let server = master.server();
    server.stop(if master.kind.is_postgres() { Signal::INT } else { Signal::TERM });
    output(Command::new("sh").args(["-ec", script]).current_dir(&server.directory));
    server.start();
}

const SNAPSHOT: &str = "rm -rf snapshot; cp -a data snapshot";
const RESTORE: &str = "rm -r data; mv snapshot data";

async fn a_restored_snapshot_is_noticed(kind: Kind) {
    let schema = format!("{ONE_ROW} CREATE TABLE filler (pad text)");
    let mut watched = Watched::new(Master::private(kind, &schema), &["t"]).await;

    // The new history has a commit for the table before the old one's end, or none at all.
    for after_restore in ["INSERT INTO t VALUES (3, 3)", "SELECT 1"] {
        watched = watched.restart(|master| while_stopped(master, SNAPSHOT)).await;
        watched.survives("INSERT INTO t VALUES (2, 2)", &["t"]).await;

        let restore = |master: &Master| {
            while_stopped(master, RESTORE);
            master.sql(after_restore);
            master.generate("filler", "repeat('x', 100)", 20_000);
        };
        watched = watched.restart(restore).await;
        watched.assert_right_once_current(&["t"]).await;
    }
}

async fn a_reset_log_is_noticed(kind: Kind) {
    let reset = if kind == Kind::MySql84 { "RESET BINARY LOGS AND GTIDS" } else { "RESET MASTER" };
    let mut watched = Watched::new(Master::private(kind, ONE_ROW), &["t"]).await;

    // The new log is shorter than the old, then just as long, and then longer.
    let updates = |count: usize| "; UPDATE t SET n = n + 1".repeat(count);
    for count in [1, 1, 3] {
        watched.survives(&format!("{reset}{}", updates(count)), &["t"]).await;
    }
    for count in [1, 1, 3] {
        watched =
            watched.restart(|master| _ = master.sql(&format!("{reset}{}", updates(count)))).await;
        watched.assert_right_once_current(&["t"]).await;
    }

    watched.master.sql(reset);
    let (_, commit) = watched.stack.write_all(&[Write::delete("t", 1)]).await.unwrap();
    assert!(!commit.visible || watched.stack.row("t", 1).await.is_null());
    watched.assert_right_once_current(&["t"]).await;
}

async fn a_restart_of_both_sides_copies_nothing_again(kind: Kind) {
    let watched = Watched::new(Master::private(kind, ONE_ROW), &["t"]).await;
    watched.survives("UPDATE t SET n = 1", &["t"]).await;

    let watched = watched.restart(|master| while_stopped(master, "true")).await;
    let rescans = watched.count_rescans();
    watched.survives("UPDATE t SET n = 2", &["t"]).await;
    assert_eq!(rescans.await, 0);
}
