//! The first fill and resyncs, beside COPY, a logical subscriber and reladiff.

use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Instant;

use anyhow::{Result, ensure};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream, tcp};

use crate::ROWS;
use crate::postgres::{Postgres, url_at};
use crate::process::output;
use crate::report::{medians, row, seconds};
use crate::sidecar::Sidecar;

/// A sidecar with a first copy, the seconds that took, and its data.
async fn filled(url: &str, rows: i64) -> Result<(Sidecar, f64, tempfile::TempDir)> {
    let (data, began) = (tempfile::tempdir()?, Instant::now());
    let sidecar = Sidecar::start(url, data.path(), &[]).await?;
    let (took, status) =
        (began.elapsed().as_secs_f64(), sidecar.call("GET", "/v1/status", "").await?);
    ensure!(status["tables"][0]["rows"] == rows, "{status}");
    Ok((sidecar, took, data))
}

async fn copy_seconds(master: &Postgres) -> Result<f64> {
    seconds(async { master.copy_out(master.port) }).await
}

fn change_100(master: &Postgres, rows: i64) -> Result<()> {
    let ids = format!("SELECT g * {} - g * g FROM generate_series(1, 100) g", rows / 100);
    master.sql(&[&format!("UPDATE items SET price = price + 1 WHERE id IN ({ids})")]).map(drop)
}

pub(crate) async fn fill(master: &Postgres) -> Result<()> {
    let [ours, copy, subscriber] = medians(3, async || {
        let (ours, copy, peer) = (
            filled(&master.url(), ROWS).await?.1,
            copy_seconds(master).await?,
            Postgres::start().await?,
        );
        let subscriber = peer.subscribe(master).await?;
        ensure!(
            peer.sql(&["SELECT count(*) FROM items"])? == ROWS.to_string(),
            "the subscriber lacks rows"
        );
        peer.unsubscribe().map(|()| [ours, copy, subscriber])
    })
    .await?;
    row("first fill", "s", ours, ("COPY", copy));
    row("first fill", "s", ours, ("a subscriber", subscriber));
    Ok(())
}

async fn relay(
    mut from: tcp::OwnedReadHalf,
    mut to: tcp::OwnedWriteHalf,
    bytes: Arc<AtomicU64>,
) -> Result<()> {
    let mut buffer = vec![0; 1 << 16];
    while let count @ 1.. = from.read(&mut buffer).await? {
        bytes.fetch_add(count as u64, Relaxed);
        to.write_all(&buffer[..count]).await?;
    }
    Ok(())
}

/// Passes connections on to `port`, and counts their bytes in both directions.
async fn meter(listener: TcpListener, port: u16, bytes: Arc<AtomicU64>) -> Result<()> {
    loop {
        let (client, server) =
            (listener.accept().await?.0, TcpStream::connect(("127.0.0.1", port)).await?);
        client.set_nodelay(true).and(server.set_nodelay(true))?;
        let (client, server) = (client.into_split(), server.into_split());
        tokio::spawn(relay(client.0, server.1, bytes.clone()));
        tokio::spawn(relay(server.0, client.1, bytes.clone()));
    }
}

pub(crate) async fn resync(master: &Postgres) -> Result<()> {
    let (listener, bytes, peer) = (
        TcpListener::bind("127.0.0.1:0").await?,
        Arc::<AtomicU64>::default(),
        Postgres::start().await?,
    );
    let port = listener.local_addr()?.port();
    tokio::spawn(meter(listener, master.port, bytes.clone()));
    let megabytes = || bytes.swap(0, Relaxed) as f64 / 1e6;
    master.copy_out(port)?;
    let copied = megabytes();
    peer.subscribe(master).await?;
    peer.unsubscribe()?;
    peer.sql(&["VACUUM ANALYZE"])?;

    let (sidecar, _, _data) = filled(&url_at(port), ROWS).await?;
    let [ours, sent, copy, reladiff] = medians(3, async || {
        change_100(master, ROWS)?;
        megabytes();
        let (ours, sent) = (seconds(sidecar.resync(ROWS, 100)).await?, megabytes());
        let diff = async {
            let lines = output(Command::new("reladiff").args([
                &master.url(),
                "items",
                &peer.url(),
                "items",
                "-k",
                "id",
                "-c",
                "%",
            ]))?;
            ensure!(lines.matches("SKU-").count() == 200, "reladiff found {lines}");
            Ok(())
        };
        Ok([ours, sent, copy_seconds(master).await?, seconds(diff).await?])
    })
    .await?;
    row("resync, 100 changed rows", "s", ours, ("COPY", copy));
    row("resync, 100 changed rows", "MB", sent, ("COPY", copied));
    row("resync, 100 changed rows", "s", ours, ("reladiff", reladiff));
    Ok(())
}

pub(crate) async fn scale() -> Result<()> {
    let mut times = Vec::new();
    for rows in [ROWS, 10 * ROWS] {
        let master = Postgres::start().await?;
        master.create_items(rows)?;
        let [fill, resync, peak] = medians(3, async || {
            let (sidecar, fill, _data) = filled(&master.url(), rows).await?;
            change_100(&master, rows)?;
            let measured = [
                fill,
                seconds(sidecar.resync(rows, 100)).await?,
                sidecar.process.peak_megabytes()?,
            ];
            drop(sidecar);
            Ok(measured)
        })
        .await?;
        row(
            &format!("peak memory in fill and resync, {} million rows", rows / ROWS),
            "MB",
            peak,
            ("the bound", 512.0),
        );
        times.push([fill, resync]);
    }
    for (at, work) in
        ["first fill, 10 million rows", "resync, 10 million rows"].into_iter().enumerate()
    {
        row(work, "s", times[1][at], ("1 million", times[0][at]));
    }
    Ok(())
}
