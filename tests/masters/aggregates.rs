//! Aggregates, against the master's own.

use futures::TryStreamExt;
use nearcopy::*;
use rand::prelude::*;

use crate::harness::{Kind, Master, Stack, seeded};

on_masters!([sqlite, postgres, mariadb, mysql84]: random_aggregates_equal_the_masters);
on_masters!([postgres]: decimals_are_exact);
on_masters!([postgres, mariadb]: enums_and_times_are_ranked);
on_masters!([mariadb]: extremes_go_by_the_order_of_queries);

async fn lines(aggregate: &Aggregate, reader: &dyn Repository) -> Result<Vec<String>> {
    let cell = |value: &Value| if value.is_null() { "NULL".into() } else { value.to_string() };
    let line = |row: Row| Vec::from_iter(row.values().iter().map(cell)).join("|");
    reader.aggregate(aggregate).await?.map_ok(line).try_collect().await
}

/// Whether the lines agree but for what the master leaves open: their order, the spelling of a
/// group, and the last digits of a float or a mean.
fn agree(found: &str, expected: &str) -> bool {
    let cells = |lines: &str| {
        let cell =
            |cell: &str| cell.parse::<f64>().map_err(|_| cell.replace("NULL", "").to_lowercase());
        let mut lines =
            Vec::from_iter(lines.lines().map(|line| Vec::from_iter(line.split('|').map(cell))));
        lines.sort_by(|a, b| a.partial_cmp(b).unwrap());
        lines.concat()
    };
    let (found, expected) = (cells(found), cells(expected));
    let is_close = |(a, b): (&Result<f64, _>, &Result<f64, _>)| {
        a == b || matches!((a, b), (Ok(a), Ok(b)) if (a - b).abs() < 1e-4)
    };
    found.len() == expected.len() && found.iter().zip(&expected).all(is_close)
}

