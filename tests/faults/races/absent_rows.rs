//! An answer of the master also tells which rows are not there. No later read may bring those back.

use nearcopy::{Query, Write};

use super::rig::{Feed, Rig};
use crate::harness::{Kind, Master};

on_masters!([sqlite, postgres, mariadb]: newer_rows_before_the_limit_hide_none);

async fn newer_rows_before_the_limit_hide_none(kind: Kind) {
    let master = Master::new(kind, "CREATE TABLE t (id integer PRIMARY KEY)");
    master.generate("t", "i + 10", 30);
    let rig = Rig::open(master, Feed::Off).await;
    rig.master.sql("DELETE FROM t WHERE id < 30 OR id = 40");

    let snapshot = rig.freshness().read_master().await.unwrap();
    assert!(snapshot.get("t", &30.into()).await.unwrap().is_some());
    for id in [1, 2] {
        rig.stack.write(&Write::insert("t").set("id", id)).await.unwrap();
    }
    let first = Query::new("t").limit(2).all(&*snapshot).await.unwrap();
    assert_eq!(Vec::from_iter(first.iter().map(|row| row.key())), [30.into(), 31.into()]);

    // Row 40 is past the answer, which gave no reason to look at it.
    let copy = Query::new("t").all(&rig.local).await.unwrap();
    let ids = Vec::from_iter(copy.iter().map(|row| row.key()[0].as_i64().unwrap()));
    assert_eq!(ids, Vec::from_iter([1, 2].into_iter().chain(30..=40)));
}
