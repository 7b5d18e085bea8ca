//! Redis, with each row's JSON under the keys that redis-benchmark asks for.

use std::io::Write;
use std::process::Command;

use anyhow::{Context, Result, ensure};

use crate::ROWS;
use crate::postgres::Postgres;
use crate::process::{Process, free_port, number_after, output, until};

const COMMANDS: &str = "SELECT format(E'SET key:%s %L\\r', lpad((id - 1)::text, 12, '0'), row_to_json(items)) FROM items";

pub(crate) struct Redis {
    port: String,
    _server: Process,
}

impl Redis {
    pub(crate) async fn start(master: &Postgres) -> Result<Self> {
        let port = free_port()?.to_string();
        let mut server = Command::new("redis-server");
        server.args(["--bind", "127.0.0.1", "--save", "", "--port", &port]);
        let redis = Self { port, _server: Process::start(&mut server)? };
        until(async || Ok(output(&mut redis.client("ping")).is_ok())).await?;

        let mut commands = tempfile::NamedTempFile::new()?;
        commands.write_all(master.sql(&[COMMANDS])?.as_bytes())?;
        commands.write_all(b"\r\n")?;
        output(redis.client("--pipe").stdin(commands.reopen()?))?;
        ensure!(output(&mut redis.client("dbsize"))? == ROWS.to_string(), "Redis lacks rows");
        Ok(redis)
    }

    fn client(&self, argument: &str) -> Command {
        let mut command = Command::new("redis-cli");
        command.args(["-p", &self.port, argument]);
        command
    }

    /// The bytes that it has allocated, by its own count.
    pub(crate) fn memory(&self) -> Result<u64> {
        let info = output(&mut self.client("info"))?;
        let used = info.lines().find_map(|line| line.strip_prefix("used_memory:"));
        Ok(used.context("Redis does not tell its memory")?.trim().parse()?)
    }

    /// Reads a second, spread evenly over the first `keys`.
    pub(crate) fn rate(&self, keys: i64) -> Result<f64> {
        let get = format!("-p {} -t get -c 16 -n 80000 -r {keys} --csv", self.port);
        number_after(&output(Command::new("redis-benchmark").args(get.split(' ')))?, "\"GET\",\"")
    }
}
