//! What upserts, additions and writes of many rows owe to each kind of master.

use futures::future::try_join_all;
use nearcopy::*;

use crate::harness::{Kind, Master, Stack};

on_masters!([sqlite, postgres, mariadb, mysql57, mysql84]: additions_equal_the_masters, many_rows_come_back_in_their_order);
on_masters!([sqlite, postgres, mariadb]: rows_outside_the_filter_are_left_alone);
on_masters!([mariadb, mysql84]: additions_outlast_deadlocks);
on_masters!([postgres]: many_rows_take_few_statements);
on_masters!([mariadb, mysql57, mysql84]: a_trigger_runs_once_for_each_row);
on_masters!([postgres, mariadb, mysql84]: upserts_and_deletes_of_one_key_get_through);
on_masters!([postgres]: an_upsert_takes_no_number_from_an_identity);
on_masters!([sqlite, postgres, mariadb]: a_failed_update_names_its_row);
on_masters!([sqlite]: rows_that_replace_each_other_leave_one);

async fn additions_equal_the_masters(kind: Kind) {
    let single = if kind.is_mysql() { "float" } else { "real" };
    let master = Master::new(
        kind,
        &format!(
            "CREATE TABLE t (id integer PRIMARY KEY, n bigint, price decimal(30, 2), ratio double precision, small {single});
             INSERT INTO t VALUES (1, 9007199254740993, 12345678901234567890.10, 0.1, 0.5), (2, 5, 0.10, 1e10, 3);
             INSERT INTO t SELECT id + 2, n, price, ratio, small FROM t;
             UPDATE t SET n = n + -1, price = price + 0.25, ratio = ratio + 0.2, small = small + 0.25 WHERE id > 2"
        ),
    );
    let stack = Stack::new(&master).await;
    let update =
        Update::new().add("n", -1).add("price", "0.25").add("ratio", 0.2).add("small", 0.25);
    Query::new("t").limit(2).update_all(&*stack, &update).await.unwrap();

    let rows = Query::new("t").select(["n", "price", "ratio", "small"]).all(&*stack).await.unwrap();
    assert_eq!(rows[..2], rows[2..]);

    let overflow = stack.write(&Write::update("t", 1).add("n", i64::MAX)).await.unwrap_err();
    assert!(
        overflow.kind() == ErrorKind::Invalid && overflow.message().contains("column n"),
        "{overflow}"
    );
    let rounded = stack.write(&Write::update("t", 2).add("price", "0.001")).await;
    assert_eq!(rounded.is_err(), kind != Kind::Sqlite);
    assert_eq!(stack.repairs().await, [0; 3]);
}

async fn many_rows_come_back_in_their_order(kind: Kind) {
    let schema = "CREATE TABLE t (id AUTO, word WORDS DEFAULT 'none', n integer)";
    let master = match kind {
        Kind::MySql84 => Master::private_with(kind, &["--auto-increment-increment=3"], schema),
        _ => Master::new(kind, schema),
    };
    let stack = Stack::new(&master).await;
    let insert = |n: i32| match n % 10 {
        3 | 4 => Write::insert("t").set("id", -n).set("n", n),
        5 => Write::insert("t").set("n", n).set("word", "five"),
        _ => Write::insert("t").set("n", n),
    };

    let (results, _) = stack.write_all(&Vec::from_iter((0..50).map(insert))).await.unwrap();
    for (n, written) in (0..).zip(results) {
        let row = written.new.unwrap();
        assert_eq!(row.values()[1..], [if n % 10 == 5 { "five" } else { "none" }.into(), n.into()]);
        assert_eq!(stack.get("t", &row.key()).await.unwrap(), Some(row));
    }
    assert_eq!(stack.write_all(&vec![Write::insert("t"); 5]).await.unwrap().0.len(), 5);
    assert_eq!(stack.repairs().await, [0; 3]);
}

async fn rows_outside_the_filter_are_left_alone(kind: Kind) {
    let master = Master::new(
        kind,
        "CREATE TABLE t (id integer PRIMARY KEY, tenant integer, n integer); INSERT INTO t VALUES (1, 1, 0), (2, 2, 0)",
    );
    let stack = Stack::with(&master, |sql, _| {
        let rules = sql.selection.tables.entry("t".into()).or_default();
        rules.filter = Some("tenant = ?".into());
        rules.params = vec!["1".into()];
    });
    let stack = stack.await;

    let clash = stack.write(&Write::upsert("t", 2).set("tenant", 1)).await.unwrap_err();
    assert_eq!((clash.kind(), clash.current()), (ErrorKind::DuplicateKey, None));
    assert_eq!(
        stack.write(&Write::update("t", 2).add("n", 1)).await.unwrap_err().kind(),
        ErrorKind::NotFound
    );
    assert_eq!(Query::new("t").update_all(&*stack, &Update::new().add("n", 1)).await.unwrap().0, 1);
    assert_eq!(master.sql("SELECT * FROM t ORDER BY id"), "1|1|1\n2|2|0");
}

