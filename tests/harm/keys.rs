//! A copy is whole, and a write finds its own row, whatever the key.

use nearcopy::capability::{ResyncCapability, ResyncOptions, ResyncState, TableState};
use nearcopy::{ErrorKind, Query, RepositoryExt, Write};
use serde_json::json;

use super::open;
use crate::harness::{Kind, Master, Sidecar, Stack, eventually, until};

on_masters!([postgres, postgres18]: a_type_outside_the_search_path_compares_as_its_index, a_domain_over_an_enum_is_a_key);
on_masters!([postgres]: a_count_shows_pages_that_skip_or_circle, an_index_that_is_stricter_than_its_column_is_no_key);
on_masters!([mariadb, mysql57, mysql84]: labels_that_the_catalog_garbles_are_read_once);
on_masters!([sqlite]: a_key_goes_by_the_collation_of_its_index, a_key_may_be_text_that_is_not_utf8);
on_masters!([sqlite, postgres, mariadb]: writes_are_not_taken_for_pages_that_fail);
on_masters!([sqlite, postgres]: a_row_that_cannot_be_read_is_told_of);

/// Requires `t` to be whole, and both kinds of resync to find a change to each of its rows.
async fn assert_whole(master: &Master, rows: u64) -> Stack {
    let stack = Stack::with(master, |_, options| options.digest_rows = 1).await;
    assert_eq!(stack.count(&Query::new("t")).await.unwrap(), rows);
    for is_full in [false, true] {
        master.sql("UPDATE t SET n = n + 1");
        let mut options = ResyncOptions::default();
        options.full = is_full;
        // Stretches are no longer than a burst.
        options.rows_per_second = 5000.try_into().ok();
        let report = stack.resync(options).await;
        assert_eq!([report.inserted, report.updated, report.deleted], [0, rows, 0]);
    }
    stack
}

const MIXED_CASE: &str = "CASE WHEN i % 2 = 0 THEN 'u' ELSE 'U' END || (1000 + i)";

async fn a_type_outside_the_search_path_compares_as_its_index(kind: Kind) {
    let master = Master::new(
        kind,
        r#"CREATE SCHEMA "ext s"; CREATE EXTENSION citext SCHEMA "ext s"; CREATE EXTENSION ltree SCHEMA "ext s";
           CREATE TABLE t (email "ext s".citext COLLATE "C", part integer, path "ext s".ltree, n integer, PRIMARY KEY (email, part, path));
           CREATE TABLE u (email "ext s".citext PRIMARY KEY); INSERT INTO u VALUES ('a'), ('b')"#,
    );
    master.generate("t", &format!("{MIXED_CASE}, 1, 'a.b', 0"), 1001);
    let stack = assert_whole(&master, 1001).await;

    stack.write(&Write::update("t", ("U1002", 1, "a.b")).set("n", 9)).await.unwrap();
    assert_eq!(stack.row("t", ("u1002", 1, "a.b")).await["n"], 9);
    let by_other_case = Query::parse("u", "email = ?").unwrap().bind(["A"]).unwrap();
    assert_eq!(by_other_case.delete_all(&*stack).await.unwrap().0, 1);
}

async fn a_domain_over_an_enum_is_a_key(kind: Kind) {
    let master = Master::new(
        kind,
        "CREATE TYPE mood AS ENUM ('sad', 'fine', 'glad'); CREATE DOMAIN known mood;
         CREATE TABLE t (mood known, id integer, n integer, PRIMARY KEY (mood, id));
         CREATE TABLE u (mood known PRIMARY KEY); INSERT INTO u VALUES ('sad'), ('glad')",
    );
    master.generate("t", "(enum_range(NULL::mood))[1 + i % 3], i, 0", 300);
    let stack = assert_whole(&master, 300).await;

    stack.write(&Write::update("t", ("fine", 1)).set("n", 9)).await.unwrap();
    assert_eq!(Query::new("u").delete_all(&*stack).await.unwrap().0, 2);
}

async fn a_count_shows_pages_that_skip_or_circle(kind: Kind) {
    // An operator ahead of pg_catalog's stands for any cause that nobody has thought of.
    for meaning in ["text_gt($1, 'u1900') AND text_gt($1, $2)", "textne($1, $2)"] {
        let master = Master::new(
            kind,
            &format!(
                "CREATE TABLE t (name text PRIMARY KEY, n integer);
                 CREATE FUNCTION odd(text, text) RETURNS bool IMMUTABLE LANGUAGE sql AS $$ SELECT {meaning} $$;
                 CREATE OPERATOR > (LEFTARG = text, RIGHTARG = text, FUNCTION = odd)"
            ),
        );
        master.sql(&format!("ALTER DATABASE {} SET search_path = public, pg_catalog", master.name));
        master.generate("t", "'u' || (1000 + i), 0", 1001);
        assert_whole(&master, 1001).await;
    }
}

