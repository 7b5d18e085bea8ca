//! The caller that moves a table to the master goes away while its copy is being removed.

use futures::{StreamExt, future};
use nearcopy::capability::{ChangeKind, ChangeStreamCapability, PlacementCapability};
use nearcopy::{Reader, RepositoryExt};

use super::rig::{Feed, Rig};
use crate::harness::{Kind, Master, Point, within_patience};
use crate::replication::ONE_ROW;

on_masters!([sqlite, postgres, mariadb]: it_ends_if_the_copy_is_still_there, it_ends_if_the_copy_is_gone);

async fn cancel_at(kind: Kind, chosen: fn(Point<'_>) -> bool) {
    let rig = Rig::open(Master::new(kind, ONE_ROW), Feed::Off).await;
    let placement = rig.stack.require::<dyn PlacementCapability>().unwrap();
    let events = rig.stack.require::<dyn ChangeStreamCapability>().unwrap().subscribe(None);

    let gate = rig.tap.hold(chosen);
    tokio::select! {
        result = placement.keep_on_master("t") => panic!("it passed the gate: {result:?}"),
        () = gate.reached() => gate.open(),
    }

    let resets = events.filter(|event| future::ready(matches!(event.kind, ChangeKind::Reset(..))));
    within_patience("subscribers are told", Box::pin(resets).next()).await.unwrap();
    assert!(rig.local.table("t").is_err());

    rig.master.sql("UPDATE t SET n = 8");
    assert_eq!(rig.stack.row("t", 1).await["n"], 8);
}

async fn it_ends_if_the_copy_is_still_there(kind: Kind) {
    cancel_at(kind, |point| matches!(point, Point::Removing)).await;
}

async fn it_ends_if_the_copy_is_gone(kind: Kind) {
    cancel_at(kind, |point| matches!(point, Point::Removed)).await;
}
