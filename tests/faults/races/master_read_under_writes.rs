//! A read from the master must end while another program goes on writing.

use nearcopy::{Query, Reader};

use super::rig::{Feed, Rig};
use super::rival::{Rival, has_id};
use crate::harness::{Kind, Master};

on_masters!([sqlite, postgres, mariadb]: a_count_of_many_rows_ends, a_query_with_a_limit_ends);

const SCHEMA: &str = "CREATE TABLE t (id integer PRIMARY KEY, n integer)";

async fn a_count_of_many_rows_ends(kind: Kind) {
    // More keys than a read would keep in memory.
    const ROWS: usize = 200_100;
    let master = Master::new(kind, SCHEMA);
    master.generate("t", "i, 0", ROWS);
    let rig = Rig::open(master, Feed::Off).await;

    rig.master.sql("INSERT INTO t VALUES (0, 0)");
    let write = format!("UPDATE t SET n = n + 1 WHERE id = {ROWS}");
    let rival = Rival::start(&rig, has_id(ROWS as i64), vec![write; 8]);

    let snapshot = rig.freshness().read_master().await.unwrap();
    assert_eq!(snapshot.count(&Query::new("t")).await.unwrap(), ROWS as u64 + 1);
    assert!(!rival.is_tired(), "the count ended only when the writes did");
    assert_eq!(rig.local.count(&Query::new("t")).await.unwrap(), ROWS as u64 + 1);
}

async fn a_query_with_a_limit_ends(kind: Kind) {
    let master = Master::new(kind, &format!("{SCHEMA}; INSERT INTO t VALUES (1, 0), (2, -1)"));
    let rig = Rig::open(master, Feed::Off).await;

    // Row 2 comes first in the copy, and on the master at all times but that of the snapshot.
    rig.master.sql("UPDATE t SET n = 1 WHERE id = 2");
    let writes = (2..22).map(|n| format!("UPDATE t SET n = -{n} WHERE id = 2"));
    let rival = Rival::start(&rig, |_| true, writes);

    let snapshot = rig.freshness().read_master().await.unwrap();
    let lowest = Query::new("t").order_by(["n"]).limit(1).all(&*snapshot).await.unwrap();
    assert!(has_id(1)(&lowest));
    assert!(!rival.is_tired(), "the query ended only when the writes did");
    assert_ne!(rig.stack.row("t", 2).await["n"], -1, "the copy is older than the answer");
}
