//! Views and tables without a key, once the config names one.

use nearcopy::capability::{
    FreshnessCapability, ResyncCapability, ResyncOptions, ResyncState, TableState,
};
use nearcopy::*;
use serde_json::json;

use crate::harness::{Kind, Master, Sidecar, Stack, eventually, follow};

on_masters!([sqlite, postgres, mariadb, mysql84]: a_named_key_gives_a_read_only_copy);
on_masters!([sqlite, postgres, mariadb]: a_key_that_is_not_unique_fails_its_table);
on_masters!([postgres]: a_materialized_view_is_copied_once_it_has_rows);
on_masters!([mariadb, mysql57, mysql84]: a_view_may_be_keyed_by_a_literal);
on_masters!([sqlite]: a_read_of_the_master_tells_of_a_repeated_key);

const SCHEMA: &str = "
    CREATE TABLE sale (id integer PRIMARY KEY, shop CI, n integer); INSERT INTO sale VALUES (1, 'a', 1), (2, 'a', 2), (3, 'b', 4);
    CREATE VIEW totals AS SELECT shop, count(*) AS sales FROM sale GROUP BY shop;
    CREATE VIEW unnamed AS SELECT id FROM sale;
    CREATE TABLE log (at integer, word CI); INSERT INTO log VALUES (1, 'x'), (2, 'y');";

async fn keyed(master: &Master, keys: &[(&str, &str)]) -> Stack {
    let stack = Stack::with(master, |sql, _| {
        sql.follow = (master.kind != Kind::Sqlite).then(|| follow(master));
        for (table, key) in keys {
            sql.selection.tables.entry((*table).into()).or_default().key =
                Some(vec![(*key).into()]);
        }
    });
    stack.await
}

async fn a_named_key_gives_a_read_only_copy(kind: Kind) {
    let master = Master::new(kind, SCHEMA);
    let stack = keyed(&master, &[("totals", "shop"), ("log", "at")]).await;
    assert_eq!(stack.row("totals", "A").await, json!({ "shop": "a", "sales": 2 }));
    assert_eq!(stack.table("unnamed").unwrap_err().kind(), ErrorKind::UnknownTable);

    // PostgreSQL would refuse these if the table were published.
    master.sql("UPDATE sale SET shop = 'c' WHERE id > 1; UPDATE log SET word = 'z'; DELETE FROM log WHERE at = 1");
    stack.resync(ResyncOptions::default()).await;
    let rows = async |table| {
        Vec::from_iter(Query::new(table).all(&*stack).await.unwrap().iter().map(Row::to_json))
    };
    assert_eq!(rows("totals").await, [r#"{"shop":"a","sales":1}"#, r#"{"shop":"c","sales":2}"#]);
    assert_eq!(rows("log").await, [r#"{"at":2,"word":"z"}"#]);
    assert!(!stack.table_status("log").followed);

    for command in [
        Command::Write(vec![Write::upsert("log", 5)]),
        Command::Update(Query::new("totals").limit(0), Update::new().set("sales", 0).into()),
        Command::Delete(Query::new("totals")),
        Command::Truncate("log".into()),
    ] {
        let refusal = stack.run(&command).await.unwrap_err();
        assert!(
            refusal.kind() == ErrorKind::Forbidden && refusal.message().contains("read-only"),
            "{refusal}"
        );
    }
}

async fn a_key_that_is_not_unique_fails_its_table(kind: Kind) {
    let master = Master::new(
        kind,
        &format!(
            "{SCHEMA} CREATE VIEW shops AS SELECT shop, n FROM sale; CREATE VIEW gaps AS SELECT nullif(id, 2) AS id FROM sale"
        ),
    );
    let stack = keyed(
        &master,
        &[("shops", "shop"), ("gaps", "id"), ("log", "word"), ("sale", "n"), ("totals", "shp")],
    )
    .await;
    let assert_state = |table, state, cause| {
        let status = stack.table_status(table);
        assert!(
            status.state == state
                && status.reason.as_ref().is_some_and(|reason| reason.contains(cause)),
            "{status:?}"
        );
    };
    assert_state("shops", TableState::Failed, "not unique: several rows have (a)");
    assert_state("gaps", TableState::Failed, "NULL");
    assert_state("sale", TableState::Skipped, "it has a primary key");
    assert_state("totals", TableState::Skipped, "did you mean \"shop\"");

    master.sql("INSERT INTO log VALUES (3, 'X')");
    let resync = stack
        .require::<dyn ResyncCapability>()
        .unwrap()
        .start(ResyncOptions::default().table("log"));
    assert_eq!(resync.unwrap().wait().await.state, ResyncState::Failed);
    assert_state("log", TableState::Failed, "not unique");
    assert!(stack.get("log", &"y".into()).await.unwrap_err().message().contains("not unique"));

    master.sql("DELETE FROM log WHERE at = 1");
    eventually("it is copied again", async || stack.row("log", "x").await["at"] == 3).await;
}

async fn a_materialized_view_is_copied_once_it_has_rows(kind: Kind) {
    let master = Master::new(
        kind,
        &format!("{SCHEMA} CREATE MATERIALIZED VIEW kept AS SELECT id, n FROM sale WITH NO DATA"),
    );
    let sidecar =
        Sidecar::ready(&master, "include = ['kept', 'unnamed']\n[tables.kept]\nkey = ['id']");
    assert_eq!(sidecar.table_status("kept")["state"], "failed");
    assert!(sidecar.table_status("unnamed")["reason"].as_str().unwrap().contains("name its `key`"));

    for n in [4, 5] {
        master.sql(&format!("UPDATE sale SET n = {n}; REFRESH MATERIALIZED VIEW kept"));
        eventually("the rows arrive", async || sidecar.row("kept", 3)["n"] == n).await;
    }
    sidecar.patch("/v1/tables/kept/rows/3", json!({ "n": 0 })).refused(403, "forbidden");
}

async fn a_view_may_be_keyed_by_a_literal(kind: Kind) {
    let master = Master::new(kind, &format!("{SCHEMA} SET NAMES utf8mb4 COLLATE utf8mb4_unicode_ci;
        CREATE VIEW sizes AS SELECT CASE WHEN id > 2 THEN 'large' ELSE 'small' END AS size, n FROM sale WHERE id > 1"));
    let stack = keyed(&master, &[("sizes", "size")]).await;

    master.sql("UPDATE sale SET n = 9");
    stack.resync(ResyncOptions::default()).await;
    assert_eq!(stack.row("sizes", "large").await["n"], 9);

    let on_master =
        stack.require::<dyn FreshnessCapability>().unwrap().read_master().await.unwrap();
    let large =
        Query::parse("sizes", "size = ? & size like ?").unwrap().bind(["LARGE", "L%"]).unwrap();
    assert_eq!(on_master.count(&large).await.unwrap(), 1);
}

async fn a_read_of_the_master_tells_of_a_repeated_key(kind: Kind) {
    let master = Master::new(kind, SCHEMA);
    let sidecar = Sidecar::ready(&master, "[tables.log]\nkey = ['at']");
    master.sql("INSERT INTO log VALUES (1, 'z')");
    assert!(
        sidecar
            .get("/v1/tables/log/rows/1?max_stale=0")
            .refused(503, "not_ready")
            .contains("not unique")
    );
}
