//! The master itself ends a query that takes too long, so that it does not work on for nobody.

use std::time::Duration;

use nearcopy::*;

use crate::harness::{Kind, Master};

on_masters!([postgres, postgres18, mariadb, mysql57, mysql84]: a_slow_query_is_ended_by_the_master);

async fn a_slow_query_is_ended_by_the_master(kind: Kind) {
    let master =
        Master::new(kind, "CREATE TABLE t (id integer PRIMARY KEY); INSERT INTO t VALUES (1), (2)");
    let mut options = SqlOptions::new(&master.url);
    options.timeout = Duration::from_secs(3);
    let sql = Sql::open(options).await.unwrap();

    let slow = master.pick("", "SELECT pg_sleep(60) FROM t", "SELECT id FROM t WHERE sleep(60)");
    let error = sql.execute(slow).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Busy, "{error}");
}
