//! Keys change while the feed is down, and its replay meets a copy that has those changes already.
//! The log leaves out a large value that did not change, and the old key now finds another row's.

use nearcopy::{Query, Write};

use super::rig::{Feed, Rig};
use super::states::States;
use crate::harness::{Kind, Master};

on_masters!([postgres, mariadb]:
    a_reused_key_lends_no_value, a_swap_keeps_both_values, a_chain_keeps_its_values_across_a_restart);

fn body(word: &str) -> String {
    format!("{word} ").repeat(2000)
}

fn insert(id: i64, word: &str) -> Write {
    Write::insert("doc").set("id", id).set("body", body(word))
}

fn rename(from: i64, to: i64) -> Write {
    Write::update("doc", from).set("id", to)
}

/// A rig with `1 one, 2 two`, whose feed is down.
async fn without_feed(kind: Kind) -> Rig {
    let master = Master::new(kind, "CREATE TABLE doc (id integer PRIMARY KEY, body text)");
    master.store_out_of_line("doc", "body");
    master.sql(&format!("INSERT INTO doc VALUES (1, '{}'), (2, '{}')", body("one"), body("two")));

    let rig = Rig::open(master, Feed::Awaited).await;
    rig.cut_feed().await;
    rig
}

async fn replay_changes_nothing(rig: Rig, expected: &str) {
    let states = States::watch(&rig, [Query::new("doc")]).await;
    rig.valve.release();
    rig.await_level().await;

    assert_eq!(states.seen().await, [expected]);
    assert_eq!(rig.stack.repairs().await, [0; 3]);
}

async fn a_reused_key_lends_no_value(kind: Kind) {
    let rig = without_feed(kind).await;
    rig.stack.write(&rename(1, 3)).await.unwrap();
    rig.stack.write(&insert(1, "new")).await.unwrap();

    replay_changes_nothing(rig, "1 new, 2 two, 3 one").await;
}

async fn a_swap_keeps_both_values(kind: Kind) {
    let rig = without_feed(kind).await;
    rig.stack.write_all(&[rename(1, 9), rename(2, 1), rename(9, 2)]).await.unwrap();

    replay_changes_nothing(rig, "1 two, 2 one").await;
}

async fn a_chain_keeps_its_values_across_a_restart(kind: Kind) {
    let rig = without_feed(kind).await;
    for write in [rename(2, 3), rename(1, 2), insert(1, "new"), rename(3, 4)] {
        rig.stack.write(&write).await.unwrap();
    }

    replay_changes_nothing(rig.restart().await, "1 new, 2 one, 4 two").await;
}
