//! One followed transaction is too large for memory, and PostgreSQL's log leaves a generated column
//! to be read for each of its rows. All else that it wrote must still appear at once.

use nearcopy::{Filter, Query};

use super::rig::{Feed, Rig};
use super::states::States;
use crate::harness::{Kind, Master, eventually};

on_masters!([postgres]: an_update_is_whole, an_insert_is_whole);

const ROWS: usize = 55_000;
const SCHEMA: &str = "
    CREATE TABLE t (id integer PRIMARY KEY, n integer, pad text, twice integer GENERATED ALWAYS AS (n * 2) STORED);
    CREATE TABLE mark (id integer PRIMARY KEY, n integer); INSERT INTO mark VALUES (1, 0)";

fn insertion(n: usize) -> String {
    format!(
        "INSERT INTO t (id, n, pad)
        WITH RECURSIVE ids (i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM ids WHERE i < {ROWS})
        SELECT i, {n}, repeat('x', 200) FROM ids"
    )
}

/// Follows `statement`, which sets `n` to 1 in every row, together with a write to another table.
/// Returns the values that `n` was seen to have in the first, middle and last row, and that table.
async fn follow(master: Master, statement: &str) -> Vec<String> {
    let rig = Rig::open(master, Feed::Awaited).await;
    let samples = Filter::column("id").is_in([1, ROWS as i64 / 2, ROWS as i64]);
    let queries = [Query::new("t").and(samples), Query::new("mark")];
    let states = States::watch(&rig, queries.map(|query| query.select(["n"]))).await;

    rig.master.sql(&format!("BEGIN; {statement}; UPDATE mark SET n = 1; COMMIT"));
    rig.await_level().await;

    let computed = Query::new("t").and(Filter::column("twice").eq(2));
    eventually("the generated column arrives", async || {
        rig.stack.row("t", ROWS as i64).await["twice"] == 2
            && rig.stack.count(&computed).await.unwrap() == ROWS as u64
    })
    .await;
    states.seen().await
}

async fn an_update_is_whole(kind: Kind) {
    let master = Master::new(kind, SCHEMA);
    master.sql(&insertion(0));

    assert_eq!(follow(master, "UPDATE t SET n = 1").await, ["0, 0, 0; 0", "1, 1, 1; 1"]);
}

async fn an_insert_is_whole(kind: Kind) {
    assert_eq!(follow(Master::new(kind, SCHEMA), &insertion(1)).await, ["; 0", "1, 1, 1; 1"]);
}
