//! A write does what the same SQL from the master's own client would, and says what happened.

use nearcopy::{ErrorKind, Input, Query, Write};

use crate::harness::{Kind, Master, Stack, eventually};

on_masters!([postgres, postgres18, mariadb, mysql57, mysql84]: a_write_needs_only_its_own_right);
on_masters!([sqlite, postgres, mariadb, mysql84]: a_value_that_would_be_rounded_is_refused);
on_masters!([sqlite, postgres]: rows_that_a_trigger_keeps_are_not_counted, an_update_that_is_passed_over_is_no_success);
on_masters!([postgres]: policies_decide_as_for_plain_sql, a_delete_without_a_lock_checks_the_row_that_it_gets, an_extensions_refusal_is_invalid);

/// A stack of a role that has `grants`, each a list of rights and a table.
async fn with_rights(master: &Master, grants: &[&str]) -> Stack {
    let role = &master.name;
    master.sql(&master.pick(
        String::new(),
        format!("CREATE ROLE {role} LOGIN PASSWORD 'x'"),
        format!("CREATE USER {role} IDENTIFIED BY 'x'"),
    ));
    grants.iter().for_each(|grant| _ = master.sql(&format!("GRANT {grant} TO {role}")));
    let login = format!("{role}:x@");
    Stack::with(master, |sql, _| {
        sql.url = sql.url.replace("postgres@", &login).replace("root@", &login)
    })
    .await
}

async fn delete_all(stack: &Stack, table: &str) -> u64 {
    Query::new(table).delete_all(&**stack).await.unwrap().0
}

async fn a_write_needs_only_its_own_right(kind: Kind) {
    let tables = ["queue", "journal", "counter"].map(|name| {
        format!("CREATE TABLE {name} (id integer PRIMARY KEY, n integer); INSERT INTO {name} VALUES (1, 0), (2, 0), (3, 0);")
    });
    let master = Master::new(kind, &tables.concat());
    master.sql(master.pick(
        "",
        "CREATE FUNCTION f() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN NEW.n = 7; RETURN NEW; END';
         CREATE TRIGGER g BEFORE INSERT ON journal FOR EACH ROW EXECUTE FUNCTION f()",
        "CREATE TRIGGER g BEFORE INSERT ON journal FOR EACH ROW SET NEW.n = 7",
    ));
    let grants =
        ["SELECT, DELETE ON queue", "SELECT, INSERT ON journal", "SELECT, UPDATE (n) ON counter"];
    let stack = with_rights(&master, &grants).await;

    stack.write(&Write::delete("queue", 1)).await.unwrap();
    assert_eq!(
        stack.write(&Write::delete("queue", 1)).await.unwrap_err().kind(),
        ErrorKind::NotFound
    );
    assert_eq!(delete_all(&stack, "queue").await, 2);
    stack.write(&Write::insert("journal").set("id", 4)).await.unwrap();
    assert_eq!(stack.row("journal", 4).await["n"], 7);
    stack.write(&Write::update("counter", 1).set("n", 5)).await.unwrap();
    assert_eq!(
        stack.write(&Write::delete("journal", 1)).await.unwrap_err().kind(),
        ErrorKind::Forbidden
    );
    assert_eq!(stack.repairs().await, [0; 3]);
}

async fn policies_decide_as_for_plain_sql(kind: Kind) {
    let master = Master::new(
        kind,
        "CREATE TABLE t (id integer PRIMARY KEY, n integer); INSERT INTO t SELECT generate_series(1, 5), 0;
         ALTER TABLE t ENABLE ROW LEVEL SECURITY; CREATE POLICY r ON t FOR SELECT USING (true);
         CREATE POLICY u ON t FOR UPDATE USING (id > 3); CREATE POLICY d ON t FOR DELETE USING (id < 4)",
    );
    let stack = with_rights(&master, &["ALL ON t"]).await;
    let refusal = async |write| stack.write(&write).await.unwrap_err().kind();

    assert_eq!(refusal(Write::update("t", 1).set("n", 1)).await, ErrorKind::Forbidden);
    assert_eq!(refusal(Write::delete("t", 4)).await, ErrorKind::Constraint);
    stack.write(&Write::delete("t", 1)).await.unwrap();
    assert_eq!(delete_all(&stack, "t").await, 2);
    assert_eq!(master.sql("SELECT id FROM t ORDER BY 1"), "4\n5");
    assert_eq!(stack.repairs().await, [0; 3]);
}

