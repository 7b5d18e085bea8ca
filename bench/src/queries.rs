//! Indexed queries over HTTP, beside PostgreSQL.

use std::path::Path;
use std::process::Command;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use nearcopy::sqlx;

use crate::ROWS;
use crate::bare_server::BareServer;
use crate::client::{Load, ROUNDS, SECONDS};
use crate::postgres::Postgres;
use crate::process::{number_after, output, until};
use crate::report::{medians, row};
use crate::sidecar::{self, Sidecar};

const CATEGORIES: i64 = 1000;
/// Each category has 20 rows from any price below this.
pub(crate) const PRICES: i64 = 900;

const CHEAPEST: &str = "\\set category random(0, 999)\nSELECT * FROM items WHERE category = :category ORDER BY price LIMIT 20";
const FROM_A_PRICE: &str = "\\set category random(0, 999)\n\\set price random(0, 899)
    SELECT * FROM items WHERE category = :category AND price >= :price ORDER BY price LIMIT 20";
const WRITE: &str =
    "\\set id random(2, 1000000)\nUPDATE items SET price = price + 1 WHERE id = :id";

/// A bound on the key that every row passes. It never repeats, which keeps results out of the cache.
pub(crate) fn any_id() -> i64 {
    rand::random_range(ROWS + 1..i64::MAX)
}

fn path(filter: &str, parameters: &[i64]) -> String {
    let parameters = String::from_iter(parameters.iter().map(|value| format!("&param={value}")));
    format!("/v1/tables/items/rows?filter={filter}{parameters}&order=price&limit=20")
}

fn from_a_price(category: i64, price: i64) -> String {
    path("category%3D%3F%26price%3E%3D%3F%26id%3C%3F", &[category, price, any_id()])
}

fn by_category(path: fn(i64) -> String) -> Load {
    let is_right = |category, body: &[u8]| {
        memchr::memmem::find_iter(body, &format!("\"category\":{category},")).count() == 20
    };
    Load { end: CATEGORIES, path, is_right }
}

fn cheapest() -> Load {
    by_category(|category| path("category%3D%3F%26id%3C%3F", &[category, any_id()]))
}

/// Keeps the index busy until it carries its rows.
pub(crate) async fn earn_rows(sidecar: &Sidecar) -> Result<()> {
    until(async || {
        cheapest().run(sidecar.port, 1)?;
        let table = sidecar.call("GET", "/v1/tables/items", "").await?;
        let indexes = table["indexes"].as_array().context("no indexes")?;
        Ok(indexes.iter().any(|index| index["carries_rows"] == true))
    })
    .await
}

/// Compares whole answers with the master's, which would slow the client down if done for all.
async fn check(master: &Postgres, sidecar: &Sidecar) -> Result<()> {
    const EXPECTED: &str =
        "SELECT json_agg(t)::text FROM (SELECT id, sku, category, name, price::text, note,
        rtrim(to_json(updated_at AT TIME ZONE 'UTC')::text, '\"') || 'Z' AS updated_at, version
        FROM items WHERE category = $1 AND price >= $2 ORDER BY items.price, id LIMIT 20) t";

    let mut connection = master.connect().await?;
    for category in 0..CATEGORIES {
        let price = rand::random_range(0..PRICES) * (category % 2);
        let query = sqlx::query_scalar(EXPECTED).bind(category).bind(price);
        let expected: String = query.fetch_one(&mut connection).await?;
        let expected: serde_json::Value = serde_json::from_str(&expected.replace("\\\"", ""))?;
        let ours = sidecar.call("GET", &from_a_price(category, price), "").await?;
        ensure!(ours["rows"] == expected, "{ours} is not {expected}");
    }
    Ok(())
}

fn megabytes(directory: &Path) -> Result<f64> {
    let printed = output(Command::new("du").arg("-sB1").arg(directory))?;
    Ok(number_after(&printed.replace('\t', " "), "")? / 1e6)
}

