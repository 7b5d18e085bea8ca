//! MySQL sends a commit before queries can see it. A delay on commits holds that window open.

use super::Watched;
use crate::harness::{Kind, Master, output, until};

on_masters!([mysql57, mysql84]: a_row_is_read_only_once_its_commit_shows, so_it_is_with_gtids, steady_commits_hold_up_no_read, nor_does_a_session_that_owns_a_gtid);

const SCHEMA: &str = "
    CREATE TABLE documents (id integer PRIMARY KEY, body json); INSERT INTO documents VALUES (1, '0');
    CREATE TABLE parent (id integer PRIMARY KEY); INSERT INTO parent VALUES (1);
    CREATE TABLE child (id integer PRIMARY KEY, FOREIGN KEY (id) REFERENCES parent (id) ON DELETE CASCADE);
    INSERT INTO child VALUES (1);";
const TABLES: [&str; 3] = ["documents", "parent", "child"];
const GTIDS: &[&str] = &["--gtid-mode=ON", "--enforce-gtid-consistency=ON"];

async fn rereads_wait(master: Master) {
    let watched = Watched::new(master, &TABLES).await;
    watched
        .master
        .sql("SET GLOBAL sync_binlog = 0, GLOBAL binlog_group_commit_sync_delay = 500000");
    for statement in [
        "UPDATE documents SET body = '1'",
        "DELETE FROM parent",
        "SET binlog_format = STATEMENT; UPDATE documents SET body = '2'",
    ] {
        watched.survives(statement, &TABLES).await;
    }

    // The table is first seen, and copied, while its row is logged and not visible.
    watched.master.sql("SET GLOBAL binlog_group_commit_sync_delay = 1000000");
    for table in ["first", "second"] {
        let statements =
            format!("CREATE TABLE {table} LIKE parent; INSERT INTO {table} VALUES (1)");
        watched.survives(&statements, &[table]).await;
    }
}

async fn a_row_is_read_only_once_its_commit_shows(kind: Kind) {
    rereads_wait(Master::private(kind, SCHEMA)).await;
}

async fn so_it_is_with_gtids(kind: Kind) {
    rereads_wait(Master::private_with(kind, GTIDS, SCHEMA)).await;
}

async fn steady_commits_hold_up_no_read(kind: Kind) {
    let watched = Watched::new(
        Master::private(kind, &format!("{SCHEMA} CREATE TABLE noise (i integer)")),
        &TABLES,
    )
    .await;
    let master = &watched.master;
    master.sql("SET GLOBAL sync_binlog = 0, GLOBAL binlog_group_commit_sync_delay = 200000");
    let chatter = "CREATE PROCEDURE chatter(pause double) LOOP INSERT INTO noise VALUES (1); DO sleep(pause); END LOOP";
    output(master.client().args(["--delimiter=//", "-e", chatter]));

    // Out of step with each other, so that one or another is always committing.
    let mut writers = ["0", "0.03", "0.07", "0.11"].map(|pause| {
        let mut client = master.client();
        client
            .args(["-e", &format!("CALL chatter({pause})")])
            .stderr(std::process::Stdio::null())
            .spawn()
            .unwrap()
    });
    for round in 1..=3 {
        watched.survives(&format!("UPDATE documents SET body = '{round}'"), &["documents"]).await;
    }

    for writer in &mut writers {
        assert!(writer.try_wait().unwrap().is_none(), "the writers must have kept on");
        writer.kill().unwrap();
        writer.wait().unwrap();
    }
}

async fn nor_does_a_session_that_owns_a_gtid(kind: Kind) {
    let watched = Watched::new(Master::private_with(kind, GTIDS, SCHEMA), &TABLES).await;
    let owning = "SET gtid_next = 'aaaaaaaa-aaaa-aaaa-aaaa-aaaaaaaaaaaa:1'; BEGIN; DO sleep(600)";
    let mut owner = watched.master.client().args(["-e", owning]).spawn().unwrap();
    until("it owns one", || !watched.master.sql("SELECT @@global.gtid_owned").is_empty());

    watched.survives("UPDATE documents SET body = '1'", &TABLES).await;
    owner.kill().unwrap();
    owner.wait().unwrap();
}
