//! PostgreSQL tables that leave the feed's sight, if only within one transaction.

use std::time::SystemTime;

use nearcopy::Write;

use super::{Watched, await_followed};
use crate::harness::{Kind, Master, eventually};

on_masters!([postgres, postgres18]:
    a_table_that_is_out_for_a_moment_is_copied_again, a_partition_that_is_out_for_a_moment_is_too,
    a_table_that_leaves_a_published_schema_is_too, a_break_while_stopped_is_noticed,
    a_writer_from_the_break_is_waited_for, a_publication_that_is_made_again_is_followed,
    a_row_filter_or_column_list_leaves_the_table_out, an_identity_that_only_includes_the_key_leaves_it_out, routine_upkeep_copies_nothing_again,
    a_write_that_the_feed_passes_over_is_read_back, a_renamed_schema_misleads_nobody, a_passing_partition_leaves_nothing,
    the_feed_moves_to_another_publication, a_value_that_cannot_be_sent_is_got_past);

const TABLE: &str = "
    CREATE TABLE t (id integer PRIMARY KEY, a integer, b integer, code integer NOT NULL);
    CREATE UNIQUE INDEX by_code ON t (code); INSERT INTO t VALUES (1, 1, 100, 1);";
const PUBLICATION: &str =
    "CREATE PUBLICATION nearcopy FOR TABLE t WITH (publish_via_partition_root = true);";
const DROP: &str = "ALTER PUBLICATION nearcopy DROP TABLE t";
const ADD: &str = "ALTER PUBLICATION nearcopy ADD TABLE t";
const BUMP: &str = "UPDATE t SET a = a + 1";

async fn published(kind: Kind) -> Watched {
    Watched::new(Master::new(kind, &format!("{TABLE} {PUBLICATION}")), &["t"]).await
}

async fn a_table_that_is_out_for_a_moment_is_copied_again(kind: Kind) {
    let watched = published(kind).await;
    let swap =
        "ALTER TABLE t RENAME a TO x; ALTER TABLE t RENAME b TO a; ALTER TABLE t RENAME x TO b";
    for (leave, change, come_back) in [
        // It comes first, so that the feed has not seen the table under its own name.
        (
            "ALTER SCHEMA public RENAME TO away",
            "UPDATE away.t SET a = 0",
            "ALTER SCHEMA away RENAME TO public",
        ),
        (DROP, BUMP, ADD),
        (
            "ALTER PUBLICATION nearcopy SET (publish = 'insert')",
            BUMP,
            "ALTER PUBLICATION nearcopy SET (publish = 'insert, update, delete, truncate')",
        ),
        (
            "ALTER PUBLICATION nearcopy SET TABLE t WHERE (id < 0)",
            BUMP,
            "ALTER PUBLICATION nearcopy SET TABLE t",
        ),
        ("ALTER TABLE t RENAME TO u", "UPDATE u SET a = a + 1", "ALTER TABLE u RENAME TO t"),
        (swap, BUMP, swap),
        (
            "ALTER TABLE t REPLICA IDENTITY USING INDEX by_code",
            "UPDATE t SET id = id + 1",
            "ALTER TABLE t REPLICA IDENTITY DEFAULT",
        ),
        (
            "ALTER TABLE t DROP CONSTRAINT t_pkey, REPLICA IDENTITY FULL",
            "INSERT INTO t SELECT id, 0, 0, 2 FROM t; DELETE FROM t WHERE code = 2",
            "ALTER TABLE t ADD PRIMARY KEY (id), REPLICA IDENTITY DEFAULT",
        ),
    ] {
        watched.survives(&format!("BEGIN; {leave}; {change}; {come_back}; COMMIT"), &["t"]).await;
    }
}

