//! Following the log, beside a logical subscriber. Only one of the two runs at a time.

use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use nearcopy::sqlx::{self, PgConnection};

use crate::client::Client;
use crate::floor;
use crate::postgres::Postgres;
use crate::process::{output, until};
use crate::queries::earn_rows;
use crate::report::{medians, percentile, row, seconds};
use crate::sidecar::{self, Sidecar};

/// 2,000 transactions of 100 rows, and then one that marks their end.
const UPDATES: &str = "DO $$ BEGIN FOR n IN 1..2000 LOOP
    UPDATE items SET price = price + 1, version = version + 1 WHERE id > n * 400 AND id <= n * 400 + 100; COMMIT; END LOOP; END $$";
const MARK: &str = "UPDATE items SET version = version + 1 WHERE id = 1 RETURNING version";
pub(crate) const LOAD: &str = "\\set id random(2, 1000000)\nUPDATE items SET price = price + 1, version = version + 1 WHERE id = :id";

/// Where the mark is looked for.
pub(crate) enum Copy {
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
    pub(crate) async fn lag(&mut self, master: &Postgres) -> Result<f64> {
        let (_load, mut connection, mut lags) =
            (master.keep_writing(LOAD, 4)?, master.connect().await?, Vec::new());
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

/// The two followers of one master. Both are stopped between measurements.
struct Followers<'a> {
    master: &'a Postgres,
    data: tempfile::TempDir,
    subscriber: Postgres,
}

impl<'a> Followers<'a> {
    /// Gives each its first copy.
    async fn new(master: &'a Postgres) -> Result<Self> {
        let this =
            Self { master, data: tempfile::tempdir()?, subscriber: Postgres::start().await? };
        this.start_sidecar().await?;
        this.subscriber.subscribe(master).await?;
        this.pause_subscriber().await?;
        Ok(this)
    }

    /// It follows until it is dropped.
    async fn start_sidecar(&self) -> Result<(Copy, Sidecar)> {
        let sidecar = Sidecar::start(&self.master.url(), self.data.path(), &["--follow"]).await?;
        Ok((Copy::Ours(Client::connect(sidecar.port).await?), sidecar))
    }

    async fn resume_subscriber(&self) -> Result<Copy> {
        let is_running = "SELECT pid IS NOT NULL FROM pg_stat_subscription WHERE relid IS NULL";
        self.subscriber.sql(&["ALTER SUBSCRIPTION peer ENABLE"])?;
        self.subscriber.await_true(is_running).await?;
        Ok(Copy::Theirs(self.subscriber.connect().await?))
    }

    async fn pause_subscriber(&self) -> Result<()> {
        self.subscriber.sql(&["ALTER SUBSCRIPTION peer DISABLE"])?;
        self.subscriber.await_true("SELECT bool_and(pid IS NULL) FROM pg_stat_subscription").await
    }

    /// Commits a change that shows when a copy has all that came before it.
    fn mark(&self) -> Result<i32> {
        Ok(self.master.sql(&[MARK])?.parse()?)
    }

    /// The seconds that the sidecar, and then the subscriber, take for updates that they missed.
    async fn catch_up(&self) -> Result<[f64; 2]> {
        self.master.sql(&[UPDATES])?;
        let mark = self.mark()?;

        let (mut copy, sidecar) = self.start_sidecar().await?;
        let ours = seconds(until(async || copy.has(mark).await)).await?;
        sidecar.verify().await?;
        drop(sidecar);

        let mut copy = self.resume_subscriber().await?;
        let theirs = seconds(until(async || copy.has(mark).await)).await?;
        self.pause_subscriber().await?;
        Ok([ours, theirs])
    }

    /// The lag of the sidecar, and then of the subscriber.
    async fn lags(&self) -> Result<[f64; 2]> {
        let (copy, sidecar) = self.start_sidecar().await?;
        let ours = self.lag_once_level(copy).await?;
        sidecar.verify().await?;
        drop(sidecar);

        let theirs = self.lag_once_level(self.resume_subscriber().await?).await?;
        self.pause_subscriber().await?;
        Ok([ours, theirs])
    }

    async fn lag_once_level(&self, mut copy: Copy) -> Result<f64> {
        let mark = self.mark()?;
        until(async || copy.has(mark).await).await?;
        copy.lag(self.master).await
    }

    /// Frees their slots on the master.
    fn detach(self) -> Result<()> {
        self.subscriber.unsubscribe()?;
        output(&mut sidecar::command("detach", &self.master.url(), self.data.path())?).map(drop)
    }
}

pub(crate) async fn run(master: &Postgres) -> Result<()> {
    let followers = Followers::new(master).await?;

    let [ours, theirs] = medians(3, async || followers.catch_up().await).await?;
    row("feed catch-up, 200,000 updates", "s", ours, ("a subscriber", theirs));
    let [bare] = medians(3, async || Ok([floor::updates()?])).await?;
    row("floor: the same reads and writes on bare fjall", "s", bare, ("a subscriber", theirs));

    let [ours, theirs] = medians(3, async || followers.lags().await).await?;
    row("p99 lag at 1,000 commits a second", "ms", ours, ("a subscriber", theirs));

    let (_, sidecar) = followers.start_sidecar().await?;
    sidecar.catch_up(master).await?;
    earn_rows(&sidecar).await?;
    drop(sidecar);
    let [ours, theirs] = medians(3, async || followers.catch_up().await).await?;
    row("feed catch-up, with an index that carries its rows", "s", ours, ("a subscriber", theirs));

    followers.detach()
}
