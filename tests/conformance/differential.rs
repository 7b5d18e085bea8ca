//! Random queries give the same rows on a master, on its replica, and on one with more indexes.

use nearcopy::capability::IndexInfoCapability;
use nearcopy::*;
use rand::prelude::*;

use crate::harness::{Kind, Master, Stack, eventually, lent_pages, seeded};

on_masters!([sqlite, postgres, mariadb]: the_replica_agrees_with_its_master);

const QUERIES: usize = 2000;
/// Each must be in some plan. A run goes on for one that is rare, up to five times as long.
const STEPS: [&str; 10] = [
    "full scan",
    "key match",
    "clustered index",
    "covering",
    "in reverse",
    "union",
    "intersect",
    "within groups",
    "starting from",
    "for each row",
];
const SCHEMA: &str = "
    CREATE TABLE team (id integer PRIMARY KEY, n integer, word WORDS, tag CI, price decimal(6, 2), ratio double precision);
    CREATE TABLE player (id integer PRIMARY KEY, n integer, word WORDS, tag CI, price decimal(6, 2), ratio double precision,
        team_id integer, coach_id integer, FOREIGN KEY (team_id) REFERENCES team (id), FOREIGN KEY (coach_id) REFERENCES player (id));
    CREATE TABLE score (id integer NOT NULL, word WORDS NOT NULL, n integer, tag CI, price decimal(6, 2), ratio double precision,
        player_id integer, PRIMARY KEY (word, id), FOREIGN KEY (player_id) REFERENCES player (id));";
const COLUMNS: [&str; 6] = ["id", "n", "word", "tag", "price", "ratio"];
const TABLES: [(&str, i32); 3] = [("team", 8), ("player", 60), ("score", 120)];

/// Each join with its target, and whether it leads to many rows.
fn joins(table: &str) -> &'static [(&'static str, &'static str, bool)] {
    match table {
        "team" => &[("players", "player", true), ("twins", "score", true)],
        "player" => {
            &[("team", "team", false), ("coach", "player", false), ("scores", "score", true)]
        }
        _ => &[("player", "player", false)],
    }
}

fn value(random: &mut StdRng, column: &str) -> Value {
    match column {
        _ if column != "id" && random.random_ratio(1, 7) => Value::Null,
        "id" => random.random_range(0..30).into(),
        "n" => random.random_range(-2..3).into(),
        "price" => (*["-1.50", "0", "0.25", "2.5", "10"].choose(random).unwrap()).into(),
        "ratio" => (*[-1e10, 0.0, 0.1, 3.0].choose(random).unwrap()).into(),
        _ => (*[
            "",
            "a",
            "A",
            "a ",
            "a-b",
            "ab",
            "aB",
            "B",
            "e",
            "\u{e9}",
            "\u{1f600}",
            "%",
            r"a\[*",
        ]
        .choose(random)
        .unwrap())
        .into(),
    }
}

fn pattern(random: &mut StdRng) -> String {
    let pieces = [
        "%",
        "%",
        "%",
        "_",
        "a",
        "a",
        "A",
        "b",
        "-",
        " ",
        "E",
        "\u{c9}",
        "\u{1f600}",
        r"\%",
        r"\\",
        "[",
        "*",
    ];
    (0..random.random_range(0..4)).map(|_| *pieces.choose(random).unwrap()).collect()
}

