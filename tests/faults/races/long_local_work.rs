//! The store takes long over one table. Work on the others must not wait for it.

use nearcopy::capability::{ResyncCapability, ResyncOptions};
use nearcopy::{RepositoryExt, Write};

use super::rig::{Feed, Rig};
use crate::harness::{Gate, Kind, Master, Point, eventually, within_patience};

on_masters!([sqlite, postgres, mariadb]:
    a_flip_holds_up_no_other_table, a_large_repair_holds_up_no_other_table);
// On MariaDB a new index has the table copied again, which ends in a flip.
on_masters!([sqlite, postgres]: an_index_build_holds_up_nothing);
on_masters!([postgres]: an_index_build_holds_up_nothing_with_a_feed);

async fn open(kind: Kind, feed: Feed) -> Rig {
    let schema = "
        CREATE TABLE big (id integer PRIMARY KEY, n integer);
        CREATE TABLE small (id integer PRIMARY KEY, n integer); INSERT INTO small VALUES (1, 0)";
    let master = Master::new(kind, schema);
    master.generate("big", "i, 0", 5000);
    Rig::open(master, feed).await
}

async fn write(rig: &Rig, table: &str) {
    let update = Write::update(table, 1).set("n", 7);
    within_patience("a write is acknowledged", rig.stack.write(&update)).await.unwrap();
    assert_eq!(rig.stack.row(table, 1).await["n"], 7);
}

async fn the_small_table_goes_on(rig: &Rig, gate: &Gate) {
    gate.reached().await;
    write(rig, "small").await;

    rig.master.sql("INSERT INTO small VALUES (2, 8)");
    let resync = rig.stack.resync(ResyncOptions::default().table("small"));
    within_patience("a resync ends", resync).await;
    assert_eq!(rig.stack.row("small", 2).await["n"], 8);
}

async fn build_an_index(kind: Kind, feed: Feed) {
    let rig = open(kind, feed).await;
    let gate = rig.tap.hold(|point| matches!(point, Point::Altering));
    rig.master.sql("CREATE INDEX by_n ON big (n)");

    the_small_table_goes_on(&rig, &gate).await;
    write(&rig, "big").await;

    rig.master.sql("CREATE TABLE late (id integer PRIMARY KEY); INSERT INTO late VALUES (1)");
    let has_row = async || matches!(rig.stack.get("late", &1.into()).await, Ok(Some(_)));
    eventually("a new table is copied", has_row).await;
}

async fn an_index_build_holds_up_nothing(kind: Kind) {
    build_an_index(kind, Feed::Off).await;
}

async fn an_index_build_holds_up_nothing_with_a_feed(kind: Kind) {
    build_an_index(kind, Feed::Awaited).await;
}

async fn a_flip_holds_up_no_other_table(kind: Kind) {
    let rig = open(kind, Feed::Off).await;
    let gate = rig.tap.hold(|point| matches!(point, Point::Flipping));
    rig.master.sql("ALTER TABLE big ADD COLUMN extra integer");

    the_small_table_goes_on(&rig, &gate).await;
}

async fn a_large_repair_holds_up_no_other_table(kind: Kind) {
    let rig = open(kind, Feed::Off).await;
    let gate = rig.tap.hold(|point| match point {
        Point::Applying(batch) => batch.changes.iter().any(|change| change.table().name == "big"),
        _ => false,
    });
    rig.master.sql("UPDATE big SET n = 1");
    let resyncs = rig.stack.require::<dyn ResyncCapability>().unwrap();
    resyncs.start(ResyncOptions::default().table("big")).unwrap();

    the_small_table_goes_on(&rig, &gate).await;
}
