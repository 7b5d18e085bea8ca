//! A NATS server with its default settings, and members.

use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result};
use rustix::process::Signal;
use tempfile::TempDir;

use crate::postgres::Postgres;
use crate::process::{Process, free_port, output, until};
use crate::sidecar::{self, Sidecar};

pub(super) struct Broker {
    pub(super) port: u16,
    pub(super) process: Process,
    store: TempDir,
}

impl Broker {
    pub(super) async fn start() -> Result<Self> {
        Self::at(free_port()?).await
    }

    async fn at(port: u16) -> Result<Self> {
        let store = tempfile::tempdir()?;
        let mut command = Command::new("/usr/sbin/nats-server");
        command.args([
            "--jetstream",
            "--addr",
            "127.0.0.1",
            "--port",
            &port.to_string(),
            "--store_dir",
        ]);
        let process = Process::start(command.arg(store.path()))?;
        until(async || Ok(tokio::net::TcpStream::connect(("127.0.0.1", port)).await.is_ok()))
            .await?;
        Ok(Self { port, process, store })
    }

    pub(super) fn url(&self) -> String {
        url_at(self.port)
    }

    pub(super) async fn wipe(&mut self, outage: Duration) -> Result<()> {
        self.process.signal(Signal::KILL)?;
        tokio::time::sleep(outage).await;
        *self = Self::at(self.port).await?;
        Ok(())
    }

    /// Frees the fleet's slot.
    pub(super) fn disband(self, master: &Postgres, members: Vec<Member>) -> Result<()> {
        // The relay goes last, so that nobody is elected meanwhile.
        members.into_iter().rev().for_each(drop);
        let mut detach = sidecar::command("detach", &master.url(), self.store.path())?;
        output(detach.args(["--fleet", &self.url()])).map(drop)
    }
}

pub(super) fn url_at(port: u16) -> String {
    format!("nats://127.0.0.1:{port}")
}

pub(super) struct Member {
    pub(super) sidecar: Sidecar,
    _data: TempDir,
}

impl Member {
    pub(super) async fn start(master: &str, broker: &str) -> Result<Self> {
        let data = tempfile::tempdir()?;
        let sidecar = Sidecar::start(master, data.path(), &["--fleet", broker]).await?;
        Ok(Self { sidecar, _data: data })
    }

    /// Each is ready before the next starts, so the first is the relay.
    pub(super) async fn fleet(size: usize, master: &str, broker: &str) -> Result<Vec<Self>> {
        let mut members = Vec::new();
        for _ in 0..size {
            members.push(Self::start(master, broker).await?);
        }
        Ok(members)
    }
}

pub(super) async fn find_relay(members: &[Member]) -> Result<usize> {
    let mut relay = None;
    for (at, member) in members.iter().enumerate() {
        let status = member.sidecar.call("GET", "/v1/status", "").await?;
        relay = relay.or((status["fleet"]["role"] == "relay").then_some(at));
    }
    relay.context("there is no relay")
}

/// Commits a change to the small table, and waits until all `members` have it.
pub(super) async fn await_mark(master: &Postgres, members: &[Member]) -> Result<()> {
    let mark: i64 = master.sql(&["UPDATE mark SET n = n + 1 RETURNING n"])?.parse()?;
    for Member { sidecar, .. } in members {
        until(async || Ok(sidecar.call("GET", "/v1/tables/mark/rows/1", "").await?["n"] == mark))
            .await?;
    }
    Ok(())
}
