//! A followed row changes after every read of it. Reading it must end all the same, also where the
//! log tells only a part of the row.

use nearcopy::Query;

use super::rig::{Feed, Rig};
use super::rival::{Rival, has_id};
use super::states::States;
use crate::harness::{Kind, Master, eventually};

on_masters!([postgres, mariadb]:
    a_plain_row_is_read, a_row_with_a_large_value_is_read, a_row_with_a_generated_column_is_read,
    the_generated_column_of_a_cold_row_arrives);

const HEAT: &str = "UPDATE t SET n = n + 1 WHERE id = 1";
const WRITES: usize = 20;
const GENERATED: &str = "
    CREATE TABLE t (id integer PRIMARY KEY, n integer, twice integer GENERATED ALWAYS AS (n * 2) STORED);
    INSERT INTO t (id, n) VALUES (1, 0), (2, 0)";

async fn read_from_the_master(master: Master) {
    let rig = Rig::open(master, Feed::Awaited).await;

    // The snapshot differs from the copy, so the row cannot be passed on as it is.
    let snapshot = rig.freshness().read_master().await.unwrap();
    snapshot.count(&Query::new("t")).await.unwrap();
    rig.master.sql(HEAT);
    rig.await_level().await;

    // A generated column is read in the background too, which takes its share of the writes.
    let rival = Rival::start(&rig, has_id(1), [HEAT; 2 * WRITES]);
    snapshot.get("t", &1.into()).await.unwrap().unwrap();
    assert!(!rival.is_tired(), "the read ended only when the writes did");
}

async fn a_plain_row_is_read(kind: Kind) {
    read_from_the_master(Master::new(kind, crate::replication::ONE_ROW)).await;
}

async fn a_row_with_a_large_value_is_read(kind: Kind) {
    let master = Master::new(kind, "CREATE TABLE t (id integer PRIMARY KEY, n integer, body text)");
    master.store_out_of_line("t", "body");
    master.sql("INSERT INTO t VALUES (1, 0, repeat('x', 5000))");

    read_from_the_master(master).await;
}

async fn a_row_with_a_generated_column_is_read(kind: Kind) {
    read_from_the_master(Master::new(kind, GENERATED)).await;
}

async fn the_generated_column_of_a_cold_row_arrives(kind: Kind) {
    let rig = Rig::open(Master::new(kind, GENERATED), Feed::Awaited).await;
    let states = States::watch(&rig, [Query::new("t")]).await;
    Rival::start(&rig, has_id(1), [HEAT; WRITES]);

    rig.master.sql("UPDATE t SET n = 100");
    eventually("it arrives", async || states.now().await.ends_with("2 100 200")).await;

    let seen = states.seen().await;
    let first = seen.iter().find(|state| state.ends_with("2 100 200")).unwrap();
    let after_the_writes = format!("1 {} ", 100 + WRITES);
    assert!(!first.starts_with(&after_the_writes), "it arrived only when the writes ended");
}
