//! The application's migrations do not notice nearcopy, or `check` says that they will.

use std::time::Duration;

use nearcopy::backend::SourceCapability;
use nearcopy::capability::{CheckCapability, Severity};
use nearcopy::{Reader, RepositoryExt, Sql, SqlOptions};
use sqlx::{Connection, Executor, PgConnection};

use super::{ONE_ROW, objections, open};
use crate::harness::{Kind, Master, eventually, follow};

on_masters!([postgres, postgres18]:
    a_read_of_two_tables_gives_way_to_a_migration,
    the_catalog_is_read_beside_any_lock,
    check_warns_of_migrations_and_mends_a_publication_of_all_tables,
);

async fn migration(master: &Master, first_step: &'static str) -> PgConnection {
    let mut connection = PgConnection::connect(&master.url).await.unwrap();
    connection.execute(first_step).await.unwrap();
    connection
}

async fn a_read_of_two_tables_gives_way_to_a_migration(kind: Kind) {
    let master = Master::new(kind, &format!("{ONE_ROW} {}", ONE_ROW.replace(" t ", " u ")));
    let sql = open(&master.url).await.unwrap();
    let keys = ["t", "u"].map(|name| (sql.table(name).unwrap(), vec![1.into()]));
    let source = sql.require::<dyn SourceCapability>().unwrap();
    let mut migration = migration(&master, "BEGIN; LOCK u").await;

    // Whoever waits is checked for a deadlock only once, so it must be the migration's turn to be.
    let is_long_under_way = "SELECT count(*) FROM pg_locks JOIN pg_stat_activity USING (pid)
        WHERE NOT granted AND datname = current_database() AND now() - backend_start > '1.5 s'";
    let migrate = async {
        eventually("the read waits", async || master.sql(is_long_under_way) == "1").await;
        migration.execute("LOCK t; UPDATE t SET n = 2; UPDATE u SET n = 2; COMMIT").await
    };

    let (rows, migrated) = tokio::join!(source.read(&keys, usize::MAX), migrate);
    migrated.unwrap();
    let values =
        Vec::from_iter(rows.unwrap().unwrap().iter().map(|row| row.get("n").unwrap().clone()));
    assert!(values.len() == 2 && values[0] == values[1], "{values:?}");
}

async fn the_catalog_is_read_beside_any_lock(kind: Kind) {
    let master = Master::new(
        kind,
        "CREATE TABLE t (id integer PRIMARY KEY) PARTITION BY RANGE (id); CREATE TABLE born PARTITION OF t DEFAULT;
         CREATE TABLE attached (LIKE t); ALTER TABLE t ATTACH PARTITION attached FOR VALUES FROM (0) TO (9)",
    );
    let _migration = migration(&master, "BEGIN; LOCK t").await;

    let mut options = SqlOptions::new(&master.url);
    options.timeout = Duration::from_secs(20);
    Sql::open(options).await.unwrap().table("t").unwrap();
}

async fn check_warns_of_migrations_and_mends_a_publication_of_all_tables(kind: Kind) {
    let master = Master::new(
        kind,
        "CREATE TABLE t (id integer PRIMARY KEY) PARTITION BY RANGE (id); CREATE TABLE p PARTITION OF t DEFAULT;
         CREATE PUBLICATION nearcopy FOR ALL TABLES",
    );
    let options = SqlOptions::new(&master.url).follow(follow(&master));
    assert!(objections(options.clone()).await.contains("SET UNLOGGED"));

    let findings = Sql::new(options.clone()).unwrap().check().await;
    let error = findings.iter().find(|finding| finding.severity == Severity::Error).unwrap();
    master.sql(error.fix.as_ref().unwrap());
    assert!(!objections(options).await.contains("Error"));
}
