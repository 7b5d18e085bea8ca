//! Enums, times, intervals and addresses, against the master's own comparisons.

use nearcopy::*;
use rand::prelude::*;

use crate::harness::{Kind, Master, Stack, eventually, seeded};

on_masters!([postgres, postgres18, mariadb, mysql57, mysql84]: values_compare_and_sort_as_on_the_master);
on_masters!([postgres]: intervals_compare_in_every_style, a_new_label_takes_its_place);
on_masters!([postgres, mysql84]: what_masters_read_differently_is_refused);

const TIMES: &[&str] =
    &["00:00", "9:00", "09:00:00.5", "09:00:00.50", "09:00:00.05", "17:30:59", "24:00:00"];
const LABELS: &[&str] = &["low", "mid", "High", "in_progress", "in_review", "2nd"];
const INTERVALS: &[&str] = &[
    "0",
    "1 day",
    "24:00:00",
    "30 days",
    "1 mon",
    "1 year",
    "361 days",
    "90 minutes",
    "1.5 hours",
    "PT1H30M",
    "-00:00:00.5",
    "-1 days +02:00:00",
    "+1 mon -1 day -1 sec",
    "-1 years -2 mons -3 days -04:05:06.5",
    "3 days ago",
    "1-2",
    "3 4:05:06",
    "P-1Y2W",
    "178000000 years",
    "2500000000:00:00",
];
const IPV6: &[&str] = &[
    "::",
    "::1",
    "::1.2.3.4",
    "::0.1.0.0",
    "::ffff:1.2.3.4",
    "1:0:2:3:4:5:6:7",
    "1:0:0:2:0:0:3:4",
    "FE80:0::A",
    "1::",
];

/// Each column's type, with values that it can hold.
fn columns(kind: Kind) -> Vec<(&'static str, Vec<&'static str>)> {
    let ipv4 = ["9.0.0.1", "10.0.0.2", "10.0.0.10", "192.168.0.1"];
    let elapsed = [TIMES, &["-00:00:01", "-100:00:00.25", "838:59:59"]].concat();
    let mut columns = match kind.is_postgres() {
        true => vec![
            ("level", LABELS.into()),
            ("graded", LABELS.into()),
            ("time", TIMES.into()),
            (
                "timetz",
                vec!["09:00+00", "10:00+01", "08:00-01", "00:30+05:45", "23:00-08", "09:00:00.5Z"],
            ),
            ("interval", INTERVALS.into()),
            (
                "inet",
                [
                    &ipv4,
                    IPV6,
                    &[
                        "10.0.0.2/32",
                        "10.0.0.2/8",
                        "10.0.0.1/24",
                        "10.1.0.0/9",
                        "0.0.0.0/0",
                        "1::1/64",
                    ],
                ]
                .concat(),
            ),
            ("cidr", vec!["10.0.0.0/8", "10.0.0.0/16", "10.0.0.2", "9.0.0.0/8", "1::/64", "::1"]),
        ],
        false => vec![
            ("enum('low', 'mid', 'High', 'in_progress', 'in_review', '2nd')", LABELS.into()),
            ("time(2)", elapsed),
            ("time", vec!["-01:00:00", "9:00", "10:00:00", "100:00:00"]),
        ],
    };
    match kind {
        Kind::Postgres18 => columns.push(("interval", vec!["infinity", "-infinity", "1 day"])),
        Kind::MariaDb => columns.extend([("inet6", IPV6.into()), ("inet4", ipv4.into())]),
        _ => {}
    }
    columns
}

/// Row `n` has the `n`th value of each column, or null, and refers to the row before it.
fn fill(master: &Master, columns: &[(&str, Vec<&str>)]) {
    let declared =
        String::from_iter(columns.iter().enumerate().map(|(at, (ty, _))| format!("c{at} {ty}, ")));
    master.sql(&format!("CREATE TABLE t (id integer PRIMARY KEY, {declared} prior_id integer, FOREIGN KEY (prior_id) REFERENCES t (id))"));

    let row = |id: usize| {
        let value = |(_, values): &(&str, Vec<&str>)| {
            values.get(id).map_or("NULL, ".into(), |value| format!("'{value}', "))
        };
        format!(
            "({id}, {}{})",
            String::from_iter(columns.iter().map(value)),
            id.checked_sub(1).map_or("NULL".into(), |id| id.to_string())
        )
    };
    let indexes = String::from_iter(
        (0..columns.len()).map(|at| format!("CREATE INDEX by_c{at} ON t (c{at});")),
    );
    master.sql(&format!(
        "INSERT INTO t VALUES {}; {indexes}",
        Vec::from_iter((0..22).map(row)).join(", ")
    ));
}

/// The ids of a query's rows, read three at a time.
async fn paged_ids(query: &Query, reader: &dyn Repository) -> String {
    let mut page = query.page(reader, 3).await.unwrap_or_else(|error| panic!("{error}: {query:?}"));
    let mut ids = String::new();
    loop {
        ids.extend(page.rows.iter().map(|row| format!("{} ", row.values()[0])));
        let Some(next) = page.next else { return ids };
        page = query.after(next).page(reader, 3).await.unwrap();
    }
}

