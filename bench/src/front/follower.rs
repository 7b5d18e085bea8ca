//! A sidecar with a front, and the evidence of who answered a load.

use anyhow::{Context, Result};
use serde_json::Value;

use super::load::Load;
use crate::postgres::url_at;
use crate::process::{free_port, until};
use crate::sidecar::Sidecar;

pub(super) struct Follower {
    pub(super) port: u16,
    sidecar: Sidecar,
    _data: tempfile::TempDir,
}

impl Follower {
    /// Returns once it follows the tables of the master at `master_port`.
    pub(super) async fn start(master_port: u16) -> Result<Self> {
        let (data, port) = (tempfile::tempdir()?, free_port()?);
        let flags = ["--follow", "--pg-listen", &format!("127.0.0.1:{port}")];
        let sidecar = Sidecar::start(&url_at(master_port), data.path(), &flags).await?;

        // That table has no key.
        let is_settled =
            |table: &Value| table["followed"] == true || table["name"] == "pgbench_history";
        until(async || {
            let status = sidecar.call("GET", "/v1/status", "").await?;
            Ok(status["tables"].as_array().context("no tables")?.iter().all(is_settled))
        })
        .await?;
        Ok(Self { port, sidecar, _data: data })
    }

    /// Runs `load` through the front, adds to `tally`, and returns the transactions a second.
    pub(super) async fn rate(&self, load: Load, seconds: u64, tally: &mut Tally) -> Result<f64> {
        let before = self.local_reads().await?;
        let outcome = load.run(self.port, seconds)?;
        tally.local += self.local_reads().await? - before;
        tally.reads += outcome.reads;
        Ok(outcome.rate)
    }

    async fn local_reads(&self) -> Result<f64> {
        let statements = self.sidecar.call("GET", "/v1/statements", "").await?;
        statements["local_reads"].as_f64().context("no count of local reads")
    }
}

/// The reads that the clients count, and those that the front says its copy has answered.
#[derive(Default)]
pub(super) struct Tally {
    reads: f64,
    local: f64,
}

impl Tally {
    pub(super) fn local_percent(&self) -> f64 {
        100.0 * self.local / self.reads.max(1.0)
    }
}
