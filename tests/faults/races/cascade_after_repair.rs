//! A write cascades over two levels, and between its two commits a repair brings in the middle
//! level. That takes away the row through which the lowest level would be found.

use std::time::Duration;

use nearcopy::capability::ResyncOptions;
use nearcopy::{Query, Write};

use super::rig::{Feed, Rig};
use super::states::States;
use crate::harness::{Kind, Master, Point, eventually};

on_masters!([sqlite, postgres, mariadb]:
    a_delete_outlasts_a_read_from_the_master, a_delete_outlasts_a_resync, a_key_change_outlasts_a_resync);
on_masters!([postgres, mariadb]: a_delete_outlasts_a_read_from_the_master_with_a_feed);

const SCHEMA: &str = "
    CREATE TABLE a (id integer PRIMARY KEY);
    CREATE TABLE b (a integer PRIMARY KEY, FOREIGN KEY (a) REFERENCES a (id) ON DELETE CASCADE ON UPDATE CASCADE);
    CREATE TABLE c (id integer PRIMARY KEY, b integer, FOREIGN KEY (b) REFERENCES b (a) ON DELETE CASCADE ON UPDATE CASCADE);
    INSERT INTO a VALUES (1), (2); INSERT INTO b VALUES (1), (2); INSERT INTO c VALUES (10, 1), (20, 2)";

/// A repair may choose to wait for the commit, so the commit is held for it no longer than this.
const HEAD_START: Duration = Duration::from_secs(5);

/// Runs `repair` between the two commits of `write`. Returns the copy at the acknowledgement.
async fn interleave(kind: Kind, feed: Feed, write: Write, repair: impl AsyncFn(&Rig)) -> String {
    let rig = Rig::open(Master::new(kind, SCHEMA), feed).await;
    let states = States::watch(&rig, ["a", "b", "c"].map(Query::new)).await;
    let gate = rig.tap.hold(|point| matches!(point, Point::Committed));

    let writer = async {
        let (_, commit) = rig.stack.write_all(&[write]).await.unwrap();
        assert!(commit.visible);
        if feed != Feed::Off && kind.is_mysql() {
            // Its log has no cascades, so they may come just after the transaction.
            eventually("the cascade arrives", async || !states.now().await.contains("10 1")).await;
        }
        states.now().await
    };
    let repairer = async {
        gate.reached().await;
        let mut repair = Box::pin(repair(&rig));
        let has_ended = tokio::time::timeout(HEAD_START, &mut repair).await.is_ok();
        gate.open();
        if !has_ended {
            repair.await;
        }
    };
    let (acknowledged, ()) = tokio::join!(writer, repairer);
    acknowledged
}

async fn read_the_child(rig: &Rig) {
    assert!(rig.get_from_master("b", 1).await.is_none());
}

async fn resync_the_child(rig: &Rig) {
    rig.stack.resync(ResyncOptions::default().table("b")).await;
}

async fn a_delete_outlasts_a_read_from_the_master(kind: Kind) {
    let copy = interleave(kind, Feed::Off, Write::delete("a", 1), read_the_child).await;
    assert_eq!(copy, "2; 2; 20 2");
}

async fn a_delete_outlasts_a_read_from_the_master_with_a_feed(kind: Kind) {
    let copy = interleave(kind, Feed::Awaited, Write::delete("a", 1), read_the_child).await;
    assert_eq!(copy, "2; 2; 20 2");
}

async fn a_delete_outlasts_a_resync(kind: Kind) {
    let copy = interleave(kind, Feed::Off, Write::delete("a", 1), resync_the_child).await;
    assert_eq!(copy, "2; 2; 20 2");
}

async fn a_key_change_outlasts_a_resync(kind: Kind) {
    let write = Write::update("a", 1).set("id", 3);
    let copy = interleave(kind, Feed::Off, write, resync_the_child).await;
    assert_eq!(copy, "2, 3; 2, 3; 10 3, 20 2");
}
