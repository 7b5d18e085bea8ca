//! Scalars inside JSON columns.

use nearcopy::*;
use rand::prelude::*;

use crate::harness::{Kind, Master, Stack, seeded};

on_masters!([sqlite, postgres, mariadb, mysql57, mysql84]: paths_lead_to_the_same_scalars);
on_masters!([sqlite, postgres, mariadb, mysql57, mysql84]: pages_go_past_extreme_numbers);
on_masters!([sqlite]: a_broken_key_hides_no_other);
on_masters!([postgres]: a_list_cannot_be_inflated_by_exponents);

const DOCUMENTS: [&str; 12] = [
    r#"{"a": 5, "b": {"c": "x"}}"#,
    r#"{"a": 5.0, "b": ["x", 2]}"#,
    r#"{"a": "5", "b": {"0": 1}}"#,
    r#"{"a": 1e1, "b": "x"}"#,
    r#"{"a": true, "b": [[1], {"c": "X "}]}"#,
    r#"{"a": null, "b": 7}"#,
    r#"{"a": {}, "q\"r.s": "caf\u00e9\n"}"#,
    r#"{"a": "true", "\u00e9": 9007199254740993}"#,
    r#"{"a": -0.25, "é": 9007199254740992, "*": false}"#,
    r#"{"b": "", "b": "again"}"#,
    "[5]",
    "5",
];

async fn ids(query: &Query, reader: &dyn Repository) -> Vec<i64> {
    let rows = query.all(reader).await.unwrap_or_else(|error| panic!("{error}: {query:?}"));
    rows.iter().map(|row| row.values()[0].as_i64().unwrap()).collect()
}

fn filtered(filter: &str, parameter: &str) -> Query {
    Query::parse("t", filter).unwrap().bind([Input::Json(parameter.into())]).unwrap()
}

