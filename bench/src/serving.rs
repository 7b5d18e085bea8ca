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
    let memory = redis.memory()?;
    let bare = BareServer::by_key(master, memory).await?;
    let script = |keys| format!("\\set id random(1, {keys})\nSELECT * FROM items WHERE id = :id");

    let [ours, floor, theirs, postgres] = medians(ROUNDS, async || {
        Ok([
            by_key(HOT).rate(sidecar.port, SECONDS)?,
            by_key(HOT).rate(bare.port, SECONDS)?,
            redis.rate(HOT)?,
            master.rate(&script(HOT), SECONDS)?,
        ])
    })
    .await?;
    row("HTTP read by key, 10,000 hot keys", "/s", ours, ("Redis", theirs));
    row("HTTP read by key, 10,000 hot keys", "/s", ours, ("PostgreSQL", postgres));
    row("floor: hyper alone", "/s", floor, ("Redis", theirs));

    let [ours, theirs, postgres] = medians(ROUNDS, async || {
        let ours = by_key(ROWS).rate(sidecar.port, SECONDS)?;
        Ok([ours, redis.rate(ROWS)?, master.rate(&script(ROWS), SECONDS)?])
    })
    .await?;
    row("HTTP read by key, all keys", "/s", ours, ("Redis", theirs));
    row("HTTP read by key, all keys", "/s", ours, ("PostgreSQL", postgres));
    during_a_resync(&sidecar).await?;
    drop(sidecar);

    let mut serve = command("serve", &master.url(), data.path())?;
    let sidecar = Sidecar::spawn(serve.env("NEARCOPY_MEMORY", format!("{memory} B"))).await?;
    // A start is followed by a resync, and the caches are empty.
    sidecar.resync(ROWS, 0).await?;
    by_key(ROWS).run(sidecar.port, 3 * SECONDS)?;
    by_key(ROWS).run(bare.port, 3 * SECONDS)?;
    let [ours, floor, theirs] = medians(ROUNDS, async || {
        let ours = by_key(ROWS).rate(sidecar.port, SECONDS)?;
        Ok([ours, by_key(ROWS).rate(bare.port, SECONDS)?, redis.rate(ROWS)?])
    })
    .await?;
    let work =
        format!("HTTP read by key, all keys, with Redis's {} MB as `memory`", memory / 1_000_000);
    row(&work, "/s", ours, ("Redis", theirs));
    row("floor: hyper and fjall alone, with that memory", "/s", floor, ("Redis", theirs));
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
