//! Reads over HTTP, beside Redis and PostgreSQL.

use std::io::Write;
use std::process::Command;

use anyhow::{Result, ensure};

use crate::client::Load;
use crate::postgres::Postgres;
use crate::process::{Process, free_port, number_after, output, until};
use crate::report::{Target, medians, percentile, row};
use crate::sidecar::Sidecar;
use crate::{HOT, ROWS};

const SECONDS: u64 = 2;

fn by_key(keys: i64) -> Load {
    Load {
        end: keys,
        path: |number| format!("/v1/tables/items/rows/{}", number + 1),
        is_right: |number, body| body.starts_with(format!("{{\"id\":{},", number + 1).as_bytes()),
    }
}

/// Redis, with each row's JSON under the keys that redis-benchmark asks for.
async fn redis(master: &Postgres, port: &str) -> Result<Process> {
    let server = Process::start(Command::new("redis-server").args([
        "--bind",
        "127.0.0.1",
        "--save",
        "",
        "--port",
        port,
    ]))?;
    let client = |argument: &str| {
        let mut command = Command::new("redis-cli");
        command.args(["-p", port, argument]);
        command
    };
    until(async || Ok(output(&mut client("ping")).is_ok())).await?;
    let mut commands = tempfile::NamedTempFile::new()?;
    commands.write_all(master.sql(&["SELECT format(E'SET key:%s %L\\r', lpad((id - 1)::text, 12, '0'), row_to_json(items)) FROM items"])?.as_bytes())?;
    commands.write_all(b"\r\n")?;
    output(client("--pipe").stdin(commands.reopen()?))?;
    ensure!(output(&mut client("dbsize"))? == ROWS.to_string(), "Redis lacks rows");
    Ok(server)
}

pub(crate) async fn run(master: &Postgres) -> Result<()> {
    let (data, port) = (tempfile::tempdir()?, free_port()?.to_string());
    let (sidecar, _redis) =
        (Sidecar::start(&master.url(), data.path(), &[]).await?, redis(master, &port).await?);

    for (keys, work) in
        [(HOT, "HTTP read by key, 10,000 hot keys"), (ROWS, "HTTP read by key, all keys")]
    {
        let get = format!("-p {port} -t get -c 16 -n 120000 -r {keys} --csv");
        let [ours, redis, postgres] = medians(5, async || {
            let redis = number_after(
                &output(Command::new("redis-benchmark").args(get.split(' ')))?,
                "\"GET\",\"",
            )?;
            let postgres = master.rate(
                &format!("\\set id random(1, {keys})\nSELECT * FROM items WHERE id = :id"),
                SECONDS,
            )?;
            Ok([by_key(keys).rate(sidecar.port, SECONDS)?, redis, postgres])
        })
        .await?;
        row(work, "/s", ours, ("Redis", redis), Target::AtLeast(0.9));
        row(work, "/s", ours, ("PostgreSQL", postgres), Target::AtLeast(2.0));
    }

    let query = Load {
        end: 1000,
        path: |category| {
            format!(
                "/v1/tables/items/rows?filter=category%3D%3F&param={category}&order=price&limit=20"
            )
        },
        is_right: |category, body| {
            memchr::memmem::find_iter(body, &format!("\"category\":{category},")).count() == 20
        },
    };
    let script = "\\set category random(0, 999)\nSELECT * FROM items WHERE category = :category ORDER BY price LIMIT 20";
    // A parameter that never repeats keeps the results out of the cache.
    let path = |category| {
        let (filter, bound) = ("category%3D%3F%26id%3C%3F", rand::random_range(ROWS + 1..i64::MAX));
        format!(
            "/v1/tables/items/rows?filter={filter}&param={category}&param={bound}&order=price&limit=20"
        )
    };
    let [ours, uncached, postgres] = medians(5, async || {
        let uncached = Load { path, ..query }.rate(sidecar.port, SECONDS)?;
        Ok([query.rate(sidecar.port, SECONDS)?, uncached, master.rate(script, SECONDS)?])
    })
    .await?;
    row("HTTP indexed query, 20 rows", "/s", ours, ("PostgreSQL", postgres), Target::AtLeast(1.5));
    row(
        "the same, when no result is cached",
        "/s",
        uncached,
        ("PostgreSQL", postgres),
        Target::None,
    );

    let p99 = || by_key(ROWS).run(sidecar.port, SECONDS).map(|times| percentile(times, 0.99));
    let [alone, during] = medians(5, async || {
        let (alone, job) =
            (p99()?, sidecar.call("POST", "/v1/resyncs", r#"{"speed": 0.25}"#).await?);
        let during = p99()?;
        let ended = sidecar.call("DELETE", &format!("/v1/resyncs/{}", job["id"]), "").await?;
        ensure!(ended["state"] == "cancelled", "the resync did not last: {ended}");
        Ok([alone, during])
    })
    .await?;
    row(
        "HTTP read p99 during a resync at speed 0.25",
        "µs",
        during,
        ("with none", alone),
        Target::AtMost(2.0),
    );
    Ok(())
}