async fn writes_are_not_taken_for_pages_that_fail(kind: Kind) {
    let master = Master::new(kind, "CREATE TABLE t (name WORDS PRIMARY KEY)");
    master.generate("t", "'u' || (1000 + i)", 300);
    let sidecar = Sidecar::ready(&master, "watch = false");

    // Once the first pages have been read, rows move from there to the end.
    let slow = json!({ "full": true, "rows_per_second": 100 });
    let job = format!("/v1/resyncs/{}", sidecar.post("/v1/resyncs", slow).expect(202)["id"])
        .replace('"', "");
    let mut moved = 0;
    until("the resync ends", || {
        if moved < 300 {
            moved += 1;
            master.sql(&format!("UPDATE t SET name = 'v{moved}' WHERE name = 'u{}'", 1000 + moved));
        }
        sidecar.get(&job).json["state"] == "done"
    });
    assert!(!sidecar.log().contains("in one statement"), "{}", sidecar.log());
}

async fn an_index_that_is_stricter_than_its_column_is_no_key(kind: Kind) {
    let master = Master::new(
        kind,
        r#"CREATE COLLATION loose (provider = icu, locale = 'und-u-ks-level2', deterministic = false);
           CREATE TABLE collated (a text COLLATE loose NOT NULL); CREATE UNIQUE INDEX ON collated (a COLLATE "C");
           CREATE TABLE classed (a CI NOT NULL); CREATE UNIQUE INDEX ON classed (a text_ops);
           CREATE TABLE plain (a text NOT NULL); CREATE UNIQUE INDEX ON plain (a COLLATE "C" text_pattern_ops)"#,
    );
    let stack = Stack::new(&master).await;
    let states = ["collated", "classed", "plain"].map(|table| stack.table_status(table).state);
    assert_eq!(states, [TableState::Skipped, TableState::Skipped, TableState::Ready]);
}

async fn labels_that_the_catalog_garbles_are_read_once(kind: Kind) {
    let master = Master::new(
        kind,
        "CREATE TABLE t (kind enum('👍', '🎉', 'ok') COLLATE utf8mb4_bin, post integer, n integer, PRIMARY KEY (kind, post))",
    );
    master.generate("t", "1 + i % 3, i, 0", 900);
    assert_whole(&master, 900).await;
}

async fn a_key_goes_by_the_collation_of_its_index(kind: Kind) {
    for schema in [
        "CREATE TABLE t (a text COLLATE NOCASE, n integer, PRIMARY KEY (a COLLATE BINARY))",
        "CREATE TABLE t (a text COLLATE NOCASE NOT NULL, n integer); CREATE UNIQUE INDEX i ON t (a COLLATE BINARY)",
    ] {
        let master = Master::new(kind, schema);
        master.sql("INSERT INTO t VALUES ('a', 0)");
        master.generate(
            "t",
            "CASE WHEN i % 2 = 0 THEN 'ab' ELSE 'AB' END || (1000 + (i + 1) / 2), 0",
            200,
        );
        let stack = assert_whole(&master, 201).await;

        stack.write(&Write::update("t", "ab1001").set("n", 9)).await.unwrap();
        stack.write(&Write::delete("t", "AB1002")).await.unwrap();
        let by_filter = Query::parse("t", "n = ?").unwrap().bind([9]).unwrap();
        assert_eq!(by_filter.delete_all(&*stack).await.unwrap().0, 1);
        let neither = stack.write(&Write::delete("t", "Ab1003")).await;
        assert_eq!(neither.unwrap_err().kind(), ErrorKind::NotFound);

        let left = "SELECT a FROM t WHERE a IN ('ab1001', 'ab1002') ORDER BY a";
        assert_eq!(master.sql(left), "AB1001\nab1002");
        assert_eq!(stack.repairs().await, [0; 3]);
    }
}

async fn a_key_may_be_text_that_is_not_utf8(kind: Kind) {
    let master = Master::new(kind, "CREATE TABLE t (a text PRIMARY KEY, n integer)");
    master.generate("t", "(1000 + i) || CAST(x'e9' AS text), 0", 200);
    assert_whole(&master, 200).await;
}

async fn a_row_that_cannot_be_read_is_told_of(kind: Kind) {
    let mut master = Master::new(kind, "");
    if kind.is_postgres() {
        let old = format!("{}_old", master.name);
        master.sql(&format!("CREATE DATABASE {old} ENCODING SQL_ASCII LOCALE 'C' LOCALE_PROVIDER libc TEMPLATE template0"));
        master.url = master.url.replace(&master.name, &old);
    }
    let backdoor = open(&master.url).await.unwrap();
    backdoor.execute("CREATE TABLE t (name text PRIMARY KEY, n integer)").await.unwrap();
    let stack = Stack::new(&master).await;

    let (name, cause) = master.pick(
        ("NULL", "NULL in its primary key"),
        (r"convert_from('\xe9', 'SQL_ASCII')", "0xe9"),
        ("", ""),
    );
    backdoor.execute(&format!("INSERT INTO t VALUES ({name}, 1)")).await.unwrap();
    let job = stack.require::<dyn ResyncCapability>().unwrap().start(ResyncOptions::default());
    assert_eq!(job.unwrap().wait().await.state, ResyncState::Failed);
    assert!(stack.table_status("t").reason.unwrap().contains(cause));

    backdoor.execute("DELETE FROM t").await.unwrap();
    stack.repairs().await;
    eventually("the status is clear", async || stack.table_status("t").reason.is_none()).await;
}
