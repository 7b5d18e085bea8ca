//! A table is updated and then locked, as by a migration, before the feed has read its generated
//! column. The feed must go on without it, and take it up again afterwards.

use std::io::Write;
use std::process::Stdio;

use super::rig::{Feed, Rig};
use crate::harness::{Kind, Master, eventually};

on_masters!([postgres]: other_tables_go_on);

const SCHEMA: &str = "
    CREATE TABLE t (id integer PRIMARY KEY, n integer, twice integer GENERATED ALWAYS AS (n * 2) STORED);
    CREATE TABLE other (id integer PRIMARY KEY, n integer);
    INSERT INTO t VALUES (1, 0); INSERT INTO other VALUES (1, 0)";
const LOCKS: &str = "SELECT count(*) FROM pg_locks
    WHERE relation = 't'::regclass AND mode = 'AccessExclusiveLock' AND granted
    AND database = (SELECT oid FROM pg_database WHERE datname = current_database())";

async fn other_tables_go_on(kind: Kind) {
    let rig = Rig::open(Master::new(kind, SCHEMA), Feed::Awaited).await;
    rig.valve.hold();
    rig.master.sql("UPDATE t SET n = 1");

    let mut holder = rig.master.client().stdin(Stdio::piped()).spawn().unwrap();
    let mut statements = holder.stdin.take().unwrap();
    writeln!(statements, "BEGIN; LOCK TABLE t;").unwrap();
    eventually("the table is locked", async || rig.master.sql(LOCKS) == "1").await;

    rig.master.sql("UPDATE other SET n = 1");
    rig.valve.release();
    eventually("the other table goes on", async || rig.stack.row("other", 1).await["n"] == 1).await;
    assert_eq!(rig.stack.row("t", 1).await["n"], 0);

    drop(statements);
    holder.wait().unwrap();
    rig.await_level().await;
    assert_eq!(rig.stack.row("t", 1).await["twice"], 2);
}
