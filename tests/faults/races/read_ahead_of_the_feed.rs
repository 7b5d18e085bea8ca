//! A read from the master brings a row ahead of a lagging feed, and the row changes again just after
//! it is read. The feed must neither take the row back, nor lose that later change.

use nearcopy::Query;

use super::rig::{Feed, Rig};
use super::rival::Rival;
use super::states::States;
use crate::harness::{Kind, Master};

on_masters!([postgres, mariadb]: a_later_update_arrives, a_later_delete_arrives, a_later_insert_arrives);

const SCHEMA: &str = "
    CREATE TABLE t (id integer PRIMARY KEY, n integer); INSERT INTO t VALUES (1, 0);
    CREATE TABLE other (id integer PRIMARY KEY, n integer); INSERT INTO other VALUES (1, 0)";

/// Reads row 1 from the master after `missed`, while each of `later` follows one read. Returns the
/// states of the copy from then until the feed is level.
async fn overtake(kind: Kind, missed: &str, later: [&str; 2]) -> Vec<String> {
    let rig = Rig::open(Master::new(kind, SCHEMA), Feed::Lagging).await;
    rig.valve.hold();
    rig.master.sql(missed);

    // One more transaction, so that the change is not the last thing in the log.
    let statements =
        later.map(|change| format!("BEGIN; {change}; COMMIT; UPDATE other SET n = n + 1"));
    let rival = Rival::start(&rig, |_| true, statements);
    rig.get_from_master("t", 1).await;
    assert!(rival.has_written());

    let states = States::watch(&rig, [Query::new("t")]).await;
    rig.valve.trickle();
    rig.valve.release();
    rig.await_level().await;

    let seen = states.seen().await;
    assert_eq!(states.now().await, rig.master.sql("SELECT id, n FROM t").replace('|', " "));
    assert!(!seen.contains(&"1 0".into()), "the row went back: {seen:?}");
    seen
}

async fn a_later_update_arrives(kind: Kind) {
    let missed = "BEGIN; UPDATE t SET n = 1; COMMIT; UPDATE t SET n = 2";
    let seen = overtake(kind, missed, ["UPDATE t SET n = 3", "UPDATE t SET n = 4"]).await;
    assert!(seen.is_sorted() && !seen.contains(&"1 1".into()), "the row went back: {seen:?}");
}

async fn a_later_delete_arrives(kind: Kind) {
    overtake(kind, "UPDATE t SET n = 1", ["UPDATE t SET n = 2", "DELETE FROM t"]).await;
}

async fn a_later_insert_arrives(kind: Kind) {
    overtake(kind, "DELETE FROM t", ["DELETE FROM t", "INSERT INTO t VALUES (1, 5)"]).await;
}
