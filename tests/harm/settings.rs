//! Global settings that are meant for people at a prompt change nothing.

use nearcopy::{Query, Reader, Repository, Write};

use super::{assert_feed_delivers, open};
use crate::harness::{Kind, Master, Stack, eventually};

on_masters!([mariadb, mysql57, mysql84]: limits_on_statements_change_nothing);
on_masters!([postgres, mariadb, mysql84]: a_short_idle_timeout_ends_no_session);

const TABLE: &str = "CREATE TABLE t (id integer PRIMARY KEY, n integer, a integer, b integer)";

async fn limits_on_statements_change_nothing(kind: Kind) {
    let master = Master::private(kind, TABLE);
    master.generate("t", "i, 0, 0, 0", 300);
    master.sql(
        "SET GLOBAL sql_select_limit = 2, GLOBAL max_join_size = 50, GLOBAL sql_safe_updates = 1",
    );

    let stack = Stack::following(&master).await;
    assert_eq!(stack.table("t").unwrap().columns.len(), 4);
    master.sql("SET GLOBAL sql_safe_updates = 0, GLOBAL completion_type = 'RELEASE'");
    assert_feed_delivers(&master, &stack).await;
    assert_eq!(stack.repairs().await, [0; 3]);
    assert_eq!(Query::new("t").delete_all(&*stack).await.unwrap().0, 300);
}

async fn a_short_idle_timeout_ends_no_session(kind: Kind) {
    let master = Master::private(kind, TABLE);
    let setting = format!("ALTER DATABASE {} SET idle_session_timeout = 500", master.name);
    master.sql(master.pick("", &setting, "SET GLOBAL wait_timeout = 1"));
    let sql = open(&master.url).await.unwrap();
    sql.write(&Write::insert("t").set("id", 1)).await.unwrap();

    let long_idle = master.pick(
        "",
        "SELECT count(*) FROM pg_stat_activity WHERE application_name = 'nearcopy' AND now() - state_change > '1 s'",
        "SELECT count(*) FROM information_schema.processlist WHERE command = 'Sleep' AND time > 2",
    );
    eventually("both sessions outlast the timeout", async || master.sql(long_idle) == "2").await;
    assert!(sql.get("t", &1.into()).await.unwrap().is_some());
}