async fn a_partition_that_is_out_for_a_moment_is_too(kind: Kind) {
    let schema = format!(
        "CREATE TABLE t (id integer PRIMARY KEY, a integer NOT NULL) PARTITION BY RANGE (id);
        CREATE TABLE low PARTITION OF t FOR VALUES FROM (0) TO (10); CREATE UNIQUE INDEX by_a ON low (a);
        INSERT INTO t VALUES (1, 1); {PUBLICATION}"
    );
    let watched = Watched::new(Master::new(kind, &schema), &["t"]).await;
    let via_root = "ALTER PUBLICATION nearcopy SET (publish_via_partition_root";
    for statements in [
        "ALTER TABLE t DETACH PARTITION low; UPDATE low SET a = 2;
            ALTER TABLE t ATTACH PARTITION low FOR VALUES FROM (0) TO (10)",
        "ALTER TABLE low REPLICA IDENTITY USING INDEX by_a; UPDATE t SET id = 2;
            ALTER TABLE low REPLICA IDENTITY DEFAULT",
        &format!("{via_root} = false); {BUMP}; {via_root} = true)"),
        "TRUNCATE low",
    ] {
        watched.survives(statements, &["t"]).await;
    }
}

async fn a_table_that_leaves_a_published_schema_is_too(kind: Kind) {
    let schema = format!(
        "{TABLE} CREATE SCHEMA away; CREATE PUBLICATION nearcopy FOR TABLES IN SCHEMA public"
    );
    let watched = Watched::new(Master::new(kind, &schema), &["t"]).await;
    for statements in [
        "ALTER TABLE t SET SCHEMA away; UPDATE away.t SET a = 5; ALTER TABLE away.t SET SCHEMA public",
        "ALTER PUBLICATION nearcopy DROP TABLES IN SCHEMA public; UPDATE t SET a = 6;
            ALTER PUBLICATION nearcopy ADD TABLES IN SCHEMA public",
        "ALTER TABLE t SET UNLOGGED; UPDATE t SET a = 7; ALTER TABLE t SET LOGGED",
    ] {
        watched.survives(statements, &["t"]).await;
    }
}

async fn a_break_while_stopped_is_noticed(kind: Kind) {
    let watched = published(kind).await;
    let watched = watched.restart(|master| _ = master.sql(&format!("{DROP}; {BUMP}; {ADD}"))).await;
    watched.assert_right_once_current(&["t"]).await;
}

async fn a_writer_from_the_break_is_waited_for(kind: Kind) {
    // While a transaction is prepared, no other test could make a slot on the server.
    let master = Master::private(kind, &format!("{TABLE} {PUBLICATION}"));
    let Watched { stack, master } = Watched::new(master, &["t"]).await;
    stack.close().await;
    master.sql(DROP);
    master.sql(&format!("BEGIN; {BUMP}; PREPARE TRANSACTION '{}'", master.name));
    master.sql(ADD);

    let watched = Watched { stack: crate::harness::Stack::following(&master).await, master };
    eventually("it waits", async || watched.is_left_out("t", "still open")).await;
    watched.master.sql(&format!("COMMIT PREPARED '{}'", watched.master.name));
    await_followed(&watched.stack, "t").await;
    watched.assert_right_once_current(&["t"]).await;
}

async fn a_publication_that_is_made_again_is_followed(kind: Kind) {
    let watched = published(kind).await;
    watched.master.sql(&format!("DROP PUBLICATION nearcopy; {BUMP}; {PUBLICATION}"));
    watched.assert_right_once_current(&["t"]).await;
    watched.survives(BUMP, &["t"]).await;
}

async fn a_row_filter_or_column_list_leaves_the_table_out(kind: Kind) {
    let watched = published(kind).await;
    for narrowing in ["WHERE (id < 0)", "(id, b)"] {
        watched.master.sql(&format!("ALTER PUBLICATION nearcopy SET TABLE t {narrowing}; {BUMP}"));
        watched.judge("t", SystemTime::now()).await;
        watched.assert_left_out("t", "some of its rows or columns").await;

        watched.master.sql("ALTER PUBLICATION nearcopy SET TABLE t");
        await_followed(&watched.stack, "t").await;
        watched.assert_right_once_current(&["t"]).await;
    }
}

async fn an_identity_that_only_includes_the_key_leaves_it_out(kind: Kind) {
    let watched = published(kind).await;
    watched.master.sql(
        "CREATE UNIQUE INDEX wide ON t (code) INCLUDE (id);
        ALTER TABLE t REPLICA IDENTITY USING INDEX wide; UPDATE t SET id = 2",
    );
    watched.judge("t", SystemTime::now()).await;
    watched.assert_left_out("t", "no replica identity that holds its key").await;
}

