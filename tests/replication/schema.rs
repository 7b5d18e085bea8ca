use nearcopy::capability::{IndexInfoCapability, TableState};
use nearcopy::*;
use serde_json::json;

use crate::harness::{Kind, Master, Stack, eventually};

on_masters!([sqlite, postgres, mariadb]: changes_are_noticed_while_running, changes_are_noticed_after_a_stop, hundreds_of_tables_start);

pub(crate) async fn reshape(master: &Master, stack: &Stack) {
    let rekey = "CREATE TABLE fresh (code WORDS PRIMARY KEY, id integer); INSERT INTO fresh VALUES ('1', 5); DROP TABLE t; ALTER TABLE fresh RENAME TO t";
    let rename = match master.kind {
        Kind::MySql57 => "ALTER TABLE t CHANGE n m integer",
        _ => "ALTER TABLE t RENAME COLUMN n TO m",
    };
    let retype = master.pick(
        "ALTER TABLE t DROP COLUMN m; ALTER TABLE t ADD COLUMN m text DEFAULT '7'",
        "ALTER TABLE t ALTER m TYPE text",
        "ALTER TABLE t MODIFY m text",
    );
    for (change, expected) in [
        ("ALTER TABLE t ADD COLUMN s varchar(9) DEFAULT 'x'", json!({ "id": 1, "n": 7, "s": "x" })),
        (rename, json!({ "id": 1, "m": 7, "s": "x" })),
        ("ALTER TABLE t DROP COLUMN s", json!({ "id": 1, "m": 7 })),
        (retype, json!({ "id": 1, "m": "7" })),
        (rekey, json!({ "code": "1", "id": 5 })),
    ] {
        master.sql(change);
        eventually(change, async || stack.row("t", "1").await == expected).await;
    }
    master.sql("CREATE INDEX by_id ON t (id); CREATE TABLE later (id integer PRIMARY KEY); INSERT INTO later VALUES (1)");
    let indexes = stack.require::<dyn IndexInfoCapability>().unwrap();
    eventually("the index and the table are there", async || {
        !indexes.indexes("t").unwrap().is_empty() && stack.row("later", 1).await["id"] == 1
    })
    .await;
    master.sql("DROP TABLE later");
    eventually("the table is gone", async || {
        stack.table("later").is_err_and(|error| error.kind() == ErrorKind::UnknownTable)
    })
    .await;
}

pub(crate) const ONE_ROW: &str =
    "CREATE TABLE t (id integer PRIMARY KEY, n integer); INSERT INTO t VALUES (1, 7);";

async fn changes_are_noticed_while_running(kind: Kind) {
    let master = Master::new(kind, ONE_ROW);
    reshape(&master, &Stack::new(&master).await).await;
}

async fn changes_are_noticed_after_a_stop(kind: Kind) {
    let master = Master::new(kind, ONE_ROW);
    master.generate("t", "i + 1, 0", 20_000);
    Stack::new(&master).await.close().await;
    master.sql("ALTER TABLE t ADD COLUMN s varchar(9) DEFAULT 'x'");
    let stack = Stack::new(&master).await;
    let mut written = 0;
    eventually("the new copy is whole", async || {
        written += 1;
        stack.write(&Write::update("t", 1).set("n", written).set("s", "y")).await.unwrap();
        assert_eq!(
            stack.count(&Query::new("t")).await.unwrap(),
            20_001,
            "the old copy serves meanwhile"
        );
        assert_eq!(stack.row("t", 1).await["n"], written);
        stack.row("t", 2).await["s"] == "x"
    })
    .await;
    assert_eq!(stack.repairs().await, [0; 3]);
}

async fn hundreds_of_tables_start(kind: Kind) {
    let table = |n| {
        format!(
            "CREATE TABLE t{n} (id integer PRIMARY KEY, n integer UNIQUE); INSERT INTO t{n} VALUES (1, {n});"
        )
    };
    let master = Master::new(kind, &(0..500).map(table).collect::<String>());
    let stack = Stack::new(&master).await;
    assert_eq!(
        (stack.catalog().tables().len(), &stack.row("t499", 1).await["n"]),
        (500, &499.into())
    );
    let keyspaces = std::fs::read_dir(master.path("replica/store/keyspaces")).unwrap().count();
    assert!(keyspaces < 5, "small tables share their buffers, yet there are {keyspaces} keyspaces");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_table_that_cannot_be_copied_holds_up_no_other() {
    let schema = "CREATE TABLE keyless (n integer UNIQUE); CREATE TABLE nulls (k text PRIMARY KEY); INSERT INTO nulls VALUES (NULL), (NULL);
                  CREATE TABLE uniq (n integer, code text NOT NULL UNIQUE); INSERT INTO uniq VALUES (1, 'a'); CREATE TABLE audit_log (id integer PRIMARY KEY)";
    let master = Master::new(Kind::Sqlite, schema);
    let stack = Stack::with(&master, |sql, _| sql.selection.exclude = vec!["audit_*".into()]).await;
    assert_eq!(stack.row("uniq", "a").await["n"], 1);
    for (name, state, reason) in [
        ("keyless", TableState::Skipped, "no primary key"),
        ("nulls", TableState::Failed, "NULL in its primary key"),
    ] {
        assert_eq!(stack.table_status(name).state, state);
        assert!(stack.table_status(name).reason.unwrap().contains(reason));
        assert_eq!(stack.table(name).unwrap_err().kind(), ErrorKind::NotReady);
    }
    assert_eq!(stack.table("audit_log").unwrap_err().kind(), ErrorKind::UnknownTable);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_failed_copy_is_forgotten_once_its_cause_is_gone() {
    let master = Master::new(Kind::Sqlite, "CREATE TABLE t (k text PRIMARY KEY)");
    let stack = Stack::new(&master).await;
    master.sql("INSERT INTO t VALUES (NULL); ALTER TABLE t ADD COLUMN n integer");
    eventually("it has failed", async || {
        stack.table_status("t").reason.is_some_and(|reason| reason.contains("NULL"))
    })
    .await;
    master.sql("UPDATE t SET k = 'a'; ALTER TABLE t DROP COLUMN n");
    eventually("it catches up", async || stack.row("t", "a").await["k"] == "a").await;
}
