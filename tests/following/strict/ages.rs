//! A copy that is known to be outdated keeps the age of its last good moment.

use std::time::{Duration, SystemTime};

use nearcopy::backend::{Expr, PageLimit, SourceCapability};
use nearcopy::capability::FreshnessCapability;
use nearcopy::{ErrorKind, Reader, RepositoryExt, Sql, SqlOptions};

use super::{Watched, await_followed, following_as_app};
use crate::harness::{Kind, Master, Point, Stack, Tap, eventually, follow};
use crate::replication::ONE_ROW;

on_masters!([postgres, postgres18, mariadb, mysql57, mysql84]: a_redefined_table_keeps_its_age_while_it_is_copied_again);
on_masters!([sqlite, postgres, postgres18, mariadb, mysql57, mysql84]: another_databases_rows_are_as_old_as_can_be);
on_masters!([postgres, postgres18]: a_role_that_loses_bypassrls_gets_no_hidden_row, a_narrowed_publication_leaves_all_out,
    a_commit_counts_before_it_is_durable, a_locked_table_stops_no_age,
    so_does_one_whose_group_stops_inheriting, rows_that_are_hidden_for_a_moment_fail_a_read);

async fn a_redefined_table_keeps_its_age_while_it_is_copied_again(kind: Kind) {
    let master =
        Master::new(kind, &format!("{ONE_ROW} CREATE TABLE other (id integer PRIMARY KEY)"));
    let tap = Tap::default();
    let stack = Stack::tapped(&master, &tap, |sql, _| sql.follow = Some(follow(&master))).await;
    await_followed(&stack, "t").await;
    await_followed(&stack, "other").await;

    // The table is busy with an index when it is redefined, and its new copy is held up after that.
    let altering = tap.hold(|point| matches!(point, Point::Altering | Point::Scanned(_)));
    master.sql("CREATE INDEX by_n ON t (n)");
    altering.reached().await;
    master.sql(master.pick(
        "",
        "ALTER TABLE t ALTER n TYPE integer USING n * 100",
        "ALTER TABLE t MODIFY n char(3)",
    ));
    let changed = Some(SystemTime::now());

    let other_is_current = async || stack.table_status("other").current_as_of > changed;
    eventually("the feed's time moves on", other_is_current).await;
    let status = stack.table_status("t");
    assert!(status.current_as_of < changed && !status.followed, "{status:?}");
    assert!(status.reason.is_some());

    altering.open();
    Watched { stack, master }.assert_right_once_current(&["t"]).await;
}

async fn another_databases_rows_are_as_old_as_can_be(kind: Kind) {
    let [staging, production] = [(); 2].map(|()| Master::new(kind, ONE_ROW));
    production.sql("UPDATE t SET n = 8");
    Stack::new(&staging).await.close().await;

    let tap = Tap::default();
    let flipping = tap.hold(|point| matches!(point, Point::Flipping));
    let stack = Stack::tapped(&staging, &tap, |sql, _| sql.url.clone_from(&production.url));
    let (stack, ()) = tokio::join!(stack, flipping.reached());

    let freshness = stack.require::<dyn FreshnessCapability>().unwrap();
    assert_eq!(stack.row("t", 1).await["n"], 7);
    assert!(freshness.age("t") > Some(Duration::from_secs(365 * 86_400)));
    assert!(stack.table_status("t").reason.unwrap().contains("another database"));

    flipping.open();
    eventually("it is copied", async || freshness.age("t") < Some(Duration::from_secs(3600))).await;
    assert_eq!(stack.row("t", 1).await["n"], 8);
}

async fn a_role_that_loses_bypassrls_gets_no_hidden_row(kind: Kind) {
    let master = Master::private(
        kind,
        "CREATE TABLE t (id integer PRIMARY KEY); INSERT INTO t VALUES (1), (11);
        CREATE ROLE app LOGIN REPLICATION BYPASSRLS PASSWORD 'x'; GRANT SELECT ON t TO app;
        ALTER TABLE t ENABLE ROW LEVEL SECURITY; CREATE POLICY low ON t USING (id < 10);
        CREATE PUBLICATION nearcopy FOR TABLE t",
    );
    let stack = following_as_app(&master).await;
    await_followed(&stack, "t").await;
    let watched = Watched { stack, master };

    watched.master.sql("ALTER ROLE app NOBYPASSRLS");
    watched.assert_left_out("t", "row-level security").await;
    eventually("the hidden row goes", async || watched.stack.row("t", 11).await.is_null()).await;
}

