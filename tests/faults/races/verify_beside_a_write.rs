//! A dry run finds a stale row that a write is about to replace. That is no drift to report, but the
//! copy was not current either.

use nearcopy::Write;
use nearcopy::capability::ResyncOptions;

use super::rig::{Feed, Rig};
use crate::harness::{Kind, Master, Point};

on_masters!([sqlite, postgres, mariadb]: the_age_does_not_move);

async fn the_age_does_not_move(kind: Kind) {
    let schema = "CREATE TABLE t (id integer PRIMARY KEY, n integer); INSERT INTO t VALUES (1, 0)";
    let rig = Rig::open(Master::new(kind, schema), Feed::Off).await;
    let filled_at = rig.stack.table_status("t").current_as_of;
    rig.master.sql("UPDATE t SET n = 1");

    let comparison = rig.tap.hold(|point| matches!(point, Point::Comparing));
    let commit = rig.tap.hold(|point| matches!(point, Point::Committed));
    let verify = async {
        let mut options = ResyncOptions::default();
        options.dry_run = true;
        rig.stack.resync(options).await;
        assert_eq!(rig.stack.table_status("t").current_as_of, filled_at);
        commit.open();
    };
    let write = async {
        comparison.reached().await;
        rig.stack.write(&Write::update("t", 1).set("n", 2)).await.unwrap();
    };
    let interleave = async {
        commit.reached().await;
        comparison.open();
    };
    tokio::join!(verify, write, interleave);
}
