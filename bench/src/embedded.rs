//! The library, on one thread, beside the crates that it rests on.

use std::hint::black_box;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use futures::TryStreamExt;
use nearcopy::capability::{CacheStatsCapability, ShutdownCapability};
use nearcopy::{
    Config, Local, LocalOptions, Query, Reader, Replicated, ReplicatorOptions, RepositoryExt,
    Write, sqlx,
};
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

use crate::postgres::Postgres;
use crate::report::{medians, row, seconds};
use crate::{HOT, ROWS, floor};

/// Microseconds for each call of `read` with one of `ids`.
async fn each(ids: &[i64], mut read: impl AsyncFnMut(i64) -> Result<()>) -> Result<f64> {
    let all = async {
        for id in ids {
            read(*id).await?;
        }
        Ok(())
    };
    Ok(seconds(all).await? * 1e6 / ids.len() as f64)
}

async fn load(reader: &dyn Reader, id: i64) -> Result<()> {
    let row = reader.get("items", &id.into()).await?.context("a row is missing")?;
    ensure!(row.values()[0].as_i64() == Some(id), "a wrong row for {id}");
    Ok(())
}

fn uniform(random: &mut SmallRng, keys: i64, count: usize) -> Vec<i64> {
    (0..count).map(|_| random.random_range(1..=keys)).collect()
}

pub(crate) async fn reads(master: &Postgres) -> Result<()> {
    let (directory, mut random, mut connection) =
        (tempfile::tempdir()?, SmallRng::seed_from_u64(1), master.connect().await?);
    let config = Config::new(&master.url(), directory.path().join("copy"));
    let stack = nearcopy::open(&config).await?;

    // The peers hold the same rows as text, and fjall has as much block cache as the store.
    let moka = moka::sync::Cache::<i64, Arc<str>>::new(2 * HOT as u64);
    let database =
        fjall::Database::builder(directory.path().join("fjall")).cache_size(96 << 20).open()?;
    let fjall = database.keyspace("items", Default::default)?;
    let (mut ingestion, mut rows) =
        (fjall.start_ingestion()?, stack.fetch(&Query::new("items")).await?);
    while let Some(row) = rows.try_next().await? {
        let (id, text) = (
            row.values()[0].as_i64().context("no id")?,
            String::from_iter(row.values().iter().map(|value| format!("{value},"))),
        );
        ingestion.write(id.to_be_bytes(), text.as_bytes())?;
        if id <= HOT {
            moka.insert(id, text.into());
        }
    }
    ingestion.finish()?;
    drop(rows);

    let hot = uniform(&mut random, HOT, 1_000_000);
    let [ours, bare, postgres] = medians(7, async || {
        let select = async |id| {
            Ok(sqlx::query("SELECT * FROM items WHERE id = $1")
                .bind(id)
                .fetch_one(&mut connection)
                .await
                .map(drop)?)
        };
        let get = async |id| black_box(moka.get(&id)).map(drop).context("moka lacks a row");
        Ok([
            each(&hot, async |id| load(&*stack, id).await).await?,
            each(&hot, get).await?,
            each(&hot[..5000], select).await?,
        ])
    })
    .await?;
    row("embedded load, 10,000 hot keys", "µs", ours, ("moka", bare));
    row("embedded load, 10,000 hot keys", "µs", ours, ("PostgreSQL", postgres));

    // Ranks with a chance of about 1/rank, spread over the table.
    let mut zipf = || {
        Vec::from_iter(
            (0..500_000).map(|_| (ROWS as f64).powf(random.random()) as i64 * 7919 % ROWS + 1),
        )
    };
    let cache = stack.require::<dyn CacheStatsCapability>()?;
    let [skewed, hit_rate] = medians(7, async || {
        let (ids, before) = (zipf(), cache.stats().hits);
        Ok([
            each(&ids, async |id| load(&*stack, id).await).await?,
            (cache.stats().hits - before) as f64 * 100.0 / ids.len() as f64,
        ])
    })
    .await?;
    stack.require::<dyn ShutdownCapability>()?.shutdown().await?;
    drop(stack);

    let local = Local::open(LocalOptions::new(&config.data)).await?;
    let uncached = Replicated::open(
        nearcopy::master(&config)?,
        local,
        ReplicatorOptions::default().resync_every(None),
    )
    .await?;
    uncached
        .require::<dyn nearcopy::capability::ResyncCapability>()?
        .start(Default::default())?
        .wait()
        .await;
    let [plain] =
        medians(7, async || Ok([each(&zipf(), async |id| load(&uncached, id).await).await?]))
            .await?;
    row(
        &format!("embedded load, Zipf over all keys, {hit_rate:.0}% hits"),
        "µs",
        skewed,
        ("with no cache", plain),
    );

    let [ours, bare] = medians(7, async || {
        let (ids, get) = (uniform(&mut random, ROWS, 200_000), async |id: i64| {
            black_box(fjall.get(id.to_be_bytes())?).map(drop).context("fjall lacks a row")
        });
        Ok([each(&ids, async |id| load(&uncached, id).await).await?, each(&ids, get).await?])
    })
    .await?;
    row("embedded load, all keys, no cache", "µs", ours, ("fjall", bare));
    Ok(())
}

pub(crate) async fn writes(master: &Postgres) -> Result<()> {
    let (directory, mut last) = (tempfile::tempdir()?, 0);
    let store = floor::Store::new()?;
    // Each row is written once, so its version is known.
    let mut fresh = || Vec::from_iter((0..500).map(|_| (last, last += 1).0 * 7919 % ROWS + 1));
    for (commit, work) in
        [("on", "embedded versioned write"), ("off", "the same with synchronous_commit off")]
    {
        master.sql(&[&format!("ALTER DATABASE postgres SET synchronous_commit = {commit}")])?;
        let mut config = Config::new(&master.url(), directory.path().join(commit));
        config.version_column = Some("version".into());
        let (stack, mut connection) = (nearcopy::open(&config).await?, master.connect().await?);
        let [ours, bare, floor] = medians(21, async || {
            let through = async |id| {
                let written = stack.write(&Write::update("items", id).set("name", "renamed").set("version", 1)).await?;
                ensure!(written.new.context("no row")?.get("version")?.as_i64() == Some(2), "a wrong version");
                Ok(())
            };
            let mut direct = async |id| {
                let update = sqlx::query("UPDATE items SET name = $1, version = version + 1 WHERE id = $2 AND version = $3 RETURNING *");
                Ok(update.bind("renamed").bind(id).bind(1).fetch_one(&mut connection).await.map(drop)?)
            };
            Ok([
                each(&fresh(), through).await?,
                each(&fresh(), &mut direct).await?,
                each(&fresh(), async |id| store.around(id, direct(id)).await).await?,
            ])
        })
        .await?;
        row(work, "µs", ours, ("a bare connection", bare));
        row(
            "floor: that connection, and two commits of bare fjall",
            "µs",
            floor,
            ("without", bare),
        );
    }
    master.sql(&["ALTER DATABASE postgres RESET synchronous_commit"]).map(drop)
}