async fn so_does_one_whose_group_stops_inheriting(kind: Kind) {
    let master = Master::private(
        kind,
        "CREATE ROLE owner; CREATE ROLE staff IN ROLE owner; CREATE ROLE app LOGIN REPLICATION PASSWORD 'x' IN ROLE staff;
        CREATE TABLE t (id integer PRIMARY KEY); GRANT SELECT ON t TO app;
        ALTER TABLE t OWNER TO owner, ENABLE ROW LEVEL SECURITY; CREATE PUBLICATION nearcopy FOR TABLE t",
    );
    let stack = following_as_app(&master).await;
    await_followed(&stack, "t").await;

    // From version 16 on, inheriting is a matter of the grant.
    let revoke = if kind == Kind::Postgres18 {
        "GRANT owner TO staff WITH INHERIT FALSE"
    } else {
        "ALTER ROLE staff NOINHERIT"
    };
    master.sql(revoke);
    Watched { stack, master }.assert_left_out("t", "row-level security").await;
}

async fn rows_that_are_hidden_for_a_moment_fail_a_read(kind: Kind) {
    let role = "CREATE ROLE app LOGIN PASSWORD 'x'; GRANT SELECT ON t TO app";
    let master = Master::private(kind, &format!("{ONE_ROW} {role}"));
    let sql = Sql::open(SqlOptions::new(master.url.replace("postgres@", "app:x@"))).await.unwrap();
    let source = sql.require::<dyn SourceCapability>().unwrap();
    let table = sql.table("t").unwrap();

    master.sql("ALTER TABLE t ENABLE ROW LEVEL SECURITY");
    let page =
        source.scan(&table, &Expr::Const(true), None, PageLimit { rows: 9, bytes: 999 }).await;
    let by_key = source.read(&[(table, vec![1.into()])], 999).await;
    assert_eq!(
        [page.unwrap_err().kind(), by_key.unwrap_err().kind()],
        [ErrorKind::SchemaChanged; 2]
    );
}

async fn a_narrowed_publication_leaves_all_out(kind: Kind) {
    let master = Master::new(kind, &format!("{ONE_ROW} CREATE PUBLICATION nearcopy FOR TABLE t"));
    let watched = Watched::new(master, &["t"]).await;

    watched.master.sql("ALTER PUBLICATION nearcopy SET (publish = 'insert'); UPDATE t SET n = 8");
    watched.judge("t", SystemTime::now()).await;
    watched.assert_left_out("t", "publi").await;
    eventually("it is resynced", async || watched.stack.row("t", 1).await["n"] == 8).await;

    let widen = "ALTER PUBLICATION nearcopy SET (publish = 'insert, update, delete, truncate')";
    watched.master.sql(widen);
    await_followed(&watched.stack, "t").await;
    watched.survives("UPDATE t SET n = 9", &["t"]).await;
}

async fn a_commit_counts_before_it_is_durable(kind: Kind) {
    let master = Master::private_with(kind, &["--wal_writer_delay=10000"], ONE_ROW);
    let watched = Watched::new(master, &["t"]).await;
    for _ in 0..3 {
        watched.survives("SET synchronous_commit = off; UPDATE t SET n = n + 1", &["t"]).await;
    }
}

async fn a_locked_table_stops_no_age(kind: Kind) {
    let schema = format!(
        "{ONE_ROW} CREATE TABLE p (id integer PRIMARY KEY) PARTITION BY RANGE (id); CREATE TABLE part PARTITION OF p DEFAULT"
    );
    let watched = Watched::new(Master::private(kind, &schema), &["t", "p"]).await;
    watched.master.sql("BEGIN; LOCK TABLE p; PREPARE TRANSACTION 'migration'");
    watched
        .survives("CREATE VIEW something_to_review AS SELECT 1; UPDATE t SET n = 8", &["t"])
        .await;
}
