//! A statement that changes no row of a table has it neither copied again nor resynced.

use super::Watched;
use crate::harness::{Kind, Master};

on_masters!([mariadb, mysql57, mysql84]: harmless_statements_copy_nothing, an_index_that_is_the_key_is_not_harmless_to_drop);
on_masters!([postgres, postgres18]: a_new_empty_partition_copies_nothing, a_partition_that_brings_rows_is_copied);

async fn assert_harmless(watched: &Watched, steps: &[&str]) {
    for step in steps {
        let rescans = watched.count_rescans();
        watched.survives(step, &["t"]).await;
        assert_eq!(rescans.await, 0, "{step}");
    }
}

async fn harmless_statements_copy_nothing(kind: Kind) {
    let schema = "CREATE TABLE t (id integer PRIMARY KEY, n integer); INSERT INTO t VALUES (1, 1);
        CREATE TABLE other (id integer)";
    let watched = Watched::new(Master::private(kind, schema), &["t"]).await;
    let steps = [
        "ALTER TABLE t ADD INDEX a (n), ADD CONSTRAINT b UNIQUE (n, id), ALGORITHM = INPLACE; UPDATE t SET n = 2",
        "ALTER TABLE t RENAME INDEX a TO c; ALTER TABLE t DROP INDEX c; DROP INDEX b ON t; UPDATE t SET n = 3",
        "ALTER TABLE t ALTER n SET DEFAULT 5, COMMENT 'x' ENGINE = InnoDB; INSERT INTO t (id) VALUES (2)",
        "ALTER TABLE other ADD t integer, ADD FOREIGN KEY (t) REFERENCES t (id); CREATE VIEW v AS SELECT n FROM t",
        "XA START 'a'; UPDATE t SET n = 4; XA END 'a'; XA PREPARE 'a'; XA COMMIT 'a'",
    ];
    assert_harmless(&watched, &steps).await;
}

async fn an_index_that_is_the_key_is_not_harmless_to_drop(kind: Kind) {
    let schema = "CREATE TABLE t (id integer NOT NULL, n integer, UNIQUE k (id)); INSERT INTO t VALUES (1, 1)";
    let watched = Watched::new(Master::private(kind, schema), &["t"]).await;
    let twins =
        "ALTER TABLE t DROP INDEX k; INSERT INTO t VALUES (1, 2); DELETE FROM t WHERE n = 2;
        ALTER TABLE t ADD UNIQUE k (id)";
    let watched = watched.restart(|master| _ = master.sql(twins)).await;
    watched.assert_right_once_current(&["t"]).await;
}

const PARTITIONED: &str =
    "CREATE TABLE t (id integer PRIMARY KEY, n integer DEFAULT 0) PARTITION BY RANGE (id);
    CREATE TABLE first PARTITION OF t FOR VALUES FROM (0) TO (10); INSERT INTO t VALUES (1)";

async fn a_new_empty_partition_copies_nothing(kind: Kind) {
    let watched = Watched::new(Master::new(kind, PARTITIONED), &["t"]).await;
    let steps = [
        "BEGIN; CREATE TABLE a PARTITION OF t FOR VALUES FROM (10) TO (20); COMMIT; INSERT INTO t VALUES (11)",
        "CREATE TABLE b (LIKE t INCLUDING ALL); ALTER TABLE t ATTACH PARTITION b FOR VALUES FROM (20) TO (30)",
        "BEGIN; CREATE TABLE c PARTITION OF t FOR VALUES FROM (30) TO (40) PARTITION BY LIST (id);
            CREATE TABLE d PARTITION OF c DEFAULT; COMMIT; INSERT INTO t VALUES (21), (31)",
        "CREATE INDEX ON t (n); COMMENT ON TABLE t IS 'x'; ALTER TABLE t ALTER n SET DEFAULT 1, ADD CHECK (n < 9); ANALYZE t",
    ];
    assert_harmless(&watched, &steps).await;

    // The copy knows of them, so it is noticed if one goes while nothing runs.
    let watched = watched.restart(|master| _ = master.sql("DROP TABLE a")).await;
    watched.assert_right_once_current(&["t"]).await;
}

async fn a_partition_that_brings_rows_is_copied(kind: Kind) {
    let watched = Watched::new(Master::new(kind, PARTITIONED), &["t"]).await;
    for step in [
        "CREATE TABLE a (LIKE t); INSERT INTO a VALUES (11); ALTER TABLE t ATTACH PARTITION a FOR VALUES FROM (10) TO (20)",
        "CREATE TABLE b (LIKE t) PARTITION BY LIST (id); CREATE TABLE c PARTITION OF b DEFAULT; INSERT INTO b VALUES (21);
            ALTER TABLE t ATTACH PARTITION b FOR VALUES FROM (20) TO (30)",
        "CREATE UNLOGGED TABLE d PARTITION OF t FOR VALUES FROM (30) TO (40); INSERT INTO t VALUES (31); ALTER TABLE d SET LOGGED",
        "CREATE TABLE e PARTITION OF t FOR VALUES FROM (40) TO (50); INSERT INTO t VALUES (41); TRUNCATE e",
    ] {
        watched.survives(step, &["t"]).await;
    }
}
