//! The feed loses part of its log while a new copy is being put in place. That copy has missed the
//! part too, although it did not count as followed yet.

use nearcopy::Query;

use super::rig::{Feed, Rig};
use crate::harness::{Jump, Kind, Master, Point, eventually};

on_masters!([postgres, mariadb]: the_new_copy_is_made_again);

async fn the_new_copy_is_made_again(kind: Kind) {
    let master = Master::new(kind, "CREATE TABLE t (id integer PRIMARY KEY)");
    let rig = Rig::open(master, Feed::Awaited).await;
    let flip = rig.tap.hold(|point| matches!(point, Point::Flipping));
    rig.master.sql("CREATE TABLE late (id integer PRIMARY KEY)");
    flip.reached().await;

    rig.cut_feed().await;
    rig.master.sql("INSERT INTO late VALUES (1)");
    rig.valve.jump(Jump::Ahead);
    rig.valve.release();
    eventually("the feed opens past the insert", async || rig.valve.has_jumped()).await;
    flip.open();

    let has_row = async || rig.stack.count(&Query::new("late")).await.is_ok_and(|rows| rows == 1);
    eventually("the lost row arrives", has_row).await;
}
