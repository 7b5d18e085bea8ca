//! The release binary, with its default settings.

use std::path::Path;
use std::process::Command;

use anyhow::{Result, ensure};
use serde_json::Value;

use crate::client::Client;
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
        let request = format!(
            "{method} {path} HTTP/1.1\r\nContent-Type: application/json\r\nContent-Length: {}\r\n\r\n{body}",
            body.len()
        );
        Ok(serde_json::from_slice(Client::connect(self.port).await?.exchange(&request).await?)?)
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
