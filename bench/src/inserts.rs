//! Many rows in one request, beside one statement on a bare connection.

use anyhow::{Context, Result, ensure};
use nearcopy::sqlx::{self, AssertSqlSafe};
use serde_json::{Value, json};

use crate::ROWS;
use crate::client::{Client, request};
use crate::postgres::Postgres;
use crate::report::{medians, row, seconds};
use crate::sidecar::Sidecar;

const COUNT: i64 = 1000;

/// The rows from this `first` key on, like those that the table has.
fn rows(first: i64) -> Vec<Value> {
    let row = |id: i64| {
        json!({
            "id": id,
            "sku": format!("SKU-{id}"),
            "category": id % 1000,
            "name": format!("{:032x}", rand::random::<u128>()),
            "price": format!("{}.{:02}", id % 100_000 / 100, id % 100),
            "note": format!("{:032x}", rand::random::<u128>()).repeat(3),
            "updated_at": "2024-01-31T10:00:00.123456Z",
            "version": 1,
        })
    };
    (first..first + COUNT).map(row).collect()
}

fn statement(rows: &[Value]) -> String {
    let columns = ["id", "sku", "category", "name", "price", "note", "updated_at", "version"];
    let tuple = |row: &Value| {
        format!("({})", columns.map(|name| row[name].to_string().replace('"', "'")).join(", "))
    };
    format!("INSERT INTO items VALUES {}", Vec::from_iter(rows.iter().map(tuple)).join(", "))
}

pub(crate) async fn run(master: &Postgres) -> Result<()> {
    let data = tempfile::tempdir()?;
    let sidecar = Sidecar::start(&master.url(), data.path(), &[]).await?;
    let mut client = Client::connect(sidecar.port).await?;
    let mut connection = master.connect().await?;

    let mut next = ROWS + 1;
    let [ours, bare] = medians(21, async || {
        let sent = rows(next);
        let post = request("POST", "/v1/tables/items/rows", &serde_json::to_string(&sent)?);
        let insert = AssertSqlSafe(statement(&rows(next + COUNT)));
        next += 2 * COUNT;

        let mut reply = Vec::new();
        let ours = seconds(async { client.exchange(&post).await.map(|body| reply.extend(body)) });
        let ours = ours.await?;
        let bare = seconds(async { Ok(sqlx::raw_sql(insert).execute(&mut connection).await?) });
        let bare = bare.await?;

        let stored: Value = serde_json::from_slice(&reply)?;
        ensure!(stored["rows"].as_array() == Some(&sent), "other rows were stored");
        let last = sent.last().context("no rows")?;
        let read =
            sidecar.call("GET", &format!("/v1/tables/items/rows/{}", last["id"]), "").await?;
        ensure!(read == *last, "the copy has {read}");
        Ok([ours * 1e3, bare * 1e3])
    })
    .await?;
    row("HTTP insert of 1,000 rows", "ms", ours, ("one multi-row INSERT", bare));

    let delete = format!("DELETE FROM items WHERE id > {ROWS}");
    master.sql(&[&delete, "VACUUM items"]).map(drop)
}