async fn a_delete_without_a_lock_checks_the_row_that_it_gets(kind: Kind) {
    let master = Master::new(kind, super::ONE_ROW);
    let stack = with_rights(&master, &["SELECT, DELETE ON t"]).await;
    let rival = super::open(&master.url).await.unwrap();
    let waits = "SELECT count(*) FROM pg_stat_activity WHERE wait_event_type = 'Lock' AND datname = current_database()";
    let while_changed_to =
        async |n: i32, delete: futures::future::LocalBoxFuture<'_, nearcopy::Error>| {
            let update = nearcopy::Repository::begin(&rival, Default::default()).await.unwrap();
            update.write(&Write::update("t", 1).set("n", n)).await.unwrap();
            let commit = async {
                eventually("the delete waits", async || master.sql(waits) == "1").await;
                update.commit().await.unwrap();
            };
            tokio::join!(delete, commit).0.kind()
        };

    let etag = stack.get("t", &1.into()).await.unwrap().unwrap().etag();
    let by_etag =
        Box::pin(async { stack.write(&Write::delete("t", 1).if_match(etag)).await.unwrap_err() });
    assert_eq!(while_changed_to(2, by_etag).await, ErrorKind::PreconditionFailed);
    let query = Query::parse("t", "n = ?").unwrap().bind([2]).unwrap();
    let by_filter = Box::pin(async { query.delete_all(&*stack).await.unwrap_err() });
    assert_eq!(while_changed_to(3, by_filter).await, ErrorKind::Busy);
    assert_eq!(master.sql("SELECT n FROM t"), "3");
}

async fn rows_that_a_trigger_keeps_are_not_counted(kind: Kind) {
    let master = Master::new(
        kind,
        "CREATE TABLE t (id integer PRIMARY KEY, n integer); INSERT INTO t VALUES (1, 0), (2, 0), (3, 0)",
    );
    master.sql(master.pick(
        "CREATE TRIGGER g BEFORE DELETE ON t WHEN old.id > 1 BEGIN UPDATE t SET n = -1 WHERE id = old.id; SELECT RAISE(IGNORE); END",
        "CREATE FUNCTION f() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN UPDATE t SET n = -1 WHERE id = OLD.id; RETURN NULL; END';
         CREATE TRIGGER g BEFORE DELETE ON t FOR EACH ROW WHEN (OLD.id > 1) EXECUTE FUNCTION f()",
        "",
    ));
    let stack = Stack::new(&master).await;

    assert_eq!(delete_all(&stack, "t").await, 1);
    assert_eq!(stack.row("t", 2).await["n"], -1);
    assert_eq!(stack.repairs().await, [0; 3]);
}