async fn routine_upkeep_copies_nothing_again(kind: Kind) {
    let watched = published(kind).await;
    let rescans = watched.count_rescans();
    watched.master.sql("VACUUM (FREEZE, ANALYZE)");
    let upkeep = "GRANT SELECT ON t TO PUBLIC; GRANT CREATE ON SCHEMA public TO PUBLIC; CREATE INDEX ON t (a);
        ALTER TABLE t ALTER a SET DEFAULT 0, SET (fillfactor = 80); COMMENT ON TABLE t IS 'x';
        SELECT pg_logical_emit_message(true, 'app', 'x'), pg_logical_emit_message(false, 'app', 'y')";
    watched.survives(&format!("{upkeep}; {BUMP}"), &["t"]).await;
    watched.stack.write(&Write::delete("t", 1)).await.unwrap();
    assert_eq!(rescans.await, 0);
}

async fn a_write_that_the_feed_passes_over_is_read_back(kind: Kind) {
    let Watched { stack, master } = published(kind).await;
    master.sql("ALTER PUBLICATION nearcopy SET (publish = 'insert')");
    let (_, commit) = stack.write_all(&[Write::delete("t", 1)]).await.unwrap();
    assert!(commit.visible, "the write is said not to have reached the copy");
    assert!(stack.row("t", 1).await.is_null(), "the copy still has the row");
}

async fn a_renamed_schema_misleads_nobody(kind: Kind) {
    let schema = format!("{TABLE} CREATE SCHEMA blue; CREATE TABLE blue.t (LIKE t INCLUDING ALL)");
    let watched = Watched::new(Master::new(kind, &schema), &["t", "blue.t"]).await;
    let swap = "ALTER SCHEMA public RENAME TO x; ALTER SCHEMA blue RENAME TO public; ALTER SCHEMA x RENAME TO blue";
    for statements in [
        &format!("INSERT INTO blue.t VALUES (2, 2, 2, 2); {BUMP}"),
        swap,
        "INSERT INTO t VALUES (3, 3, 3, 3)",
        &format!("{swap}; INSERT INTO t VALUES (4, 4, 4, 4); {swap}"),
    ] {
        watched.survives(statements, &["t", "blue.t"]).await;
    }
}

async fn a_passing_partition_leaves_nothing(kind: Kind) {
    let schema = "CREATE TABLE p (id integer PRIMARY KEY) PARTITION BY RANGE (id);
        CREATE TABLE t (id integer PRIMARY KEY); INSERT INTO t VALUES (1)";
    let watched = Watched::new(Master::new(kind, schema), &["p", "t"]).await;
    for statements in [
        "CREATE TABLE low PARTITION OF p DEFAULT; INSERT INTO p VALUES (2); DROP TABLE low",
        "ALTER TABLE p ATTACH PARTITION t DEFAULT; UPDATE t SET id = 3; ALTER TABLE p DETACH PARTITION t",
    ] {
        watched.survives(statements, &["p", "t"]).await;
    }
}

async fn the_feed_moves_to_another_publication(kind: Kind) {
    let watched = published(kind).await;
    let own = crate::harness::follow(&watched.master).slot;
    for change in ["DROP PUBLICATION nearcopy", &format!("DROP PUBLICATION {own}; {PUBLICATION}")] {
        watched.master.sql(change);
        watched.judge("t", SystemTime::now()).await;
        await_followed(&watched.stack, "t").await;
        watched.survives(BUMP, &["t"]).await;
    }
}

async fn a_value_that_cannot_be_sent_is_got_past(kind: Kind) {
    let master = Master::new(kind, "CREATE TABLE t (id integer PRIMARY KEY, v text)");
    // So the server takes any byte, and checks it only on the way out.
    master.sql("UPDATE pg_database SET encoding = pg_char_to_encoding('SQL_ASCII') WHERE datname = current_database()");
    let watched = Watched::new(master, &["t"]).await;
    watched
        .survives("INSERT INTO t VALUES (1, chr(129)), (2, ''); DELETE FROM t WHERE id = 1", &["t"])
        .await;
    watched.survives("INSERT INTO t VALUES (3, '')", &["t"]).await;
}
