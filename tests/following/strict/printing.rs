//! PostgreSQL values that change with no row logged.

use nearcopy::{Repository, Sql, SqlOptions, TransactionOptions};

use super::{Watched, rows};
use crate::harness::{Kind, Master, Stack};

on_masters!([postgres, postgres18]:
    a_type_changes_at_any_depth, a_setting_changes_how_values_print, names_of_objects_are_not_followed);
on_masters!([postgres]: no_read_goes_back_to_an_earlier_way_of_printing);
on_masters!([postgres18]: a_virtual_column_gets_another_expression, a_generated_identity_is_not_published);

async fn a_type_changes_at_any_depth(kind: Kind) {
    let mut schema = "CREATE TYPE mood AS ENUM ('ok'); CREATE TYPE pair AS (m mood, n integer);
        CREATE DOMAIN pairs AS pair[]; CREATE TYPE nest AS (p pairs); CREATE TABLE model (m mood);
        CREATE TYPE moods AS RANGE (subtype = mood, multirange_type_name = many_moods);"
        .to_owned();
    let columns = [
        ("flat", "mood", "'ok'"),
        ("composite", "pair", "'(ok,1)'"),
        ("nested", "nest[]", "ARRAY[ROW(ARRAY['(ok,1)'::pair])::nest]"),
        ("of_a_row", "model", "'(ok)'"),
        ("ranged", "moods", "'[ok,ok]'"),
        ("multiranged", "many_moods", "'{[ok,ok]}'"),
    ];
    for (table, ty, value) in columns {
        schema += &format!(
            "CREATE TABLE {table} (id integer PRIMARY KEY, v {ty}); INSERT INTO {table} VALUES (1, {value});"
        );
    }
    let tables = columns.map(|(table, ..)| table);
    let watched = Watched::new(Master::new(kind, &schema), &tables).await;

    for statements in [
        "ALTER TYPE mood RENAME VALUE 'ok' TO 'fine'",
        "ALTER TYPE pair ADD ATTRIBUTE more integer; ALTER TABLE model ADD more integer",
        "ALTER TYPE pair DROP ATTRIBUTE n",
        // The log has the label as it was then.
        "ALTER TYPE mood RENAME VALUE 'fine' TO 'odd'; INSERT INTO flat VALUES (2, 'odd');
            ALTER TYPE mood RENAME VALUE 'odd' TO 'fine'",
    ] {
        watched.survives(statements, &tables).await;
    }
}

async fn a_setting_changes_how_values_print(kind: Kind) {
    let schema = "CREATE TEXT SEARCH CONFIGURATION ours (COPY = english);
        CREATE TABLE t (id integer PRIMARY KEY, v interval, c regconfig); INSERT INTO t VALUES (1, '1 day', 'ours')";
    let watched = Watched::new(Master::new(kind, schema), &["t"]).await;
    let name = &watched.master.name;
    for statements in [
        &format!("ALTER DATABASE {name} SET IntervalStyle = iso_8601"),
        "INSERT INTO t VALUES (2, '2 days')",
        "ALTER TEXT SEARCH CONFIGURATION ours RENAME TO theirs",
        "CREATE SCHEMA words; ALTER TEXT SEARCH CONFIGURATION theirs SET SCHEMA words",
        "ALTER SCHEMA words RENAME TO terms",
    ] {
        watched.survives(statements, &["t"]).await;
    }
}

/// Otherwise a copy could be loaded in the old way and be taken for one in the new.
async fn no_read_goes_back_to_an_earlier_way_of_printing(kind: Kind) {
    let schema =
        "CREATE TABLE t (id integer PRIMARY KEY, v interval); INSERT INTO t VALUES (1, '1 day')";
    let master = Master::new(kind, schema);
    let sql = Sql::open(SqlOptions::new(&master.url)).await.unwrap();
    let on_old_connection = sql.begin(TransactionOptions::default()).await.unwrap();
    assert_eq!(rows(&*on_old_connection, "t").await, [r#"{"id":1,"v":"1 day"}"#]);

    master.sql(&format!("ALTER DATABASE {} SET IntervalStyle = iso_8601", master.name));
    assert_eq!(rows(&sql, "t").await, [r#"{"id":1,"v":"P1D"}"#]);
    on_old_connection.commit().await.unwrap();
    assert_eq!(rows(&sql, "t").await, [r#"{"id":1,"v":"P1D"}"#]);
}

async fn names_of_objects_are_not_followed(kind: Kind) {
    let master = Master::new(kind, "CREATE TABLE t (id integer PRIMARY KEY, v regclass[])");
    let watched = Watched { stack: Stack::following(&master).await, master };
    watched.assert_left_out("t", "renaming logs no row").await;
}

async fn a_virtual_column_gets_another_expression(kind: Kind) {
    let schema =
        "CREATE TABLE t (id integer PRIMARY KEY, v integer GENERATED ALWAYS AS (id * 2) VIRTUAL);
        CREATE PUBLICATION nearcopy FOR ALL TABLES";
    let watched = Watched::new(Master::new(kind, schema), &["t"]).await;
    watched.survives("INSERT INTO t VALUES (1)", &["t"]).await;
    watched.survives("ALTER TABLE t ALTER v SET EXPRESSION AS (id * 3)", &["t"]).await;
}

async fn a_generated_identity_is_not_published(kind: Kind) {
    let schema =
        "CREATE TABLE t (id integer PRIMARY KEY, v integer GENERATED ALWAYS AS (id * 2) STORED);
        ALTER TABLE t REPLICA IDENTITY FULL; INSERT INTO t VALUES (1)";
    let master = Master::new(kind, schema);
    let watched = Watched { stack: Stack::following(&master).await, master };
    watched.master.sql("UPDATE t SET id = 2");
    watched.assert_left_out("t", "generated column").await;
}