fn path(random: &mut StdRng, mut table: &'static str, many: bool) -> Vec<&'static str> {
    let mut path = Vec::new();
    while path.len() < 2 && random.random_ratio(1, 4) {
        let Some((name, target, _)) =
            joins(table).iter().filter(|join| many || !join.2).choose(random)
        else {
            break;
        };
        path.push(*name);
        table = target;
    }
    path.push(COLUMNS.choose(random).unwrap());
    path
}

fn filter(random: &mut StdRng, table: &'static str, depth: u32) -> Filter {
    match random.random_range(if depth == 0 { 7..12 } else { 0..12 }) {
        0..3 => filter(random, table, depth - 1).and(filter(random, table, depth - 1)),
        3..5 => filter(random, table, depth - 1).or(filter(random, table, depth - 1)),
        5 => !filter(random, table, depth - 1),
        6 => {
            let (name, target, _) = joins(table).choose(random).unwrap();
            Filter::exists(*name, filter(random, target, depth - 1))
        }
        _ => {
            let path = path(random, table, true);
            let column = path[path.len() - 1];
            let (operand, given) = (Filter::path(path), value(random, column));
            match random.random_range(0..16) {
                0 => operand.ne(given),
                1 => operand.lt(given),
                2 => operand.le(given),
                3 => operand.gt(given),
                4 => operand.ge(given),
                5 | 6 => operand.is_in([given, value(random, column), value(random, column)]),
                7 if matches!(column, "word" | "tag") => operand.starts_with(given),
                8 | 9 if matches!(column, "word" | "tag") => operand.like(pattern(random)),
                10 if matches!(column, "word" | "tag") => operand.ilike(pattern(random)),
                11 => operand.is_null(),
                12 => operand.is_not_null(),
                _ => operand.eq(given),
            }
        }
    }
}

fn selection(indexes: &[&[&str]]) -> Selection {
    let mut selection = Selection::default();
    for (table, _) in TABLES {
        let rules = selection.tables.entry(table.into()).or_default();
        rules.indexes = indexes.iter().map(|columns| Index::on(*columns)).collect();
        rules.joins.extend(
            (table == "team").then(|| Join::new("twins", "score").on("n", "n").on("word", "word")),
        );
    }
    selection
}

/// Has two indexes of each table but the smallest carry their rows.
async fn earn_rows(stack: &Stack) {
    let info = stack.require::<dyn IndexInfoCapability>().unwrap();
    eventually("indexes carry their rows", async || {
        let mut carrying = 0;
        for (table, _) in &TABLES[1..] {
            for order in [&["n", "-price"][..], &["ratio"]] {
                Query::new(*table).order_by(order).all(&**stack).await.unwrap();
            }
            carrying += info.indexes(table).unwrap().iter().filter(|it| it.carries_rows).count();
        }
        carrying == 4
    })
    .await;
}

async fn the_replica_agrees_with_its_master(kind: Kind) {
    let (mut random, master, elsewhere) =
        (seeded(), Master::new(kind, SCHEMA), Master::new(Kind::Sqlite, ""));
    let sql = Sql::open(SqlOptions::new(&master.url).selection(selection(&[]))).await.unwrap();
    let mut writes = Vec::new();
    for (table, rows) in TABLES {
        for id in 0..rows {
            let mut write = COLUMNS
                .iter()
                .fold(Write::insert(table), |write, column| {
                    write.set(*column, value(&mut random, column))
                })
                .set("id", id);
            let mut below = |end: i32| {
                (end > 0 && random.random_ratio(5, 6)).then(|| random.random_range(0..end))
            };
            match table {
                "player" => write = write.set("team_id", below(7)).set("coach_id", below(id)),
                "score" => {
                    write = write
                        .set("player_id", below(50))
                        .set("word", ["a", "B", "a-b"][id as usize % 3])
                        .set("id", id / 3)
                }
                _ => {}
            }
            writes.push(write);
        }
    }
    sql.write_all(&writes).await.unwrap();
    let plain = Stack::with(&master, |options, _| options.selection = selection(&[])).await;
    let indexes = selection(&[
        &["n"],
        &["n", "-price"],
        &["-word"],
        &["tag", "n"],
        &["ratio"],
        &["price", "word", "id"],
    ]);
    let indexed = Stack::with(&elsewhere, |options, _| {
        (options.url, options.selection) = (master.url.clone(), indexes)
    })
    .await;
    earn_rows(&indexed).await;

    let mut unseen = STEPS.to_vec();
    let mut lent = 0;
    for done in 0..5 * QUERIES {
        if done >= QUERIES && unseen.is_empty() {
            break;
        }
        let (table, _) = *TABLES.choose(&mut random).unwrap();
        let term = |_| {
            format!(
                "{}{}",
                ["", "-"].choose(&mut random).unwrap(),
                path(&mut random, table, false).join(".")
            )
        };
        let terms: Vec<_> = (0..3).map(term).collect();
        let mut query = Query::new(table).order_by(&terms[..random.random_range(0..=3)]);
        if random.random_ratio(5, 6) {
            query = query.and(filter(&mut random, table, 2));
        }
        if random.random_ratio(1, 4) {
            query = query.select(["id".into(), path(&mut random, table, false).join(".")]);
        }
        let (expected, size) = (
            query.all(&sql).await.unwrap_or_else(|error| panic!("{error}: {query:?}")),
            random.random_range(1..25),
        );
        for repository in [&sql, &*plain, &*indexed] as [&dyn Repository; 3] {
            let plan = repository.explain(&query.limit(size)).await.unwrap().plan;
            assert_eq!(query.all(repository).await.unwrap(), expected, "{query:?}\n{plan}");
            assert_eq!(
                repository.count(&query).await.unwrap(),
                expected.len() as u64,
                "{query:?}\n{plan}"
            );
            let first = query.page(repository, size).await.unwrap();
            let mut paged = first.rows;
            if let Some(next) = first.next {
                paged.extend(query.after(next).page(repository, size).await.unwrap().rows);
            }
            assert_eq!(
                paged,
                expected[..expected.len().min(2 * size as usize)],
                "in pages of {size}: {query:?}\n{plan}"
            );
            if let Some(rows) = lent_pages(&query, repository, size).await {
                assert_eq!(
                    rows,
                    Vec::from_iter(paged.iter().map(Row::to_json)),
                    "{query:?}\n{plan}"
                );
                lent += 1;
            }
            let skipped = query.offset(size / 2).limit(size).all(repository).await.unwrap();
            assert!(
                skipped.iter().eq(expected.iter().skip(size as usize / 2).take(size as usize)),
                "{query:?}\n{plan}"
            );
            unseen.retain(|step| !plan.contains(step));
        }
    }
    assert!(unseen.is_empty(), "no plan had {unseen:?}");
    assert!(lent > QUERIES / 4, "only {lent} answers were lent");
}
