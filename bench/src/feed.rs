//! Following the log, beside a logical subscriber. Only one of the two runs at a time.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use nearcopy::sqlx::{self, PgConnection};

use crate::client::Client;
use crate::postgres::Postgres;
use crate::process::{Process, output, until};
use crate::report::{Target, medians, percentile, row, seconds};
use crate::sidecar::{self, Sidecar};

/// 2,000 transactions of 100 rows, and then one that marks their end.
const UPDATES: &str = "DO $$ BEGIN FOR n IN 1..2000 LOOP
    UPDATE items SET price = price + 1, version = version + 1 WHERE id > n * 400 AND id <= n * 400 + 100; COMMIT; END LOOP; END $$";
const MARK: &str = "UPDATE items SET version = version + 1 WHERE id = 1 RETURNING version";
const LOAD: &str = "\\set id random(2, 1000000)\nUPDATE items SET price = price + 1, version = version + 1 WHERE id = :id";

/// Where the mark is looked for.
enum Copy {
    Ours(Client),
    Theirs(PgConnection),
}

impl Copy {
    async fn has(&mut self, mark: i32) -> Result<bool> {
        let version = match self {
            Self::Theirs(connection) => {
                sqlx::query_scalar("SELECT version::int8 FROM items WHERE id = 1")
                    .fetch_one(connection)
                    .await?
            }
            Self::Ours(client) => {
                let row: serde_json::Value = serde_json::from_slice(
                    client.exchange("GET /v1/tables/items/rows/1 HTTP/1.1\r\n\r\n").await?,
                )?;
                row["version"].as_i64().context("no version")?
            }
        };
        Ok(version >= i64::from(mark))
    }

    /// The p99, in milliseconds, from a commit's acknowledgement until it can be read here.
    async fn lag(&mut self, master: &Postgres) -> Result<f64> {
        let (_load, mut connection, mut lags) = (
            Process::start(&mut master.pgbench(LOAD, "-c 4 -R 1000 -T 600")?)?,
            master.connect().await?,
            Vec::new(),
        );
        for _ in 0..500 {
            tokio::time::sleep(Duration::from_millis(10)).await;
            let (mark, committed) =
                (sqlx::query_scalar(MARK).fetch_one(&mut connection).await?, Instant::now());
            while !self.has(mark).await? {
                std::thread::sleep(Duration::from_micros(100));
            }
            lags.push(committed.elapsed().as_secs_f64() * 1e3);
        }
        Ok(percentile(lags, 0.99))
    }
}

pub(crate) async fn run(master: &Postgres) -> Result<()> {
    let (data, peer, url) = (tempfile::tempdir()?, Postgres::start().await?, master.url());
    let start = async || {
        let sidecar = Sidecar::start(&url, data.path(), &["--follow"]).await?;
        anyhow::Ok((Copy::Ours(Client::connect(sidecar.port).await?), sidecar))
    };
    let resume = async || {
        peer.sql(&["ALTER SUBSCRIPTION peer ENABLE"])?;
        peer.await_true("SELECT pid IS NOT NULL FROM pg_stat_subscription WHERE relid IS NULL")
            .await?;
        anyhow::Ok(Copy::Theirs(peer.connect().await?))
    };
    let pause = async || {
        peer.sql(&["ALTER SUBSCRIPTION peer DISABLE"])?;
        peer.await_true("SELECT bool_and(pid IS NULL) FROM pg_stat_subscription").await
    };
    let mark = || anyhow::Ok(master.sql(&[MARK])?.parse::<i32>()?);
    start().await?;
    peer.subscribe(master).await?;
    pause().await?;

    let [ours, theirs] = medians(3, async || {
        master.sql(&[UPDATES])?;
        let (mark, (mut copy, sidecar)) = (mark()?, start().await?);
        let ours = seconds(until(async || copy.has(mark).await)).await?;
        drop(sidecar);
        let mut copy = resume().await?;
        let theirs = seconds(until(async || copy.has(mark).await)).await?;
        pause().await.map(|()| [ours, theirs])
    })
    .await?;
    row("feed catch-up, 200,000 updates", "s", ours, ("a subscriber", theirs), Target::AtMost(1.0));

    let level_lag = async |mut copy: Copy| {
        let mark = mark()?;
        until(async || copy.has(mark).await).await?;
        copy.lag(master).await
    };
    let [ours, theirs] = medians(3, async || {
        let (copy, sidecar) = start().await?;
        let ours = level_lag(copy).await?;
        let verified =
            sidecar.call("POST", "/v1/resyncs", r#"{"wait": true, "dry_run": true}"#).await?;
        ensure!(
            verified["state"] == "done" && verified["samples"] == serde_json::json!([]),
            "{verified}"
        );
        drop(sidecar);
        let theirs = level_lag(resume().await?).await?;
        pause().await.map(|()| [ours, theirs])
    })
    .await?;
    row(
        "p99 lag at 1,000 commits a second",
        "ms",
        ours,
        ("a subscriber", theirs),
        Target::AtMost(2.0),
    );
    peer.unsubscribe()?;
    output(&mut sidecar::command("detach", &url, data.path())?).map(drop)
}
