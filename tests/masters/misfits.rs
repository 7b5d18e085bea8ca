//! What a master would change, lose or confuse without a word.

use serde_json::json;

use crate::harness::{Kind, Master, Sidecar, until};

on_masters!([sqlite, postgres, postgres18, mariadb, mysql57, mysql84]: a_value_that_would_change_is_refused_by_name);
on_masters!([postgres, postgres18]: clashing_names_are_reported, unlogged_changes_are_not_missed);
on_masters!([mariadb, mysql57, mysql84]: emoji_are_as_equal_as_on_the_master, a_table_that_cannot_roll_back_is_not_written);

async fn a_value_that_would_change_is_refused_by_name(kind: Kind) {
    let master = Master::new(kind, "");
    let cases: &[(&str, &str)] = master.pick(
        &[("integer", "12345678901234567891")],
        &[
            ("numeric(4,1)[]", "{1.26}"),
            ("time(0)", "10:00:00.7"),
            ("\"char\"", "abc"),
            ("real", "1e-60"),
            ("float8", "1e-400"),
            ("int2", "40000"),
            ("varchar(3)", "abcd"),
            ("inet", "x"),
        ],
        &[
            ("time", "10:00:00.7"),
            ("enum('2', '1', '')", "3"),
            ("enum('\u{1f600}', '\u{1f601}') COLLATE utf8mb4_general_ci", "\u{1f601}"),
            ("float", "1e-60"),
        ],
    );
    let columns =
        String::from_iter(cases.iter().enumerate().map(|(at, (ty, _))| format!(", c{at} {ty}")));
    master.sql(&format!("CREATE TABLE t (id integer PRIMARY KEY, version integer{columns}); INSERT INTO t (id, version) VALUES (1, 1)"));
    let sidecar = Sidecar::ready(&master, "version_column = 'version'");
    for (at, (ty, text)) in cases.iter().enumerate() {
        let value =
            text.strip_prefix('{').map_or(json!(text), |item| json!([item.trim_end_matches('}')]));
        let reply =
            sidecar.patch("/v1/tables/t/rows/1", json!({ "version": 1, format!("c{at}"): value }));
        assert!(reply.refused(400, "invalid").contains(&format!("c{at}")), "{ty}: {}", reply.text);
    }
    assert_eq!(master.sql("SELECT version FROM t"), "1");
}

async fn clashing_names_are_reported(kind: Kind) {
    let master = Master::new(
        kind,
        r#"CREATE SCHEMA s; CREATE TABLE s.t (id AUTO); CREATE TABLE "s.t" (id AUTO); CREATE TABLE u (id AUTO)"#,
    );
    let sidecar = Sidecar::ready(&master, "version_column = 'verison'");
    assert!(sidecar.table_status("s.t")["reason"].as_str().unwrap().contains("clashes"));
    assert!(sidecar.cli(&["check"]).1.contains("no table has the version column"));
}

async fn unlogged_changes_are_not_missed(kind: Kind) {
    let schema = "CREATE TABLE d (id integer PRIMARY KEY DEFERRABLE); ALTER TABLE d REPLICA IDENTITY FULL;
        CREATE TYPE pair AS (x integer); CREATE TABLE t (id integer PRIMARY KEY, p pair); INSERT INTO t VALUES (1, '(1)')";
    let master = Master::new(kind, schema);
    let sidecar = Sidecar::ready(&master, "follow = true");
    assert!(sidecar.table_status("d")["reason"].as_str().unwrap().contains("deferrable"));
    master.sql("ALTER TYPE pair ADD ATTRIBUTE y integer");
    until("the new attribute shows", || sidecar.row("t", 1)["p"] == "(1,)");
}

async fn emoji_are_as_equal_as_on_the_master(kind: Kind) {
    // Only MariaDB still has years of two digits.
    let year = if kind == Kind::MariaDb { "year(2)" } else { "year" };
    let master = Master::new(
        kind,
        &format!("CREATE TABLE t (id integer PRIMARY KEY, loose CI, strict WORDS, y {year})"),
    );
    let sidecar = Sidecar::ready(&master, "follow = true");
    for (id, emoji) in ["\u{1f44d}", "\u{1f44e}"].iter().enumerate() {
        sidecar
            .post(
                "/v1/tables/t/rows",
                json!({ "id": id, "loose": emoji, "strict": emoji, "y": 69 }),
            )
            .expect(201);
    }
    let count = |column| {
        sidecar
            .post(
                "/v1/tables/t/count",
                json!({ "filter": format!("{column} = ?"), "params": ["\u{1f44e}"] }),
            )
            .json["count"]
            .clone()
    };
    assert_eq!((["loose", "strict"].map(count), sidecar.drift()), ([json!(2), json!(1)], Some(0)));
}

async fn a_table_that_cannot_roll_back_is_not_written(kind: Kind) {
    let master = Master::new(
        kind,
        "CREATE TABLE t (id integer PRIMARY KEY) ENGINE = MyISAM; INSERT INTO t VALUES (1)",
    );
    let sidecar = Sidecar::ready(&master, "");
    assert!(
        sidecar
            .post("/v1/tables/t/rows", json!({ "id": 2 }))
            .refused(403, "forbidden")
            .contains("MyISAM")
    );
    assert_eq!(sidecar.count("t"), 1);
}

#[test]
fn each_key_of_an_untyped_column_has_a_url() {
    let master = Master::new(Kind::Sqlite, "CREATE TABLE t (k PRIMARY KEY)");
    let sidecar = Sidecar::ready(&master, "");
    for key in [
        json!(2),
        json!("2"),
        json!(1.5),
        json!("1.5"),
        json!("Infinity"),
        json!({ "$bytes": "AA==" }),
    ] {
        let inserted = sidecar.post("/v1/tables/t/rows", json!({ "k": key }));
        assert_eq!(sidecar.get(inserted.header("location").unwrap()).expect(200)["k"], key);
    }
}