async fn additions_outlast_deadlocks(kind: Kind) {
    let master = Master::new(
        kind,
        "CREATE TABLE t (id integer PRIMARY KEY, n integer); INSERT INTO t VALUES (0, 0), (1, 0)",
    );
    let stack = Stack::new(&master).await;
    let orders = Vec::from_iter(
        (0..8).map(|n| [n % 2, 1 - n % 2].map(|id| Write::update("t", id).add("n", 1))),
    );
    try_join_all(orders.iter().map(|writes| stack.write_all(writes))).await.unwrap();
    assert_eq!(master.sql("SELECT n FROM t"), "8\n8");
}

async fn many_rows_take_few_statements(kind: Kind) {
    let master = Master::new(
        kind,
        "CREATE TABLE t (id serial PRIMARY KEY, n integer, word text); CREATE TABLE statements (verb text);
         CREATE FUNCTION note() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN INSERT INTO statements VALUES (TG_OP); RETURN NULL; END';
         CREATE TRIGGER note AFTER INSERT OR UPDATE ON t EXECUTE FUNCTION note()",
    );
    let stack = Stack::new(&master).await;
    let insert = |n: i32| {
        if n % 2 == 0 {
            Write::insert("t").set("n", n)
        } else {
            Write::insert("t").set("word", "odd")
        }
    };

    stack.write_all(&Vec::from_iter((0..1000).map(insert))).await.unwrap();
    Query::new("t").update_all(&*stack, &Update::new().add("n", 1)).await.unwrap();
    assert_eq!(
        master.sql("SELECT verb, count(*) FROM statements GROUP BY 1 ORDER BY 1"),
        "INSERT|1\nUPDATE|2"
    );
    assert_eq!(master.sql("SELECT sum(n) FROM t"), "250500");
}

async fn a_trigger_runs_once_for_each_row(kind: Kind) {
    let master = Master::new(
        kind,
        "CREATE TABLE t (id AUTO, n integer); CREATE TABLE log (n integer) ENGINE = MyISAM;
        CREATE TRIGGER note AFTER INSERT ON t FOR EACH ROW INSERT INTO log VALUES (NEW.n)",
    );
    let stack = Stack::new(&master).await;

    let inserts = Vec::from_iter((0..4).map(|n| Write::insert("t").set("n", n)));
    stack.write_all(&inserts).await.unwrap();
    assert_eq!(master.sql("SELECT max(id), (SELECT count(*) FROM log) FROM t"), "4|4");
}

async fn upserts_and_deletes_of_one_key_get_through(kind: Kind) {
    let master = Master::new(kind, "CREATE TABLE t (id integer PRIMARY KEY, n integer)");
    let stack = Stack::new(&master).await;
    let client = async |number: i32| {
        for round in 0..30 {
            let is_delete = (number + round) % 3 == 0;
            let write =
                if is_delete { Write::delete("t", 1) } else { Write::upsert("t", 1).add("n", 1) };
            match stack.write(&write).await {
                Err(error) if !(is_delete && error.kind() == ErrorKind::NotFound) => {
                    return Err(error);
                }
                _ => {}
            }
        }
        Ok(())
    };
    try_join_all((0..8).map(client)).await.unwrap();
}

async fn an_upsert_takes_no_number_from_an_identity(kind: Kind) {
    let master = Master::new(
        kind,
        "CREATE TABLE t (id integer GENERATED ALWAYS AS IDENTITY PRIMARY KEY, n integer)",
    );
    let stack = Stack::new(&master).await;
    let upsert = Write::upsert("t", 1).set("n", 5);

    assert!(stack.write(&upsert).await.unwrap_err().message().contains("generates"));
    master.sql("INSERT INTO t (n) VALUES (0)");
    stack.write(&upsert).await.unwrap();
    assert_eq!(master.sql("SELECT * FROM t"), "1|5");
}

async fn a_failed_update_names_its_row(kind: Kind) {
    let master = Master::new(
        kind,
        "CREATE TABLE t (id integer PRIMARY KEY, n integer CHECK (n >= 0)); INSERT INTO t VALUES (1, 5), (2, 0)",
    );
    let stack = Stack::new(&master).await;
    let refusal =
        Query::new("t").update_all(&*stack, &Update::new().add("n", -1)).await.unwrap_err();
    assert_eq!((refusal.kind(), refusal.key()), (ErrorKind::Constraint, Some(&2.into())));
}

async fn rows_that_replace_each_other_leave_one(kind: Kind) {
    let master = Master::new(
        kind,
        "CREATE TABLE t (id integer PRIMARY KEY, word text COLLATE NOCASE UNIQUE ON CONFLICT REPLACE)",
    );
    let stack = Stack::new(&master).await;
    let count = async || stack.count(&Query::new("t")).await.unwrap();

    stack
        .write_all(&["b", "c", "d", "B"].map(|word| Write::insert("t").set("word", word)))
        .await
        .unwrap();
    assert_eq!(count().await, 3);
    Query::new("t").update_all(&*stack, &Update::new().set("word", "x")).await.unwrap();
    assert_eq!(count().await, 1);
}
