//! A binlog that leaves things out.

use std::time::SystemTime;

use super::{Watched, await_followed, following_as_app};
use crate::harness::{Kind, Master, Stack, until};
use crate::replication::ONE_ROW;

on_masters!([mariadb, mysql57, mysql84]:
    partial_row_images_are_completed, what_the_log_cannot_tell_is_left_out, a_filter_leaves_all_out,
    a_replica_is_followed_only_if_it_logs_what_it_applies, a_run_without_the_log_is_made_up_for,
    no_cascade_is_lost_while_the_parent_is_not_followed, a_cascade_brings_a_row_into_the_filter,
    rights_on_columns_hide_no_cascade);
on_masters!([mariadb]: mariadbs_own_formats_are_left_out, compressed_events_are_made_up_for);
on_masters!([mysql84]: compressed_transactions_and_partial_json_arrive);

async fn partial_row_images_are_completed(kind: Kind) {
    let schema = "CREATE TABLE t (id integer PRIMARY KEY, a integer DEFAULT 4, body text, at timestamp NULL,
            twice integer AS (a * 2) VIRTUAL, thrice integer AS (a * 3) STORED, hour integer AS (hour(at)) VIRTUAL);
        CREATE TABLE plain (id integer PRIMARY KEY, a integer DEFAULT 4, body text);
        INSERT INTO t (id, body) VALUES (1, 'old'); INSERT INTO plain VALUES (1, 1, 'old')";
    let watched = Watched::new(Master::private(kind, schema), &["t", "plain"]).await;
    let rescans = watched.count_rescans();

    for table in ["t", "plain"] {
        for (image, statement) in [
            ("MINIMAL", "UPDATE ? SET a = 5"),
            ("NOBLOB", "REPLACE INTO ? (id, a) VALUES (1, 2)"),
            ("MINIMAL", "INSERT INTO ? (id) VALUES (2)"),
            ("MINIMAL", "UPDATE ? SET id = id + 10"),
            ("MINIMAL", "DELETE FROM ? WHERE id = 11"),
        ] {
            let statement = statement.replace('?', table);
            watched
                .survives(&format!("SET binlog_row_image = {image}; {statement}"), &[table])
                .await;
        }
    }
    watched
        .survives("SET time_zone = '+05:00'; UPDATE t SET at = '2020-01-01 12:00:00'", &["t"])
        .await;
    assert_eq!(rescans.await, 0);

    watched.master.sql("SET GLOBAL binlog_row_image = MINIMAL");
    assert!(watched.check_complains_of("binlog_row_image").await);
}

async fn what_the_log_cannot_tell_is_left_out(kind: Kind) {
    let master = Master::new(
        kind,
        "CREATE TABLE parent (id integer PRIMARY KEY, at time(2));
        CREATE TABLE child (id integer PRIMARY KEY, FOREIGN KEY (id) REFERENCES parent (id) ON DELETE CASCADE);
        CREATE TABLE grandchild (id integer PRIMARY KEY, FOREIGN KEY (id) REFERENCES child (id) ON DELETE CASCADE);
        CREATE TABLE coded (id integer PRIMARY KEY, code varchar(9) CHARSET latin2 UNIQUE);
        CREATE TABLE by_code (id integer PRIMARY KEY, code varchar(9) CHARSET latin2,
            FOREIGN KEY (code) REFERENCES coded (code) ON UPDATE SET NULL);
        CREATE TABLE fleeting (id integer PRIMARY KEY) ENGINE = MEMORY;
        CREATE TABLE part (id integer PRIMARY KEY) ENGINE = MyISAM;
        CREATE TABLE merged (id integer PRIMARY KEY) ENGINE = MERGE UNION (part)",
    );
    let stack = Stack::with(&master, |sql, _| {
        sql.follow = Some(crate::harness::follow(&master));
        // The rest of the row cannot be read past it, whether it is copied or not.
        sql.selection.tables.entry("parent".into()).or_default().exclude_columns =
            vec!["at".into()];
    });
    let watched = Watched { stack: stack.await, master };

    for (table, words) in [
        ("parent", "column at"),
        ("child", "cascades from parent"),
        ("grandchild", "cascades from parent"),
        ("by_code", "its column code"),
        ("fleeting", "MEMORY"),
        ("part", "MERGE"),
        ("merged", "its engine"),
    ] {
        watched.assert_left_out(table, words).await;
    }
}