pub(crate) async fn run(master: &Postgres) -> Result<()> {
    let data = tempfile::tempdir()?;
    let sidecar = Sidecar::start(&master.url(), data.path(), &["--follow"]).await?;
    let on_master = master.sql(&["SELECT pg_total_relation_size('items')"])?.parse::<f64>()? / 1e6;
    row("disk, after the first fill", "MB", megabytes(data.path())?, ("PostgreSQL", on_master));

    let began = Instant::now();
    earn_rows(&sidecar).await?;
    let earned = began.elapsed().as_secs_f64();
    check(master, &sidecar).await?;

    let anywhere = by_category(|category| from_a_price(category, rand::random_range(0..PRICES)));
    let repeating = by_category(|category| path("category%3D%3F", &[category]));
    let bare = BareServer::by_index(master).await?;
    let [ours, floor, repeated, postgres, spread, postgres_spread] = medians(ROUNDS, async || {
        Ok([
            cheapest().rate(sidecar.port, SECONDS)?,
            cheapest().rate(bare.port, SECONDS)?,
            repeating.rate(sidecar.port, SECONDS)?,
            master.rate(CHEAPEST, SECONDS)?,
            anywhere.rate(sidecar.port, SECONDS)?,
            master.rate(FROM_A_PRICE, SECONDS)?,
        ])
    })
    .await?;
    let work = format!("disk, once an index carries its rows, after {earned:.0} s of queries");
    row(&work, "MB", megabytes(data.path())?, ("PostgreSQL", on_master));
    row("HTTP indexed query, never the same twice", "/s", ours, ("PostgreSQL", postgres));
    row("the same, from anywhere in the index", "/s", spread, ("PostgreSQL", postgres_spread));
    row("the same, when queries repeat", "/s", repeated, ("PostgreSQL", postgres));
    row("floor: hyper and fjall alone", "/s", floor, ("PostgreSQL", postgres));
    row(
        "peak memory in those queries",
        "MB",
        sidecar.process.peak_megabytes()?,
        ("the bound", 512.0),
    );
    drop(sidecar);

    under_writes(master, data.path(), &bare).await?;
    output(&mut sidecar::command("detach", &master.url(), data.path())?)?;
    without_carrying(master).await
}

/// The sidecar is stopped while PostgreSQL is measured, so that following costs only its own side.
async fn under_writes(master: &Postgres, data: &Path, bare: &BareServer) -> Result<()> {
    let [ours, floor, postgres] = medians(ROUNDS, async || {
        let postgres = while_written(master, || master.rate(CHEAPEST, 3 * SECONDS))?;
        let floor = while_written(master, || cheapest().rate(bare.port, 3 * SECONDS))?;

        let sidecar = Sidecar::start(&master.url(), data, &["--follow"]).await?;
        sidecar.catch_up(master).await?;
        cheapest().run(sidecar.port, 1)?;
        let ours = while_written(master, || cheapest().rate(sidecar.port, 3 * SECONDS))?;
        let status = sidecar.call("GET", "/v1/status", "").await?;
        ensure!(status["feed"]["state"] == "following", "the feed fell behind: {status}");

        sidecar.catch_up(master).await?;
        check(master, &sidecar).await?;
        Ok([ours, floor, postgres])
    })
    .await?;
    let work = "HTTP indexed query, under 1,000 writes a second";
    row(work, "/s", ours, ("PostgreSQL", postgres));
    row(
        "floor: hyper and fjall alone, following none of them",
        "/s",
        floor,
        ("PostgreSQL", postgres),
    );
    Ok(())
}

/// Runs `measure` while the table takes 1,000 writes a second.
fn while_written(master: &Postgres, measure: impl FnOnce() -> Result<f64>) -> Result<f64> {
    let transactions = || anyhow::Ok(master.sql(&["SELECT txid_current()"])?.parse::<f64>()?);
    let _writers = master.keep_writing(WRITE, 16)?;

    let (before, began) = (transactions()?, Instant::now());
    let measured = measure()?;
    let rate = (transactions()? - before) / began.elapsed().as_secs_f64();
    ensure!(rate > 900.0, "the table took only {rate:.0} writes a second");
    Ok(measured)
}

async fn without_carrying(master: &Postgres) -> Result<()> {
    let data = tempfile::tempdir()?;
    let mut serve = sidecar::command("serve", &master.url(), data.path())?;
    let sidecar = Sidecar::spawn(serve.env("NEARCOPY_CARRYING_INDEXES", "0")).await?;
    let [ours, postgres] = medians(5, async || {
        Ok([cheapest().rate(sidecar.port, SECONDS)?, master.rate(CHEAPEST, SECONDS)?])
    })
    .await?;
    let work = "HTTP indexed query, while no index carries its rows";
    row(work, "/s", ours, ("PostgreSQL", postgres));
    Ok(())
}