async fn random_aggregates_equal_the_masters(kind: Kind) {
    let master = Master::new(
        kind,
        "CREATE TABLE shop (id integer PRIMARY KEY, city WORDS); INSERT INTO shop VALUES (0, 'lima'), (1, 'oslo'), (2, 'oslo');
         CREATE TABLE sale (id integer PRIMARY KEY, n integer, tag CI, price decimal(6, 2), ratio double precision,
             shop_id integer, FOREIGN KEY (shop_id) REFERENCES shop (id)); CREATE INDEX by_n ON sale (n)",
    );
    let mut random = seeded();
    let mut pick = |choices: &[&'static str]| *choices.choose(&mut random).unwrap();
    let mut row = |id| {
        let values = [
            pick(&["-2", "0", "1", "3", "NULL"]),
            pick(&["'a'", "'A'", "'b'", "'Bc'", "NULL"]),
            pick(&["-1.5", "0.1", "0.2", "9999.99", "NULL"]),
            pick(&["0.1", "-7.25", "1000", "NULL"]),
            pick(&["0", "1", "2", "NULL"]),
        ];
        format!("({id}, {})", values.join(", "))
    };
    master.sql(&format!(
        "INSERT INTO sale VALUES {}",
        Vec::from_iter((0..700).map(&mut row)).join(", ")
    ));

    let mut aggregates = Vec::new();
    let mut statements = String::new();
    for _ in 0..60 {
        let mut group =
            Vec::from_iter([0, 1].map(|_| pick(&["", "", "n", "tag", "price", "shop.city"])));
        group.retain(|column| !column.is_empty());
        group.dedup();
        let values = [0, 1, 2].map(|_| {
            format!(
                "{}({})",
                pick(&["count", "sum", "min", "max", "avg"]),
                pick(&["n", "price", "ratio"])
            )
        });
        let bound = pick(&["-5", "0", "2", "9"]);

        let query = Query::parse("sale", "n > ?").unwrap().bind([bound]).unwrap();
        let aggregate = Aggregate::new(query)
            .group_by(group.clone())
            .value("all", "count")
            .value("last", "max(shop.city)");
        aggregates.push(
            (0..)
                .zip(&values)
                .fold(aggregate, |aggregate, (at, value)| aggregate.value(format!("v{at}"), value)),
        );

        let columns = String::from_iter(group.iter().map(|column| format!("{column}, ")));
        let grouped =
            if group.is_empty() { String::new() } else { format!("GROUP BY {}", group.join(", ")) };
        statements += &format!(
            "SELECT {columns} count(*), max(shop.city), {} FROM sale LEFT JOIN shop ON shop.id = shop_id WHERE n > {bound} {grouped}; SELECT 'end';",
            values.join(", ")
        );
    }

    let sql = Sql::open(SqlOptions::new(&master.url)).await.unwrap();
    let stack = Stack::new(&master).await;
    let answers = master.sql(&statements) + "\n";
    assert_eq!(answers.matches("end\n").count(), aggregates.len());
    for (aggregate, expected) in aggregates.iter().zip(answers.split("end\n")) {
        let found = lines(aggregate, &*stack).await.unwrap();
        assert!(agree(&found.join("\n"), expected), "{aggregate:?}\n{found:#?}\n{expected}");
        assert_eq!(found, lines(aggregate, &sql).await.unwrap(), "{aggregate:?}");
    }
}

async fn decimals_are_exact(kind: Kind) {
    let master = Master::new(
        kind,
        "CREATE TABLE t (id serial PRIMARY KEY, g integer, x numeric, n bigint);
         INSERT INTO t (g, x, n) SELECT i % 40, round(((i * 7919 % 1000 - 400) * 10::numeric ^ (i % 40 - 15)) / 7, i % 23), i * i * (i % 40)
             FROM generate_series(1, 150) i;
         INSERT INTO t (g, x, n) VALUES (40, 1e60, 9223372036854775807), (40, 1e-60, 9223372036854775807), (40, 0, 9223372036854775807),
             (41, 'NaN', NULL), (41, 1, NULL), (42, 'Infinity', 0), (42, '-Infinity', 0), (43, '-Infinity', 1), (44, 0.00, -1)",
    );
    let functions = ["sum(x)", "avg(x)", "min(n)", "sum(n)", "avg(n)"];
    let aggregate = functions
        .iter()
        .fold(Aggregate::new(Query::new("t")).group_by(["g"]), |aggregate, text| {
            aggregate.value(*text, *text)
        });

    let expected =
        master.sql(&format!("SELECT g, {} FROM t GROUP BY g ORDER BY g", functions.join(", ")));
    let found = lines(&aggregate, &*Stack::new(&master).await).await.unwrap();
    for (found, expected) in found.iter().zip(expected.lines()) {
        assert_eq!(found.replace("NULL", ""), expected);
    }
    assert_eq!(found.len(), 45);
}

async fn enums_and_times_are_ranked(kind: Kind) {
    let (types, level) = match kind.is_postgres() {
        true => ("CREATE TYPE level AS ENUM ('low', 'mid', 'high');", "level"),
        false => ("", "enum('low', 'mid', 'high')"),
    };
    let master = Master::new(
        kind,
        &format!(
            r#"{types} CREATE TABLE t (id integer PRIMARY KEY, l {level}, at time, j json);
               INSERT INTO t VALUES (1, 'high', '9:00', '{{"n": 1.5}}'), (2, 'low', '10:00', '{{"n": 2}}'), (3, 'mid', '8:00', '{{"n": 2.0}}'), (4, 'low', '7:00', '{{"s": "x"}}')"#
        ),
    );
    let stack = Stack::new(&master).await;
    let all = || Aggregate::new(Query::new("t"));

    for (aggregate, statement) in [
        (
            all().group_by(["l"]).value("last", "max(at)"),
            "SELECT l, max(at) FROM t GROUP BY l ORDER BY l",
        ),
        (all().value("a", "min(l)").value("z", "max(l)"), "SELECT min(l), max(l) FROM t"),
    ] {
        assert_eq!(lines(&aggregate, &*stack).await.unwrap().join("\n"), master.sql(statement));
    }
    let by_json = all().group_by(["j.n"]).value("sum", "sum(j.n)");
    assert_eq!(lines(&by_json, &*stack).await.unwrap(), ["1.5|1.5", "2|4.0", "NULL|NULL"]);

    for (function, cause) in [
        ("sum(at)", "column at"),
        ("max(j)", "column j"),
        ("sum(j.s)", "no number"),
        ("summ(id)", "\"sum\"?"),
        ("count(distinct l)", "distinct"),
    ] {
        let refusal = lines(&all().value("v", function), &*stack).await.unwrap_err();
        assert!(refusal.message().contains(cause), "{refusal}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn groups_that_outgrow_memory_are_whole_and_in_order() {
    let directory = tempfile::tempdir().unwrap();
    let local = Local::open(LocalOptions::new(directory.path()).memory(1 << 20)).await.unwrap();
    let table = Table::builder("t")
        .column(Column::new("id", Type::Int))
        .column(Column::new("word", Type::Text));
    local.define(table.key(["id"]).build().unwrap()).await.unwrap();
    let row =
        |id: i32| Write::insert("t").set("id", id).set("word", format!("{:0>500}", id % 3000));
    local.write_all(&Vec::from_iter((0..9000).map(row))).await.unwrap();

    let aggregate = Aggregate::new(Query::new("t"))
        .group_by(["word"])
        .value("n", "count")
        .value("sum", "sum(id)")
        .value("top", "max(id)");
    let expected =
        Vec::from_iter((0..3000).map(|n| format!("{n:0>500}|3|{}|{}", 3 * n + 9000, n + 6000)));
    assert!(lines(&aggregate, &local).await.unwrap() == expected);
    let best = aggregate.order_by(["-sum"]).offset(1).limit(1);
    assert_eq!(lines(&best, &local).await.unwrap(), [expected[2998].clone()]);
}

async fn extremes_go_by_the_order_of_queries(kind: Kind) {
    let master = Master::new(
        kind,
        r#"CREATE TABLE t (id integer PRIMARY KEY, j json, e enum('in_progress', 'invoiced', 'done'));
        INSERT INTO t VALUES (1, '{"a": true}', 'done'), (2, '{"a": "x"}', 'done'), (3, '{"a": 1}', 'done'), (4, '{"a": false}', 'done')"#,
    );
    let stack = Stack::new(&master).await;
    let all = || Aggregate::new(Query::new("t"));

    assert_eq!(
        lines(&all().group_by(["j.a"]), &*stack).await.unwrap(),
        ["1", r#""x""#, "false", "true"]
    );
    assert_eq!(
        lines(&all().value("a", "min(j.a)").value("z", "max(j.a)"), &*stack).await.unwrap(),
        ["1|true"]
    );

    // No row has these labels yet, and the answer must not turn into an error once one does.
    let refusal = lines(&all().value("a", "min(e)"), &*stack).await.unwrap_err();
    assert!(refusal.message().contains("`in_progress` and `invoiced`"), "{refusal}");
}