async fn mariadbs_own_formats_are_left_out(kind: Kind) {
    let schema = "SET GLOBAL mysql56_temporal_format = OFF;
        CREATE TABLE times (id integer PRIMARY KEY, v time);
        CREATE TABLE precise (id integer PRIMARY KEY, v datetime(3));
        CREATE TABLE whole (id integer PRIMARY KEY, a datetime, b timestamp NULL, `rand(` integer, c integer AS (`rand(` + 1));
        CREATE TABLE aging (id integer PRIMARY KEY, born date, days integer AS (datediff(now(), born)))";
    let watched = Watched::new(Master::private(kind, schema), &["whole"]).await;
    watched.assert_left_out("times", "old format").await;
    watched.assert_left_out("precise", "old format").await;
    watched.assert_left_out("aging", "virtual column days").await;

    let rescans = watched.count_rescans();
    watched
        .survives(
            "INSERT INTO whole (id, a, b) VALUES (1, '2020-02-03 04:05:06', '2021-02-03 04:05:06')",
            &["whole"],
        )
        .await;
    assert_eq!(rescans.await, 0);

    watched.master.sql("SET GLOBAL mysql56_temporal_format = ON; ALTER TABLE times FORCE");
    await_followed(&watched.stack, "times").await;
    watched
        .survives("INSERT INTO times VALUES (1, '-01:00:00'), (2, '300:00:00')", &["times"])
        .await;
}

async fn a_filter_leaves_all_out(kind: Kind) {
    let master = Master::private_with(kind, &["--binlog-ignore-db=mysql"], ONE_ROW);
    let watched = Watched { stack: Stack::following(&master).await, master };
    watched.master.sql(&format!("USE mysql; TRUNCATE {}.t", watched.master.name));
    watched.judge("t", SystemTime::now()).await;
    watched.assert_left_out("t", "binlog-ignore-db").await;
}

async fn a_replica_is_followed_only_if_it_logs_what_it_applies(kind: Kind) {
    let replica = Master::private_with(kind, &["--server-id=2", "--log-slave-updates=0"], ONE_ROW);
    let source = Master::private(kind, "");
    let name = replica.name.clone();
    source.sql(&format!("CREATE DATABASE {name}; USE {name}; {ONE_ROW}"));

    let in_its_terms = |statements: &str| match kind {
        Kind::MySql84 => statements
            .replace("MASTER STATUS", "BINARY LOG STATUS")
            .replace("MASTER TO", "REPLICATION SOURCE TO")
            .replace("MASTER", "SOURCE")
            .replace("SLAVE", "REPLICA"),
        _ => statements.to_owned(),
    };
    let end = source.sql(&in_its_terms("SHOW MASTER STATUS"));
    let [file, offset, ..] = Vec::from_iter(end.split('|'))[..] else { panic!("{end}") };
    replica.sql(&in_its_terms(&format!(
        "CHANGE MASTER TO MASTER_HOST = '127.0.0.1', MASTER_PORT = {}, MASTER_USER = 'root',
            MASTER_LOG_FILE = '{file}', MASTER_LOG_POS = {offset}",
        source.server().port
    )));
    let replicate = |replica: &Master, n: u32| {
        source.sql(&format!("UPDATE {name}.t SET n = {n}"));
        replica.sql(&in_its_terms("START SLAVE"));
        until("it is replicated", || replica.sql("SELECT n FROM t") == n.to_string());
    };

    // It replicates for a while that nobody sees.
    let watched = Watched::new(replica, &["t"]).await;
    let watched = watched
        .restart(|replica| {
            replicate(replica, 1);
            replica.sql(&in_its_terms("STOP SLAVE"));
        })
        .await;
    watched.assert_right_once_current(&["t"]).await;

    replicate(&watched.master, 2);
    watched.judge("t", SystemTime::now()).await;
    watched.assert_left_out("t", "log_slave_updates").await;

    watched.master.server().restart_with(&["--server-id=2", "--log-slave-updates=1"]);
    await_followed(&watched.stack, "t").await;
    replicate(&watched.master, 3);
    watched.assert_right_once_current(&["t"]).await;
}

async fn a_run_without_the_log_is_made_up_for(kind: Kind) {
    let watched = Watched::new(Master::private(kind, ONE_ROW), &["t"]).await;
    let rescans = watched.count_rescans();
    watched.survives("FLUSH BINARY LOGS; UPDATE t SET n = 1; SET GLOBAL binlog_checksum = NONE; UPDATE t SET n = 2", &["t"]).await;
    assert_eq!(rescans.await, 0, "a new file alone is no restart");

    let watched = watched
        .restart(|master| {
            master.server().restart_with(&["--skip-log-bin"]);
            master.sql("UPDATE t SET n = 3");
            master.server().restart_with(&[]);
        })
        .await;
    watched.assert_right_once_current(&["t"]).await;
}

