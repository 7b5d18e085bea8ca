//! Reads by key over HTTP, beside Redis and PostgreSQL.

use anyhow::{Result, ensure};

use crate::bare_server::BareServer;
use crate::client::{Load, ROUNDS, SECONDS};
use crate::postgres::Postgres;
use crate::redis::Redis;
use crate::report::{medians, percentile, row};
use crate::sidecar::{Sidecar, command};
use crate::{HOT, ROWS};

fn by_key(keys: i64) -> Load {
    Load {
        end: keys,
        path: |number| format!("/v1/tables/items/rows/{}", number + 1),
        is_right: |number, body| body.starts_with(format!("{{\"id\":{},", number + 1).as_bytes()),
    }
}

pub(crate) async fn run(master: &Postgres) -> Result<()> {
    let data = tempfile::tempdir()?;
    let sidecar = Sidecar::start(&master.url(), data.path(), &[]).await?;
    let redis = Redis::start(master).await?;

    for (keys, work) in
        [(HOT, "HTTP read by key, 10,000 hot keys"), (ROWS, "HTTP read by key, all keys")]
    {
        let script = format!("\\set id random(1, {keys})\nSELECT * FROM items WHERE id = :id");
        let [ours, redis, postgres] = medians(ROUNDS, async || {
            let ours = by_key(keys).rate(sidecar.port, SECONDS)?;
            Ok([ours, redis.rate(keys)?, master.rate(&script, SECONDS)?])
        })
        .await?;
        row(work, "/s", ours, ("Redis", redis));
        row(work, "/s", ours, ("PostgreSQL", postgres));
    }
    during_a_resync(&sidecar).await?;
    drop(sidecar);

    let memory = redis.memory()?;
    let mut serve = command("serve", &master.url(), data.path())?;
    let sidecar = Sidecar::spawn(serve.env("NEARCOPY_MEMORY", format!("{memory} B"))).await?;
    // A start is followed by a resync, and the caches are empty.
    sidecar.resync(ROWS, 0).await?;
    by_key(ROWS).run(sidecar.port, 3 * SECONDS)?;
    let [ours, theirs] = medians(ROUNDS, async || {
        Ok([by_key(ROWS).rate(sidecar.port, SECONDS)?, redis.rate(ROWS)?])
    })
    .await?;
    let work =
        format!("HTTP read by key, all keys, with Redis's {} MB as `memory`", memory / 1_000_000);
    row(&work, "/s", ours, ("Redis", theirs));
    drop(sidecar);

    floors(master, &redis).await
}

async fn floors(master: &Postgres, redis: &Redis) -> Result<()> {
    let bare = BareServer::by_key(master, redis.memory()?).await?;
    by_key(ROWS).run(bare.port, 3 * SECONDS)?;
    for (keys, work) in [
        (HOT, "floor: hyper alone, hot keys"),
        (ROWS, "floor: hyper and fjall alone, all keys, with that memory"),
    ] {
        let round = async || Ok([by_key(keys).rate(bare.port, SECONDS)?, redis.rate(keys)?]);
        let [floor, theirs] = medians(ROUNDS, round).await?;
        row(work, "/s", floor, ("Redis", theirs));
    }
    Ok(())
}

async fn during_a_resync(sidecar: &Sidecar) -> Result<()> {
    let p99 = || by_key(ROWS).run(sidecar.port, SECONDS).map(|times| percentile(times, 0.99));
    let [alone, during] = medians(ROUNDS, async || {
        let (alone, job) =
            (p99()?, sidecar.call("POST", "/v1/resyncs", r#"{"speed": 0.25}"#).await?);
        let during = p99()?;
        let ended = sidecar.call("DELETE", &format!("/v1/resyncs/{}", job["id"]), "").await?;
        ensure!(ended["state"] == "cancelled", "the resync did not last: {ended}");
        Ok([alone, during])
    })
    .await?;
    row("HTTP read p99 during a resync at speed 0.25", "µs", during, ("with none", alone));
    Ok(())
}
