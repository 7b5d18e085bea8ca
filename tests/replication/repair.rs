use nearcopy::*;
use serde_json::json;

use crate::harness::{Kind, Master, Stack, json};

on_masters!([sqlite, postgres, mariadb]: each_conflict_repairs_the_replica_first, the_masters_triggers_and_generated_columns_come_back);

async fn each_conflict_repairs_the_replica_first(kind: Kind) {
    let master = Master::new(
        kind,
        "CREATE TABLE t (id integer PRIMARY KEY, code WORDS UNIQUE, version integer NOT NULL DEFAULT 1)",
    );
    master.generate("t (id)", "i", 3);
    let stack =
        Stack::with(&master, |sql, _| sql.selection.version_column = Some("version".into())).await;
    let etag = stack.get("t", &2.into()).await.unwrap().unwrap().etag();
    master.sql("UPDATE t SET version = 5; DELETE FROM t WHERE id = 3; INSERT INTO t (id, code) VALUES (4, NULL), (5, 'taken'), (6, NULL)");
    assert_eq!(stack.row("t", 1).await["version"], 1, "reads come from the replica alone");
    for (write, expected, id, version) in [
        (Write::update("t", 1).set("version", 1), ErrorKind::VersionConflict, 1, json!(5)),
        (Write::delete("t", 2).if_match(etag), ErrorKind::PreconditionFailed, 2, json!(5)),
        (Write::update("t", 3).set("version", 1), ErrorKind::NotFound, 3, json!(null)),
        (Write::insert("t").set("id", 4), ErrorKind::DuplicateKey, 4, json!(1)),
        (
            Write::insert("t").set("id", 9).set("code", "taken"),
            ErrorKind::DuplicateKey,
            5,
            json!(1),
        ),
    ] {
        let error = stack.write(&write).await.unwrap_err();
        assert_eq!(
            (error.kind(), &stack.row("t", id).await["version"]),
            (expected, &version),
            "{write:?}"
        );
        assert_eq!(error.current().map(json).unwrap_or_default(), stack.row("t", id).await);
    }
    stack
        .write(&Write::update("t", 6).set("code", "only on the master").set("version", 1))
        .await
        .unwrap();
    assert_eq!(stack.row("t", 6).await["version"], 2);
    assert_eq!(stack.repairs().await, [0; 3]);
}

async fn the_masters_triggers_and_generated_columns_come_back(kind: Kind) {
    let master = Master::new(
        kind,
        "CREATE TABLE t (id AUTO, n integer DEFAULT 4, twice integer GENERATED ALWAYS AS (n * 2) STORED, version integer DEFAULT 10)",
    );
    master.sql(master.pick(
        "CREATE TRIGGER bump AFTER UPDATE OF n ON t BEGIN UPDATE t SET version = version + 10 WHERE id = NEW.id; END",
        "CREATE FUNCTION bump() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN UPDATE t SET version = version + 10 WHERE id = NEW.id; RETURN NULL; END';
         CREATE TRIGGER bump AFTER UPDATE OF n ON t FOR EACH ROW EXECUTE FUNCTION bump()",
        "CREATE TRIGGER bump BEFORE UPDATE ON t FOR EACH ROW SET NEW.version = OLD.version + 10",
    ));
    let stack = Stack::with(&master, |sql, _| {
        (sql.selection.version_column, sql.selection.versioning) =
            (Some("version".into()), Versioning::Master)
    })
    .await;
    let inserted = stack.write(&Write::insert("t")).await.unwrap().new.unwrap();
    assert_eq!(json(&inserted), json!({ "id": 1, "n": 4, "twice": 8, "version": 10 }));
    let updated = stack
        .write(&Write::update("t", 1).set("n", 5).set("twice", 8).set("version", 10))
        .await
        .unwrap()
        .new
        .unwrap();
    assert_eq!(json(&updated), json!({ "id": 1, "n": 5, "twice": 10, "version": 20 }));
    assert_eq!(stack.row("t", 1).await, json(&updated));
    assert_eq!(
        stack
            .write(&Write::update("t", 1).set("twice", 3).set("version", 20))
            .await
            .unwrap_err()
            .kind(),
        ErrorKind::Invalid
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_row_that_sqlite_replaces_leaves_the_replica() {
    let master = Master::new(
        Kind::Sqlite,
        "CREATE TABLE t (id integer PRIMARY KEY, code text UNIQUE ON CONFLICT REPLACE); INSERT INTO t VALUES (1, 'a')",
    );
    let stack = Stack::new(&master).await;
    stack.write(&Write::insert("t").set("id", 2).set("code", "a")).await.unwrap();
    assert!(stack.row("t", 1).await.is_null());
    master.sql("INSERT OR REPLACE INTO t VALUES (3, 'a')");
    assert_eq!(stack.repairs().await, [1, 0, 1]);
}
