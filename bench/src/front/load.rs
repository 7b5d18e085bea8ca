//! The loads of pgbench and sysbench, and their tables.

use std::fmt;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use anyhow::{Context, Result};

use crate::postgres::{Postgres, program, url_at};
use crate::process::{number_after, output};

const UPDATE: &str = "\\set aid random(1, 1000000)
    UPDATE pgbench_accounts SET abalance = abalance + 1 WHERE aid = :aid;\n";

#[derive(Clone, Copy)]
pub(super) enum Load {
    /// 16 clients of pgbench, with these options. Each of its transactions has one SELECT.
    Pgbench(&'static str),
    /// `-S`, in sessions that ask the front to pass everything on.
    Passed,
    /// 16 threads of sysbench's `oltp_read_only`.
    Sysbench,
    /// One client that updates one row at a time.
    Update,
}

pub(super) struct Outcome {
    /// Transactions a second.
    pub(super) rate: f64,
    pub(super) reads: f64,
}

impl Load {
    pub(super) fn run(self, port: u16, seconds: u64) -> Result<Outcome> {
        let pgbench = |options: &str| {
            let mut command = program("pgbench");
            command.args(format!("-n -T {seconds} {options}").split(' '));
            command.arg(url_at(port));
            command
        };

        match self {
            Self::Pgbench(options) => run_pgbench(&mut pgbench(&format!("-c 16 -j 2 {options}"))),
            Self::Passed => {
                run_pgbench(pgbench("-c 16 -j 2 -S").env("PGOPTIONS", "-c nearcopy.route=master"))
            }
            Self::Update => {
                let script = tempfile::NamedTempFile::new()?;
                std::fs::write(&script, UPDATE)?;
                std::fs::set_permissions(&script, PermissionsExt::from_mode(0o644))?;
                let options = format!("-c 1 -M prepared -f {}", script.path().display());
                let outcome = run_pgbench(&mut pgbench(&options))?;
                Ok(Outcome { reads: 0.0, ..outcome })
            }
            Self::Sysbench => {
                let time = format!("--time={seconds}");
                let report = output(sysbench(port).args(["--threads=16", &time, "run"]))?;
                // The first figure in brackets is that of the transactions a second.
                let (_, totals) = report.split_once("transactions:").context("no totals")?;
                let rate = number_after(totals, "(")?;
                Ok(Outcome { rate, reads: number_after(&report, "read:")? })
            }
        }
    }
}

impl fmt::Display for Load {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Pgbench(options) => write!(f, "pgbench `{options}`"),
            Self::Passed => write!(f, "pgbench `-S`, passed on"),
            Self::Sysbench => write!(f, "sysbench `oltp_read_only`"),
            Self::Update => write!(f, "one client's UPDATE"),
        }
    }
}

fn run_pgbench(command: &mut Command) -> Result<Outcome> {
    let report = output(command)?;
    Ok(Outcome {
        rate: number_after(&report, "tps =")?,
        reads: number_after(&report, "actually processed:")?,
    })
}

fn sysbench(port: u16) -> Command {
    let options = format!(
        "oltp_read_only --db-driver=pgsql --pgsql-host=127.0.0.1 --pgsql-port={port} \
         --pgsql-user=postgres --pgsql-db=postgres --tables=1 --table-size=100000"
    );
    let mut command = Command::new("sysbench");
    command.args(options.split(' '));
    command
}

/// A new server with the tables of all loads.
pub(super) async fn server() -> Result<Postgres> {
    let server = Postgres::start().await?;
    output(program("pgbench").args(["-i", "-q", "-s", "10", &url_at(server.port)]))?;
    output(sysbench(server.port).arg("prepare"))?;
    server.sql(&["VACUUM ANALYZE", "CHECKPOINT"])?;
    Ok(server)
}
