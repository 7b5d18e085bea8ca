//! One's own transaction changes more of a table than can be listed, so the table is copied again.
//! The rows that were listed must not show before the rest.

use nearcopy::{Filter, Query, Write};

use super::rig::{Feed, Rig};
use super::states::States;
use crate::harness::{Kind, Master};

on_masters!([sqlite, postgres, mariadb]: a_delete_of_large_rows_is_whole, a_wide_cascade_is_whole);

async fn a_delete_of_large_rows_is_whole(kind: Kind) {
    let body = if kind.is_mysql() { "mediumtext" } else { "text" };
    let master =
        Master::new(kind, &format!("CREATE TABLE t (id integer PRIMARY KEY, body {body})"));
    let megabyte =
        if kind == Kind::Sqlite { "hex(zeroblob(500000))" } else { "repeat('0', 1000000)" };
    master.generate("t", &format!("i, {megabyte}"), 40);

    let rig = Rig::open(master, Feed::Off).await;
    let ends = Query::new("t").and(Filter::column("id").is_in([1, 40])).select(["id"]);
    let states = States::watch(&rig, [ends]).await;

    let (deleted, commit) = Query::new("t").delete_all(&*rig.stack).await.unwrap();
    assert_eq!((deleted, commit.visible), (40, true));
    assert_eq!(states.seen().await, ["1, 40", ""]);
}

async fn a_wide_cascade_is_whole(kind: Kind) {
    let schema = "CREATE TABLE t (id integer PRIMARY KEY, parent integer,
        FOREIGN KEY (parent) REFERENCES t (id) ON DELETE CASCADE);
        CREATE INDEX by_parent ON t (parent)";
    let master = Master::new(kind, schema);
    master.generate("t", "i, CASE WHEN i > 1 THEN 1 END", 21_000);

    let rig = Rig::open(master, Feed::Off).await;
    let ends = Query::new("t").and(Filter::column("id").is_in([1, 21_000])).select(["id"]);
    let states = States::watch(&rig, [ends]).await;

    let (_, commit) = rig.stack.write_all(&[Write::delete("t", 1)]).await.unwrap();
    assert!(commit.visible);
    assert_eq!(states.seen().await, ["1, 21000", ""]);
}
