//! A transfer is written through while the feed lags, so the copy has none of it. Whatever then
//! brings in one of its rows must bring the other too.

use nearcopy::capability::{MasterState, ResyncOptions};
use nearcopy::{ErrorKind, Query, Write};

use super::rig::{Feed, Rig};
use super::states::States;
use crate::harness::{Kind, Master, eventually};

on_masters!([postgres, mariadb]:
    a_conflict_brings_all_of_it, a_read_from_the_master_brings_all_of_it, a_later_write_brings_all_of_it,
    a_resync_of_one_table_brings_all_of_it, a_conflict_after_a_restart_brings_all_of_it);

const SCHEMA: &str = "
    CREATE TABLE payer (id integer PRIMARY KEY, balance integer, version integer NOT NULL);
    CREATE TABLE payee (id integer PRIMARY KEY, balance integer, version integer NOT NULL);
    INSERT INTO payer VALUES (1, 100, 1); INSERT INTO payee VALUES (1, 100, 1)";

fn first_update(table: &str, balance: i64) -> Write {
    Write::update(table, 1).set("balance", balance).set("version", 1)
}

async fn with_unseen_transfer(kind: Kind) -> Rig {
    let rig = Rig::open(Master::new(kind, SCHEMA), Feed::Lagging).await;
    rig.valve.hold();

    let transfer = [first_update("payer", 50), first_update("payee", 150)];
    rig.stack.write_all(&transfer).await.unwrap();
    rig
}

/// Checks every state of the copy from before `bring_in` until the feed is level again.
async fn stays_whole(rig: Rig, bring_in: impl AsyncFn(&Rig)) {
    let balances = ["payer", "payee"].map(|table| Query::new(table).select(["balance"]));
    let states = States::watch(&rig, balances).await;

    bring_in(&rig).await;
    assert_eq!(states.now().await, "50; 150");

    rig.valve.trickle();
    rig.valve.release();
    rig.await_level().await;
    let seen = states.seen().await;
    assert!(seen == ["100; 100", "50; 150"] || seen == ["50; 150"], "{seen:?}");
}

async fn conflict(rig: &Rig) {
    let error = rig.stack.write(&first_update("payer", 0)).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::VersionConflict);
}

async fn a_conflict_brings_all_of_it(kind: Kind) {
    stays_whole(with_unseen_transfer(kind).await, async |rig| {
        rig.cut_feed().await;
        conflict(rig).await;
    })
    .await;
}

async fn a_read_from_the_master_brings_all_of_it(kind: Kind) {
    let read = async |rig: &Rig| drop(rig.get_from_master("payer", 1).await);
    stays_whole(with_unseen_transfer(kind).await, read).await;
}

async fn a_later_write_brings_all_of_it(kind: Kind) {
    stays_whole(with_unseen_transfer(kind).await, async |rig| {
        rig.cut_feed().await;
        rig.stack.write(&Write::update("payer", 1).set("version", 2)).await.unwrap();
    })
    .await;
}

async fn a_resync_of_one_table_brings_all_of_it(kind: Kind) {
    stays_whole(with_unseen_transfer(kind).await, async |rig| {
        rig.cut_feed().await;
        rig.stack.resync(ResyncOptions::default().table("payer")).await;
    })
    .await;
}

async fn a_conflict_after_a_restart_brings_all_of_it(kind: Kind) {
    let rig = with_unseen_transfer(kind).await;
    rig.valve.cut();

    stays_whole(rig.restart().await, async |rig| {
        eventually("the master is up", async || rig.status().master.state == MasterState::Up).await;
        conflict(rig).await;
    })
    .await;
}
