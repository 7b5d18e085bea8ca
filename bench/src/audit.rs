//! What the audit costs the master, and how soon it finds what no log has.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use serde_json::Value;

use crate::mariadb::MariaDb;
use crate::postgres::Postgres;
use crate::process::{Process, until};
use crate::report::{medians, row, seconds};
use crate::sidecar::{Sidecar, command};

const TABLES: usize = 500;
const WINDOW: Duration = Duration::from_secs(20);

pub(crate) async fn run() -> Result<()> {
    let postgres = Postgres::start().await?;
    postgres.create_items(crate::ROWS)?;
    cost("PostgreSQL, one table", &postgres.url(), &postgres.server).await?;

    let small = |rows: &str| {
        let table = |n| {
            format!(
                "CREATE TABLE t{n} (id int PRIMARY KEY, n int); INSERT INTO t{n} SELECT seq, 0 FROM {rows};"
            )
        };
        String::from_iter((0..TABLES).map(table))
    };
    postgres.sql(&["DROP TABLE items", &small("generate_series(1, 20) seq"), "VACUUM ANALYZE"])?;
    cost("PostgreSQL, 500 tables", &postgres.url(), &postgres.server).await?;
    drop(postgres);

    let mariadb = MariaDb::start().await?;
    let [repair] = medians(3, async || Ok([time_to_repair(&mariadb).await?])).await?;
    row("repair of 5% of 2,000 rows, changed unlogged", "s", repair, ("the bound", 30.0));

    mariadb.sql(&format!("DROP TABLE t; {}", small("seq_1_to_20")))?;
    cost("MariaDB, 500 tables", &mariadb.url(), &mariadb.server).await
}

async fn status(sidecar: &Sidecar) -> Result<Value> {
    sidecar.call("GET", "/v1/status", "").await
}

/// A sidecar that follows every table.
async fn follower(url: &str, data: &std::path::Path, audit: bool) -> Result<Sidecar> {
    let mut serve = command("serve", url, data)?;
    let sidecar =
        Sidecar::spawn(serve.arg("--follow").env("NEARCOPY_AUDIT", audit.to_string())).await?;
    until(async || {
        let status = status(&sidecar).await?;
        let tables = status["tables"].as_array().context("no tables")?;
        Ok(tables.iter().all(|table| table["followed"] == true))
    })
    .await?;
    Ok(sidecar)
}

async fn cost(name: &str, url: &str, server: &Process) -> Result<()> {
    let data = tempfile::tempdir()?;
    let percent_of_a_core = async |audit| {
        let sidecar = follower(url, data.path(), audit).await?;
        // Connections are opened, and statements prepared.
        tokio::time::sleep(WINDOW / 4).await;

        let (began, before) = (Instant::now(), server.cpu_seconds()?);
        tokio::time::sleep(WINDOW).await;
        let percent = 100.0 * (server.cpu_seconds()? - before) / began.elapsed().as_secs_f64();

        let counts = &status(&sidecar).await?["audit"];
        ensure!(counts["wrong"] == 0 && (counts["checked"] != 0) == audit, "{counts}");
        Ok(percent)
    };
    let [on, off] =
        medians(3, async || Ok([percent_of_a_core(true).await?, percent_of_a_core(false).await?]))
            .await?;

    row(&format!("a core of an idle master, with the audit: {name}"), "%", on, ("without", off));
    Ok(())
}

/// The rows are the last that a sweep gets to.
async fn time_to_repair(master: &MariaDb) -> Result<f64> {
    master.sql("CREATE OR REPLACE TABLE t (id int PRIMARY KEY, n int); INSERT INTO t SELECT seq, 0 FROM seq_1_to_2000")?;
    let data = tempfile::tempdir()?;
    let sidecar = follower(&master.url(), data.path(), true).await?;

    master.sql("SET sql_log_bin = 0; UPDATE t SET n = 1 WHERE id > 1900")?;
    seconds(until(async || Ok(status(&sidecar).await?["tables"][0]["drift"] == 100))).await
}
