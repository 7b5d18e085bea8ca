//! The release binary, with its default settings.

use std::path::Path;
use std::process::Command;

use anyhow::{Result, ensure};
use serde_json::Value;

use crate::client::{Client, request};
use crate::postgres::Postgres;
use crate::process::{Process, free_port, until};

pub(crate) struct Sidecar {
    pub(crate) port: u16,
    pub(crate) process: Process,
}

pub(crate) fn command(action: &str, url: &str, data: &Path) -> Result<Command> {
    let mut command = Command::new(std::env::current_exe()?.with_file_name("nearcopy"));
    command.args([action, "--master", url, "--resync-every", "never", "--data"]).arg(data);
    Ok(command)
}

impl Sidecar {
    /// Returns once it is ready.
    pub(crate) async fn start(url: &str, data: &Path, flags: &[&str]) -> Result<Self> {
        Self::spawn(command("serve", url, data)?.args(flags)).await
    }

    pub(crate) async fn spawn(serve: &mut Command) -> Result<Self> {
        let port = free_port()?;
        let process = Process::start(serve.args(["--listen", &format!("127.0.0.1:{port}")]))?;
        let sidecar = Self { port, process };
        until(async || {
            Ok(sidecar
                .call("GET", "/v1/status", "")
                .await
                .is_ok_and(|status| status["ready"] == true))
        })
        .await?;
        Ok(sidecar)
    }

    pub(crate) async fn call(&self, method: &str, path: &str, body: &str) -> Result<Value> {
        let request = request(method, path, body);
        Ok(serde_json::from_slice(Client::connect(self.port).await?.exchange(&request).await?)?)
    }

    /// Waits until the feed has brought all that `master` has now.
    pub(crate) async fn catch_up(&self, master: &Postgres) -> Result<()> {
        let mark = "UPDATE items SET name = md5(name) WHERE id = 1 RETURNING name";
        let name = master.sql(&[mark])?;
        until(async || Ok(self.call("GET", "/v1/tables/items/rows/1", "").await?["name"] == name))
            .await
    }

    /// Fails unless the copy equals the master.
    pub(crate) async fn verify(&self) -> Result<()> {
        let job = self.call("POST", "/v1/resyncs", r#"{"wait": true, "dry_run": true}"#).await?;
        ensure!(job["state"] == "done" && job["samples"] == serde_json::json!([]), "{job}");
        Ok(())
    }

    /// Runs a resync, which must compare `rows` rows and repair `changed`.
    pub(crate) async fn resync(&self, rows: i64, changed: i64) -> Result<()> {
        let job = self.call("POST", "/v1/resyncs", r#"{"wait": true}"#).await?;
        ensure!(
            job["compared"] == rows && job["updated"] == changed && job["state"] == "done",
            "{job}"
        );
        Ok(())
    }
}