async fn compare_with_master(master: &Master, columns: &[(&str, Vec<&str>)], rounds: usize) {
    let mut random = seeded();
    let mut queries = Vec::new();
    let mut statements = String::new();
    for (at, (ty, values)) in columns.iter().enumerate() {
        let cast = if *ty == "graded" { "::level" } else { "" };
        let equalities = values.iter().map(|value| ("=", value));
        let others = (0..rounds).map(|round| {
            (["<", "<=", ">", ">=", "!=", "<"][round % 6], values.choose(&mut random).unwrap())
        });
        for (number, (operator, value)) in equalities.chain(others).enumerate() {
            let (prefix, alias) = if number % 3 == 2 { ("prior.", "p") } else { ("", "t") };
            let (sign, direction) = if number % 2 == 1 { ("-", "DESC") } else { ("", "") };
            let query = Query::parse(
                "t",
                &format!("{prefix}c{at} {operator} ? | {prefix}c{at} is null & id = ?"),
            )
            .unwrap();
            queries.push(
                query
                    .bind([*value, "21"])
                    .unwrap()
                    .order_by([format!("{sign}{prefix}c{at}")])
                    .select(["id"]),
            );

            let column = format!("{alias}.c{at}{cast}");
            statements += &format!(
                "SELECT t.id FROM t LEFT JOIN t p ON p.id = t.prior_id WHERE {column} {operator} '{value}' OR {column} IS NULL AND t.id = 21
                 ORDER BY {column} IS NULL {direction}, {column} {direction}, t.id; SELECT 'end';"
            );
        }
    }

    let sql = Sql::open(SqlOptions::new(&master.url)).await.unwrap();
    let stack = Stack::new(master).await;
    let answers = master.sql(&statements).replace('\n', " ") + " ";
    for (query, expected) in queries.iter().zip(answers.split("end ")) {
        assert_eq!(paged_ids(query, &*stack).await, expected, "{query:?}");
        assert_eq!(paged_ids(query, &sql).await, expected, "on the master: {query:?}");
    }
    assert_eq!(answers.matches("end").count(), queries.len());

    for (at, (ty, values)) in columns.iter().enumerate() {
        let filtered =
            |value: &str| Query::new("t").and(Filter::column(format!("c{at}")).eq(value));
        let plan = stack.explain(&filtered(values[0])).await.unwrap().plan;
        assert_eq!(plan.contains("index scan"), !matches!(*ty, "interval" | "timetz"), "{plan}");

        let nonsense = Query::new("t")
            .and(Filter::column(format!("c{at}")).lt("in-between"))
            .all(&*stack)
            .await;
        assert!(nonsense.unwrap_err().message().contains(&format!("column c{at}")), "{ty}");
    }
    stack.close().await;
}

async fn values_compare_and_sort_as_on_the_master(kind: Kind) {
    let types = "CREATE TYPE level AS ENUM ('low', 'High', 'in_progress', 'in_review', '2nd');
        ALTER TYPE level ADD VALUE 'mid' AFTER 'low'; CREATE DOMAIN graded AS level";
    let master = Master::new(kind, if kind.is_postgres() { types } else { "" });
    let columns = columns(kind);
    fill(&master, &columns);
    compare_with_master(&master, &columns, 12).await;
}

async fn intervals_compare_in_every_style(kind: Kind) {
    for style in ["postgres_verbose", "sql_standard", "iso_8601"] {
        let master = Master::new(kind, "");
        let columns = [("interval", INTERVALS.into())];
        fill(&master, &columns);
        master.sql(&format!("ALTER DATABASE {} SET IntervalStyle = {style}", master.name));
        compare_with_master(&master, &columns, 6).await;
    }
}

async fn a_new_label_takes_its_place(kind: Kind) {
    let master = Master::new(
        kind,
        "CREATE TYPE level AS ENUM ('low', 'high'); CREATE TABLE t (id integer PRIMARY KEY, l level);
         INSERT INTO t VALUES (1, 'high'), (2, 'low')",
    );
    let stack = Stack::following(&master).await;
    let query = Query::new("t").order_by(["l"]);
    let token = query.page(&*stack, 1).await.unwrap().next.unwrap();

    master.sql("ALTER TYPE level ADD VALUE 'least' BEFORE 'low'");
    master.sql("INSERT INTO t VALUES (3, 'least')");
    eventually("the row is in its place", async || match query.all(&*stack).await {
        Ok(rows) if rows.len() == 3 => {
            assert_eq!(Vec::from_iter(rows.iter().map(Row::key)), [3.into(), 2.into(), 1.into()]);
            true
        }
        _ => false,
    })
    .await;
    assert_eq!(query.after(token).all(&*stack).await.unwrap_err().kind(), ErrorKind::Invalid);
}

async fn what_masters_read_differently_is_refused(kind: Kind) {
    let (ty, unclear, clear) = match kind.is_postgres() {
        true => ("interval", "-1 2:00", "-1 +2:00"),
        false => ("time(1)", "09:30:00.44", "09:30:00.40"),
    };
    let master = Master::new(
        kind,
        &format!(
            "CREATE TABLE t (id integer PRIMARY KEY, c {ty}); INSERT INTO t VALUES (1, '{unclear}')"
        ),
    );
    let stack = Stack::new(&master).await;
    let count = async |filter| stack.count(&Query::new("t").and(filter)).await;

    for filter in [Filter::column("c").eq(unclear), Filter::column("c").lt(unclear)] {
        assert!(count(filter).await.unwrap_err().message().contains(unclear));
    }
    assert_eq!(count(Filter::column("c").eq(clear)).await.unwrap(), 1);
}
