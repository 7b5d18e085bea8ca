use nearcopy::*;

use crate::harness::{Kind, Master, Stack};

on_masters!([sqlite, postgres, mariadb]: a_cascade_leaves_no_stale_child, a_row_that_leaves_the_filter_leaves_the_replica);

pub(crate) const FAMILY: &str = "
    CREATE TABLE a (id integer PRIMARY KEY);
    CREATE TABLE b (a integer NOT NULL, n integer NOT NULL, PRIMARY KEY (a, n), FOREIGN KEY (a) REFERENCES a (id) ON DELETE CASCADE ON UPDATE CASCADE);
    CREATE TABLE c (id integer PRIMARY KEY, a integer, n integer, FOREIGN KEY (a, n) REFERENCES b (a, n) ON DELETE SET NULL ON UPDATE CASCADE);
    INSERT INTO a VALUES (1), (2), (3); INSERT INTO b VALUES (1, 1), (1, 2), (2, 1), (3, 1); INSERT INTO c VALUES (1, 1, 2), (2, 2, 1), (3, 3, 1);";

async fn a_cascade_leaves_no_stale_child(kind: Kind) {
    let master = Master::new(kind, FAMILY);
    let stack = Stack::new(&master).await;
    stack.write(&Write::update("a", 1).set("id", 7)).await.unwrap();
    assert_eq!(
        (
            stack.row("b", (1, 2)).await.is_null(),
            &stack.row("b", (7, 2)).await["n"],
            &stack.row("c", 1).await["a"]
        ),
        (true, &2.into(), &7.into())
    );
    stack.write(&Write::delete("a", 7)).await.unwrap();
    assert!(stack.row("c", 1).await["a"].is_null());
    assert_eq!(stack.repairs().await, [0; 3]);
    stack.close().await;

    let stack = Stack::with(&master, |sql, _| sql.selection.exclude = vec!["b".into()]).await;
    stack.write(&Write::delete("a", 2)).await.unwrap();
    assert!(stack.row("c", 2).await["a"].is_null(), "by way of a table that is not copied");
    stack.truncate("a").await.unwrap();
    assert_eq!(stack.repairs().await, [0; 3]);
}

async fn a_row_that_leaves_the_filter_leaves_the_replica(kind: Kind) {
    let master = Master::new(
        kind,
        "CREATE TABLE t (id integer PRIMARY KEY, heat integer, secret text); INSERT INTO t VALUES (1, 9, 's'), (2, 9, 's'), (3, 0, 's')",
    );
    let mut rules = TableRules::default();
    (rules.filter, rules.params, rules.exclude_columns) =
        (Some("heat > ?".into()), vec!["5".into()], vec!["secret".into()]);
    let stack =
        Stack::with(&master, |sql, _| drop(sql.selection.tables.insert("t".into(), rules))).await;
    assert_eq!(stack.row("t", 1).await.to_string(), r#"{"id":1,"heat":9}"#);
    assert_eq!(
        stack.write(&Write::update("t", 3).set("heat", 9)).await.unwrap_err().kind(),
        ErrorKind::NotFound
    );
    stack.write(&Write::update("t", 1).set("heat", 1)).await.unwrap();
    assert!(stack.row("t", 1).await.is_null());
    master.sql("UPDATE t SET heat = 9 - heat WHERE id > 1");
    assert_eq!(stack.repairs().await, [1, 0, 1]);
    assert_eq!(stack.truncate("t").await.unwrap(), 1);
    assert_eq!(master.sql("SELECT id, secret FROM t ORDER BY id"), "1|s\n2|s");
}