async fn no_cascade_is_lost_while_the_parent_is_not_followed(kind: Kind) {
    let schema = "CREATE TABLE parent (id integer PRIMARY KEY); INSERT INTO parent VALUES (1), (2);
        CREATE TABLE child (id integer PRIMARY KEY, FOREIGN KEY (id) REFERENCES parent (id) ON DELETE CASCADE);
        INSERT INTO child VALUES (1), (2)";
    let watched = Watched::new(Master::new(kind, schema), &["parent", "child"]).await;
    watched
        .survives(
            "ALTER TABLE parent ADD x integer; DELETE FROM parent WHERE id = 1",
            &["child", "parent"],
        )
        .await;

    for statement in ["ALTER TABLE parent ADD at time(1)", "DELETE FROM parent"] {
        watched.master.sql(statement);
        watched.judge("child", SystemTime::now()).await;
    }
    watched.assert_left_out("child", "cascades from parent").await;
}

const FAMILY: &str = "CREATE TABLE parent (id integer PRIMARY KEY); INSERT INTO parent VALUES (1);
    CREATE TABLE child (id integer PRIMARY KEY, p integer, FOREIGN KEY (p) REFERENCES parent (id) ON DELETE SET NULL);
    INSERT INTO child VALUES (1, 1);";

async fn a_cascade_brings_a_row_into_the_filter(kind: Kind) {
    let master = Master::new(kind, FAMILY);
    let stack = Stack::with(&master, |sql, _| {
        sql.follow = Some(crate::harness::follow(&master));
        let orphans = sql.selection.tables.entry("child".into()).or_default();
        orphans.filter = Some("p = ?".into());
        orphans.params = vec!["null".into()];
    })
    .await;
    await_followed(&stack, "child").await;
    Watched { stack, master }.survives("DELETE FROM parent", &["child"]).await;
}

async fn rights_on_columns_hide_no_cascade(kind: Kind) {
    let grants = "CREATE USER app IDENTIFIED BY 'x'; GRANT REPLICATION SLAVE, REPLICATION CLIENT ON *.* TO app;
        GRANT SELECT ON parent TO app; GRANT SELECT (id, p) ON child TO app";
    let master = Master::private(kind, &format!("{FAMILY} {grants}"));
    let watched = Watched { stack: following_as_app(&master).await, master };
    watched.assert_left_out("child", "rights on single columns").await;

    watched.master.sql("GRANT REFERENCES ON child TO app");
    await_followed(&watched.stack, "child").await;
    watched.survives("DELETE FROM parent", &["child"]).await;
}

async fn compressed_events_are_made_up_for(kind: Kind) {
    let schema = "CREATE TABLE t (id integer PRIMARY KEY, pad text); SET GLOBAL log_bin_compress_min_len = 10";
    let mut watched = Watched::new(Master::private(kind, schema), &["t"]).await;
    for statement in ["INSERT INTO t VALUES (1, repeat('x', 500))", "TRUNCATE /* long enough */ t"]
    {
        let compressed = format!(
            "SET GLOBAL log_bin_compress = ON; {statement}; SET GLOBAL log_bin_compress = OFF"
        );
        watched = watched.restart(|master| _ = master.sql(&compressed)).await;
        watched.assert_right_once_current(&["t"]).await;
    }
}

async fn compressed_transactions_and_partial_json_arrive(kind: Kind) {
    let schema = r#"CREATE TABLE t (id integer PRIMARY KEY, a json, b json); INSERT INTO t VALUES (1, '{"n": 1}', '{"n": 1}')"#;
    let watched = Watched::new(Master::new(kind, schema), &["t"]).await;
    for statements in [
        "SET binlog_transaction_compression = ON; BEGIN; INSERT INTO t VALUES (2, '[]', NULL); UPDATE t SET id = 3 WHERE id = 2; COMMIT",
        "SET binlog_row_value_options = PARTIAL_JSON; UPDATE t SET b = json_set(b, '$.n', 2)",
        "SET binlog_row_value_options = PARTIAL_JSON, binlog_row_image = MINIMAL; UPDATE t SET b = json_set(b, '$.n', 3)",
    ] {
        watched.survives(statements, &["t"]).await;
    }
}