async fn paths_lead_to_the_same_scalars(kind: Kind) {
    let second = if kind.is_postgres() { "jsonb" } else { "json" };
    let master = Master::new(
        kind,
        &format!(
            "CREATE TABLE t (id integer PRIMARY KEY, j json, k {second}, n integer, prior_id integer, FOREIGN KEY (prior_id) REFERENCES t (id))"
        ),
    );
    let sql = Sql::open(SqlOptions::new(&master.url)).await.unwrap();
    for (id, document) in (0..).zip(DOCUMENTS.map(Some).into_iter().chain([None])) {
        let row = Write::insert("t").set("id", id).set("prior_id", (id > 0).then_some(id - 1));
        sql.write(&row.set("j", document).set("k", document)).await.unwrap();
    }
    let stack = Stack::new(&master).await;

    for (filter, parameter, expected) in [
        ("j.a = ?", "5", &[0_i64, 1][..]),
        ("k.a = ?", r#""5""#, &[2]),
        ("j.a = ?", "true", &[4]),
        ("j.a != ?", "5", &[2, 3, 4, 6, 7, 8]),
        ("j.a > ?", "5", &[3]),
        ("j.a in ?", r#"[10, "true", null]"#, &[3, 7]),
        ("j.a = ?", "null", &[5, 9, 10, 11, 12]),
        ("k.b[0] = ?", r#""x""#, &[1]),
        (r#"k.b."0" = ?"#, "1", &[2]),
        ("k.b.1.c ilike ?", r#""x%""#, &[4]),
        ("k[0] = ?", "5", &[10]),
        (r#"j."q""r.s" = ?"#, r#""café\n""#, &[6]),
        ("j.é = ?", "9007199254740993", &[7]),
        ("prior.j.b.c = ?", r#""x""#, &[1]),
    ] {
        let query = filtered(filter, parameter);
        assert_eq!(ids(&query, &*stack).await, expected, "{filter} {parameter}");
        assert_eq!(ids(&query, &sql).await, expected, "on the master: {filter} {parameter}");
    }
    assert_eq!(
        ids(&Query::new("t").order_by(["j.a"]), &*stack).await[..8],
        [8, 0, 1, 3, 2, 7, 4, 5]
    );
    for (filter, parameter) in [("j.a = ?", "{}"), ("n.a = ?", "1"), ("j.a contains ?", "1")] {
        assert_eq!(
            filtered(filter, parameter).all(&*stack).await.unwrap_err().kind(),
            ErrorKind::Invalid
        );
    }

    let mut random = seeded();
    let mut pick = |choices: &[&'static str]| *choices.choose(&mut random).unwrap();
    for _ in 0..200 {
        let steps =
            [".a", ".a", ".b", ".b.c", ".b[0]", ".b[0][0]", ".b[1].c", "[0]", ".é", r#"."*""#];
        let [path, order] =
            [(); 2].map(|()| format!("{}{}", pick(&["j", "k", "prior.k"]), pick(&steps)));
        let mut scalar = || {
            pick(&[
                "5", "-0.25", "2", r#""5""#, r#""x""#, r#""X""#, r#""%""#, r#""""#, "true",
                "false", "null",
            ])
        };
        let (first, second) = (scalar(), scalar());
        let (operator, parameter) =
            match pick(&["=", "!=", "<", ">=", "in", "like", "ilike", "starts_with"]) {
                "in" => ("in", format!("[{first}, {second}]")),
                operator if operator.len() > 2 && !first.starts_with('"') => {
                    (operator, r#""x%""#.into())
                }
                operator => (operator, first.into()),
            };
        let query = filtered(&format!("{}{path} {operator} ?", pick(&["", "!"])), &parameter)
            .order_by([format!("{}{order}", pick(&["", "-"]))]);

        let expected = ids(&query, &sql).await;
        assert_eq!(ids(&query, &*stack).await, expected, "{query:?}");
        if let Some(next) = query.page(&*stack, 2).await.unwrap().next {
            assert_eq!(ids(&query.after(next.clone()), &*stack).await, expected[2..], "{query:?}");
            assert_eq!(ids(&query.after(next), &sql).await, expected[2..], "{query:?}");
        }
    }
}

async fn pages_go_past_extreme_numbers(kind: Kind) {
    let master = Master::new(
        kind,
        r#"CREATE TABLE t (id integer PRIMARY KEY, j json);
        INSERT INTO t VALUES (1, '{"a": 1.2345678901234567e-15}'), (2, '{"a": 1.2345678901234567e-15}'), (3, '{"a": 5}'),
            (4, '{"a": 1e40}'), (5, '{"a": 1e40}')"#,
    );
    let sql = Sql::open(SqlOptions::new(&master.url)).await.unwrap();
    let stack = Stack::new(&master).await;

    for reader in [&*stack as &dyn Repository, &sql] {
        for (order, expected) in [("j.a", [1, 2, 3, 4, 5]), ("-j.a", [4, 5, 3, 1, 2])] {
            let query = Query::new("t").order_by([order]);
            for size in 1..5 {
                let next = query.page(reader, size as u64).await.unwrap().next.unwrap();
                assert_eq!(ids(&query.after(next), reader).await, expected[size..]);
            }
        }
        assert_eq!(ids(&filtered("j.a > ?", "1e19"), reader).await, [4, 5]);
        assert_eq!(ids(&filtered("j.a in ?", "[5, 1e40]"), reader).await, [3, 4, 5]);
    }
}

async fn a_broken_key_hides_no_other(kind: Kind) {
    let master = Master::new(
        kind,
        r#"CREATE TABLE t (id integer PRIMARY KEY, j json); INSERT INTO t VALUES (1, '{"\ud800": 1, "a": 2}')"#,
    );
    assert_eq!(ids(&filtered("j.a = ?", "2"), &*Stack::new(&master).await).await, [1]);
}

async fn a_list_cannot_be_inflated_by_exponents(kind: Kind) {
    let master = Master::new(kind, "CREATE TABLE t (id integer PRIMARY KEY, j json, n numeric)");
    let stack = Stack::new(&master).await;
    let list = format!("[{}]", ["1e131000"; 20].join(","));
    for filter in ["j.a in ?", "n in ?"] {
        assert_eq!(
            filtered(filter, &list).all(&*stack).await.unwrap_err().kind(),
            ErrorKind::TooLarge
        );
        assert!(ids(&filtered(filter, "[1e131000]"), &*stack).await.is_empty());
    }
}
