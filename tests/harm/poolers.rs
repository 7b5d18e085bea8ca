//! Behind PgBouncer in transaction mode, which nobody has told nearcopy of.

use std::time::Duration;

use futures::future::join_all;
use nearcopy::{ErrorKind, Follow, Query, SqlOptions, TransactionOptions, Write};

use super::{ONE_ROW, assert_feed_delivers, objections};
use crate::harness::{Kind, Master, Pooler, Stack, follow, output, postgres_program};

on_masters!([postgres, postgres18]: each_request_runs_its_own_statement, no_setting_is_left_behind);
on_masters!([postgres]: the_feed_takes_a_direct_url);
on_masters!([postgres, mariadb]: a_feed_url_of_another_server_is_refused);

async fn pooled(master: &Master, pooler: &Pooler) -> Stack {
    Stack::with(master, |sql, replicator| {
        sql.url = master.url_at(pooler.port);
        sql.selection.version_column = Some("version".into());
        sql.timeout = Duration::from_secs(77);
        replicator.digest_rows = 1;
    })
    .await
}

async fn each_request_runs_its_own_statement(kind: Kind) {
    let master =
        Master::new(kind, r#"CREATE TABLE t (id integer PRIMARY KEY, "$1" text, version integer)"#);
    master.generate("t", "i, '', 1", 200);
    let pooler = Pooler::new(master.server(), 3);
    let stack = pooled(&master, &pooler).await;

    let text = r"it's \' $2 --";
    let client = async |first: i32| {
        for id in (first..=100).step_by(6) {
            let reader = stack.begin(TransactionOptions::read_only()).await.unwrap();
            assert_eq!(
                reader.get("t", &(id + 100).into()).await.unwrap().unwrap().key(),
                (id + 100).into()
            );
            drop(reader);

            let update = Write::update("t", id).set("$1", text).set("version", 1);
            assert_eq!(
                stack.write(&update).await.unwrap().new.unwrap().get("$1").unwrap(),
                &text.into()
            );
            assert_eq!(stack.write(&update).await.unwrap_err().kind(), ErrorKind::VersionConflict);
            stack.write(&Write::delete("t", id)).await.unwrap();
        }
    };
    join_all((1..=6).map(client)).await;
    assert_eq!(master.sql("SELECT count(*), min(id) FROM t"), "100|101");

    let transaction = stack.begin(TransactionOptions::default()).await.unwrap();
    transaction.savepoint().await.unwrap();
    transaction.write(&Write::insert("t").set("id", 101)).await.unwrap_err();
    transaction.end_savepoint(false).await.unwrap();
    transaction.write(&Write::insert("t").set("id", 1)).await.unwrap();
    transaction.commit().await.unwrap();

    master.sql("UPDATE t SET version = 9 WHERE id > 190");
    assert_eq!(stack.repairs().await, [0, 10, 0]);
    assert_eq!(stack.count(&Query::new("t")).await.unwrap(), 101);
}

async fn no_setting_is_left_behind(kind: Kind) {
    let master =
        Master::new(kind, "CREATE TABLE t (id integer PRIMARY KEY, at timestamptz, b bytea)");
    for setting in ["TimeZone = 'Asia/Tokyo'", "DateStyle = German", "bytea_output = escape"] {
        master.sql(&format!("ALTER DATABASE {} SET {setting}", master.name));
    }
    let pooler = Pooler::new(master.server(), 1);
    let seen_by_others = || {
        let query = "SELECT name, setting FROM pg_settings UNION ALL SELECT name, statement FROM pg_prepared_statements";
        output(postgres_program("psql").args(["-XAtc", query, &master.url_at(pooler.port)]))
    };
    let before = seen_by_others();

    let stack = pooled(&master, &pooler).await;
    let row = Write::insert("t").set("id", 1).set("at", "2024-01-31T10:00:00Z").set("b", &b"a"[..]);
    stack.write(&row).await.unwrap();
    assert_eq!(stack.repairs().await, [0; 3]);

    let expected = serde_json::json!({ "id": 1, "at": "2024-01-31T10:00:00Z", "b": "YQ==" });
    assert_eq!(stack.row("t", 1).await, expected);
    assert_eq!(seen_by_others(), before);
}

fn follow_by(master: &Master, url: &str) -> Follow {
    let mut follow = follow(master);
    follow.url = Some(url.into());
    follow
}

async fn the_feed_takes_a_direct_url(kind: Kind) {
    let master = Master::new(kind, ONE_ROW);
    let pooler = Pooler::new(master.server(), 2);
    let url = master.url_at(pooler.port);
    assert!(
        objections(SqlOptions::new(&url).follow(follow(&master))).await.contains("behind a pooler")
    );

    let stack = Stack::with(&master, |sql, _| {
        sql.url = url;
        sql.follow = Some(follow_by(&master, &master.url));
    });
    let stack = stack.await;
    assert_feed_delivers(&master, &stack).await;
    stack.write(&Write::update("t", 1).set("n", 9)).await.unwrap();
    assert_eq!(stack.row("t", 1).await["n"], 9);
}

async fn a_feed_url_of_another_server_is_refused(kind: Kind) {
    let (master, other) = (Master::new(kind, ONE_ROW), Master::private(kind, ONE_ROW));
    let options = SqlOptions::new(&master.url).follow(follow_by(&master, &other.url));
    assert!(objections(options).await.contains("another server"));
}
