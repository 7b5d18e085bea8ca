//! Indexed queries of the library, beside SQLite in the same process.

use std::hint::black_box;
use std::time::Instant;

use anyhow::{Result, ensure};
use futures::TryStreamExt;
use nearcopy::capability::IndexInfoCapability;
use nearcopy::{Config, Query, Repository, RepositoryExt, Row, Value};
use rusqlite::{Connection, Statement, params_from_iter};

use crate::postgres::Postgres;
use crate::process::until;
use crate::queries::{PRICES, any_id};
use crate::report::{medians, row};

const QUERIES: usize = 10_000;

/// SQLite's cache is as large as all of nearcopy's default memory, and holds the whole table.
const SCHEMA: &str = "PRAGMA journal_mode = WAL; PRAGMA cache_size = -262144;
    CREATE TABLE items (id integer PRIMARY KEY, sku text NOT NULL UNIQUE, category int NOT NULL,
        name text NOT NULL, price real NOT NULL, note text, updated_at text NOT NULL, version int NOT NULL);
    CREATE INDEX by_price ON items (category, price)";
const SELECT: &str =
    "SELECT * FROM items WHERE category = ? AND price >= ? AND id < ? ORDER BY price, id LIMIT 20";

/// A row, as a program would hold it.
type Item = (i64, String, i64, String, f64, Option<String>, String, i64);

async fn copy(stack: &dyn Repository, sqlite: &Connection) -> Result<()> {
    sqlite.execute_batch(&format!("{SCHEMA}; BEGIN"))?;
    let mut insert = sqlite.prepare("INSERT INTO items VALUES (?, ?, ?, ?, ?, ?, ?, ?)")?;
    let mut rows = stack.fetch(&Query::new("items")).await?;
    while let Some(row) = rows.try_next().await? {
        insert.execute(params_from_iter(row.values().iter().map(ToString::to_string)))?;
    }
    Ok(sqlite.execute_batch("COMMIT; ANALYZE; PRAGMA wal_checkpoint(TRUNCATE)")?)
}

fn theirs(select: &mut Statement<'_>, parameters: [i64; 3]) -> Result<Vec<Item>> {
    Ok(select.query_map(parameters, |row| row.try_into())?.collect::<Result<_, _>>()?)
}

async fn ours(stack: &dyn Repository, query: &Query, parameters: [i64; 3]) -> Result<Vec<Row>> {
    Ok(query.bind(parameters)?.all(stack).await?)
}

/// The columns that both sides hold in the same type.
fn is_same(ours: &Row, (id, sku, category, name, _, note, _, version): Item) -> bool {
    let expected: [Value; 6] =
        [id.into(), sku.into(), category.into(), name.into(), note.into(), version.into()];
    [0, 1, 2, 3, 5, 7].map(|at| &ours.values()[at]) == expected.each_ref()
}

struct Contest<'a> {
    query: Query,
    select: Statement<'a>,
}

impl Contest<'_> {
    /// The parameters of a query that starts at one of the first so many `prices`.
    fn draw(prices: i64) -> [i64; 3] {
        [rand::random_range(0..1000), rand::random_range(0..prices), any_id()]
    }

    async fn check(&mut self, stack: &dyn Repository) -> Result<()> {
        for parameters in (0..1000).map(|_| Self::draw(PRICES)) {
            let found = ours(stack, &self.query, parameters).await?;
            let expected = theirs(&mut self.select, parameters)?;
            let agree = found.len() == expected.len()
                && found.iter().zip(expected).all(|(row, item)| is_same(row, item));
            ensure!(agree, "wrong rows for {parameters:?}");
        }
        Ok(())
    }

    async fn measure(&mut self, work: &str, stack: &dyn Repository, prices: i64) -> Result<()> {
        self.check(stack).await?;
        let [ours, theirs] = medians(11, async || {
            let drawn = Vec::from_iter((0..QUERIES).map(|_| Self::draw(prices)));
            let mut ids = [0, 0];

            let began = Instant::now();
            for parameters in &drawn {
                let rows = black_box(ours(stack, &self.query, *parameters).await?);
                ids[0] += rows.iter().filter_map(|row| row.values()[0].as_i64()).sum::<i64>();
            }
            let between = Instant::now();
            for parameters in &drawn {
                let rows = black_box(theirs(&mut self.select, *parameters)?);
                ids[1] += rows.iter().map(|row| row.0).sum::<i64>();
            }

            let times = [between - began, between.elapsed()];
            ensure!(ids[0] == ids[1], "the two found different rows");
            Ok(times.map(|time| time.as_secs_f64() * 1e6 / QUERIES as f64))
        })
        .await?;
        row(work, "µs", ours, ("SQLite", theirs));
        Ok(())
    }
}

pub(crate) async fn run(master: &Postgres) -> Result<()> {
    let directory = tempfile::tempdir()?;
    let stack = nearcopy::open(&Config::new(&master.url(), directory.path().join("copy"))).await?;
    let sqlite = Connection::open(directory.path().join("peer.db"))?;
    copy(&*stack, &sqlite).await?;

    let query = Query::parse("items", "category = ? & price >= ? & id < ?")?;
    let mut contest =
        Contest { query: query.order_by(["price"]).limit(20), select: sqlite.prepare(SELECT)? };
    let indexes = stack.require::<dyn IndexInfoCapability>()?;
    until(async || {
        contest.check(&*stack).await?;
        Ok(indexes.indexes("items")?.iter().any(|index| index.carries_rows))
    })
    .await?;
    contest.measure("embedded indexed query, never the same twice", &*stack, 1).await?;
    contest.measure("the same, from anywhere in the index", &*stack, PRICES).await?;

    let mut config = Config::new(&master.url(), directory.path().join("plain"));
    config.carrying_indexes = 0;
    let work = "embedded indexed query, while no index carries its rows";
    contest.measure(work, &*nearcopy::open(&config).await?, 1).await
}