async fn an_update_that_is_passed_over_is_no_success(kind: Kind) {
    let master = Master::new(kind, super::ONE_ROW);
    master.sql(master.pick(
        "ALTER TABLE t ADD j text; UPDATE t SET j = '{\"a\":1}';
         CREATE TRIGGER g BEFORE UPDATE ON t BEGIN SELECT RAISE(IGNORE); END",
        "ALTER TABLE t ADD j jsonb DEFAULT '{\"a\": 1}';
         CREATE FUNCTION f() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN NULL; END';
         CREATE TRIGGER g BEFORE UPDATE ON t FOR EACH ROW EXECUTE FUNCTION f()",
        "",
    ));
    let stack = Stack::new(&master).await;

    let same =
        master.pick(Input::from(r#"{"a":1}"#), Input::Json(r#"{"a":1}"#.into()), Input::from(""));
    stack.write(&Write::update("t", 1).set("n", 1).set("j", same)).await.unwrap();
    let changed = stack.write(&Write::update("t", 1).set("n", 2)).await;
    assert_eq!(changed.unwrap_err().kind(), ErrorKind::Constraint);
}

async fn a_value_that_would_be_rounded_is_refused(kind: Kind) {
    let too_long = format!("\"{:256}\"", "a");
    // A type, a value that it would round, and one that it keeps, as JSON.
    let cases: &[[&str; 3]] = match kind {
        Kind::Sqlite => &[["real", "9007199254740993", "9007199254740992"]],
        Kind::Postgres => &[
            ["numeric(5, -2)", "149", "100"],
            ["numeric(5, -2)[]", "[100, 149]", "[100, null]"],
            ["hundreds", "149", "1200"],
            ["hundreds[]", "[149]", "[1200]"],
            ["cents[]", "[1.234]", "[1.23]"],
            ["short[]", r#"["a  "]"#, r#"["a "]"#],
            ["interval", r#""0.1234567 s""#, r#""0.123456 s""#],
            ["money", r#""1.005""#, r#""$1,000.50""#],
            ["money[]", r#"["1", "0.001"]"#, r#"["1.5"]"#],
            ["interval(0)", r#""1.5 s""#, r#""1.5 min""#],
            ["interval day", r#""1 day 01:00""#, r#""2 days""#],
            ["varchar(2)", r#""ab ""#, r#""a ""#],
        ],
        _ => &[
            ["float(7, 2)", "1.005", "1.14"],
            ["tinytext", &too_long, r#""a ""#],
            ["double(7, 2)", "1.001", "1.14"],
            ["varchar(2)", r#""ab ""#, r#""a ""#],
        ],
    };
    let columns =
        String::from_iter(cases.iter().enumerate().map(|(at, [ty, ..])| format!(", c{at} {ty}")));
    let domain = if kind.is_postgres() {
        "CREATE DOMAIN hundreds numeric(5, -2); CREATE DOMAIN cents numeric(5, 2); CREATE DOMAIN short varchar(2);"
    } else {
        ""
    };
    let master = Master::new(
        kind,
        &format!("{domain} CREATE TABLE t (id integer PRIMARY KEY, version integer {columns})"),
    );
    let stack =
        Stack::with(&master, |sql, _| sql.selection.version_column = Some("version".into())).await;

    for (at, [ty, rounded, kept]) in cases.iter().enumerate() {
        let (id, column) = (at as i64, format!("c{at}"));
        let set = |write: Write, json: &str| write.set(&column, Input::Json(json.into()));
        let insert = || Write::insert("t").set("id", id);
        let update = || Write::update("t", id).set("version", 1);

        let on_insert = stack.write(&set(insert(), rounded)).await.expect_err(ty);
        stack.write(&set(insert(), kept)).await.expect(ty);
        let on_update = stack.write(&set(update(), rounded)).await.expect_err(ty);
        for error in [on_insert, on_update] {
            assert!(
                error.kind() == ErrorKind::Invalid && error.message().contains(&column),
                "{ty}: {error}"
            );
        }
        let as_read = stack.row("t", id).await[&column].to_string();
        stack.write(&set(update(), &as_read)).await.expect(ty);
    }
}

async fn an_extensions_refusal_is_invalid(kind: Kind) {
    let master = Master::new(
        kind,
        "CREATE EXTENSION hstore; CREATE TABLE t (id integer PRIMARY KEY, v hstore, version integer);
         INSERT INTO t VALUES (1, '', 1)",
    );
    let stack =
        Stack::with(&master, |sql, _| sql.selection.version_column = Some("version".into())).await;
    for write in [Write::insert("t").set("id", 2), Write::update("t", 1).set("version", 1)] {
        assert_eq!(
            stack.write(&write.set("v", "a=>")).await.unwrap_err().kind(),
            ErrorKind::Invalid
        );
    }
}
