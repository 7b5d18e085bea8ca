//! Statements in the binlog. Those that reach all of a server's followers get a server of their own.

use std::io::Write as _;
use std::process::Stdio;

use nearcopy::Write;

use super::{Watched, await_followed};
use crate::harness::{Kind, Master, Stack};

on_masters!([mariadb, mysql57, mysql84]:
    a_statement_is_read_as_the_server_read_it, a_written_statement_reaches_tables_that_it_does_not_name,
    our_own_sessions_log_rows_once_the_server_does, names_are_folded_where_the_server_folds_them,
    a_rebuild_can_change_generated_columns);

/// Sends bytes as they are, from a client with this character set.
fn send(master: &Master, charset: &str, statements: &[u8]) {
    let mut client = master.client();
    let mut client = client
        .arg(format!("--default-character-set={charset}"))
        .stdin(Stdio::piped())
        .spawn()
        .unwrap();
    client.stdin.take().unwrap().write_all(statements).unwrap();
    assert!(client.wait().unwrap().success());
}

async fn a_statement_is_read_as_the_server_read_it(kind: Kind) {
    let schema = "CREATE TABLE t (id integer PRIMARY KEY); CREATE TABLE café LIKE t; CREATE TABLE `a``b` LIKE t";
    let tables = ["t", "café", "a`b"];
    let watched = Watched::new(Master::private(kind, schema), &tables).await;
    let qualified = format!("USE mysql; TRUNCATE /* t */ {} . t", watched.master.name);

    for (charset, statements) in [
        ("utf8mb4", &b"/* flush the cache */ TRUNCATE t"[..]),
        ("utf8mb4", b"/* commit */ /*!40000 TRUNCATE */ TABLE `a``b`"),
        ("utf8mb4", b"/*!99999 GRANT */ TRUNCATE # analyze\n t"),
        ("utf8mb4", qualified.as_bytes()),
        ("utf8mb4", b"SET sql_mode = ANSI_QUOTES; TRUNCATE \"t\""),
        (
            "utf8mb4",
            b"SET binlog_format = STATEMENT; CREATE TEMPORARY TABLE t (i integer); TRUNCATE t",
        ),
        ("utf8mb4", br#"SET sql_mode = ANSI_QUOTES; PREPARE s FROM 'TRUNCATE "t"'; SET sql_mode = ''; EXECUTE s"#),
        ("utf8mb4", if kind == Kind::MariaDb { b"/*M! TRUNCATE */ t" } else { b"/*M! FLUSH */ TRUNCATE t" }),
        ("latin1", b"TRUNCATE caf\xE9"),
        // The second byte of the letter is a backslash.
        (
            "sjis",
            b"CREATE TABLE u (id integer PRIMARY KEY); DROP TABLE t;
            ALTER TABLE u COMMENT '\x95\x5C', RENAME TO t, COMMENT 'x'",
        ),
    ] {
        watched
            .survives(
                "REPLACE t VALUES (1); REPLACE café VALUES (1); REPLACE `a``b` VALUES (1)",
                &[],
            )
            .await;
        println!("{}", statements.escape_ascii());
        send(&watched.master, charset, statements);
        watched.assert_right_once_current(&tables).await;
    }
}

async fn a_written_statement_reaches_tables_that_it_does_not_name(kind: Kind) {
    let schema = "SET GLOBAL log_bin_trust_function_creators = 1;
        CREATE TABLE t (id integer PRIMARY KEY, n integer); INSERT INTO t VALUES (1, 0), (2, 0);
        CREATE TABLE child (id integer PRIMARY KEY, FOREIGN KEY (id) REFERENCES t (id) ON DELETE CASCADE);
        INSERT INTO child VALUES (2); CREATE VIEW v AS SELECT * FROM t;
        CREATE DATABASE elsewhere; CREATE TABLE elsewhere.a (i integer);";
    let master = Master::private(kind, schema);
    let bump = format!("UPDATE {}.t SET n = n + 1", master.name);
    master.sql(&format!(
        "CREATE TRIGGER elsewhere.counted AFTER INSERT ON elsewhere.a FOR EACH ROW {bump}"
    ));
    send(
        &master,
        "utf8mb4",
        format!("DELIMITER //\nCREATE FUNCTION f() RETURNS integer BEGIN {bump}; RETURN 1; END")
            .as_bytes(),
    );
    let rows = master.path("rows");
    std::fs::write(&rows, "5\t5\n").unwrap();
    master.sql("SET GLOBAL local_infile = 1");

    let watched = Watched::new(master, &["t", "child"]).await;
    for statements in [
        "USE elsewhere; INSERT INTO a VALUES (1)",
        "UPDATE v SET n = n + 1",
        "DO f()",
        // MySQL refuses the first.
        if kind == Kind::MariaDb { "CREATE TABLE made SELECT f() AS i" } else { "SELECT f()" },
        "DELETE FROM t WHERE id = 2",
        &format!("LOAD DATA LOCAL INFILE '{}' INTO TABLE t", rows.display()),
    ] {
        watched
            .survives(&format!("SET binlog_format = STATEMENT; {statements}"), &["t", "child"])
            .await;
    }
}

async fn our_own_sessions_log_rows_once_the_server_does(kind: Kind) {
    let master = Master::private(
        kind,
        "CREATE TABLE t (id integer PRIMARY KEY); SET GLOBAL binlog_format = MIXED",
    );
    let watched = Watched { stack: Stack::following(&master).await, master };
    watched.assert_left_out("t", "binlog_format").await;
    watched.stack.write(&Write::insert("t").set("id", 1)).await.unwrap();

    watched.master.sql("SET GLOBAL binlog_format = ROW");
    await_followed(&watched.stack, "t").await;
    let rescans = watched.count_rescans();
    watched.stack.write(&Write::delete("t", 1)).await.unwrap();
    watched.assert_right_once_current(&["t"]).await;
    assert_eq!(rescans.await, 0);

    watched.master.sql("SET GLOBAL binlog_format = STATEMENT");
    watched.assert_left_out("t", "binlog_format").await;
}

async fn names_are_folded_where_the_server_folds_them(kind: Kind) {
    let one_table = "CREATE TABLE t (id integer PRIMARY KEY); INSERT INTO t VALUES (1);";
    let master = Master::private(kind, &format!("{one_table} CREATE TABLE T LIKE t"));
    Watched::new(master, &["t"]).await.survives("TRUNCATE T", &["t"]).await;

    // MySQL 8 fixes the setting when its data directory is made.
    if kind != Kind::MySql84 {
        let master = Master::private_with(kind, &["--lower-case-table-names=1"], one_table);
        Watched::new(master, &["t"]).await.survives("TRUNCATE T", &["t"]).await;
    }
}

async fn a_rebuild_can_change_generated_columns(kind: Kind) {
    let schema =
        "CREATE TABLE t (id integer PRIMARY KEY, at timestamp NULL, day date AS (date(at)) STORED);
        INSERT INTO t (id, at) VALUES (1, '2020-01-01 20:00')";
    let watched = Watched::new(Master::new(kind, schema), &["t"]).await;
    watched
        .survives("SET time_zone = '+09:00'; CREATE INDEX by_at ON t (at) ALGORITHM = COPY", &["t"])
        .await;
    watched.survives("SET old_alter_table = 1; OPTIMIZE TABLE t", &["t"]).await;
}
