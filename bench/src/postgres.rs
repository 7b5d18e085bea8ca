//! A PostgreSQL server with its default settings, and the `items` table.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};

use anyhow::Result;
use nearcopy::sqlx::{self, Connection, PgConnection};
use rustix::process::Signal;

use crate::process::{Process, free_port, number_after, output, until};

const TABLE: &str = "CREATE TABLE items (id bigint PRIMARY KEY, sku text NOT NULL UNIQUE, category int NOT NULL,
    name text NOT NULL, price numeric(10,2) NOT NULL, note text, updated_at timestamptz NOT NULL, version int NOT NULL)";
const INDEX: &str = "CREATE INDEX ON items (category, price)";

pub(crate) struct Postgres {
    pub(crate) port: u16,
    pub(crate) server: Process,
    directory: tempfile::TempDir,
}

pub(crate) fn program(name: &str) -> Command {
    let versions = std::fs::read_dir("/usr/lib/postgresql").into_iter().flatten().flatten();
    let newest = versions.map(|version| version.path().join("bin").join(name)).max();
    unprivileged(Command::new(newest.unwrap_or_else(|| name.into())))
}

/// PostgreSQL and PgBouncer refuse to run as root.
pub(crate) fn unprivileged(mut command: Command) -> Command {
    if rustix::process::geteuid().is_root() {
        command.uid(65534).gid(65534).current_dir("/");
    }
    command
}

pub(crate) fn url_at(port: u16) -> String {
    format!("postgresql://postgres@127.0.0.1:{port}/postgres")
}

impl Postgres {
    pub(crate) async fn start() -> Result<Self> {
        let (directory, port) = (tempfile::tempdir()?, free_port()?);
        std::fs::set_permissions(directory.path(), PermissionsExt::from_mode(0o777))?;
        let data = directory.path().join("data");
        output(
            program("initdb")
                .args("-U postgres -A trust -E UTF8 --locale=C --no-sync".split(' '))
                .arg(&data),
        )?;
        let settings = format!(
            "-p {port} --listen_addresses=127.0.0.1 --unix_socket_directories= --wal_level=logical -D"
        );
        let server = Process::start(program("postgres").args(settings.split(' ')).arg(&data))?;
        let this = Self { port, server, directory };
        until(async || Ok(this.connect().await.is_ok())).await.map(|()| this)
    }

    pub(crate) fn url(&self) -> String {
        url_at(self.port)
    }

    pub(crate) async fn connect(&self) -> Result<PgConnection> {
        Ok(PgConnection::connect(&self.url()).await?)
    }

    fn psql(&self, statements: &[&str]) -> Command {
        let mut command = program("psql");
        command
            .args(["-XqAt", "-v", "ON_ERROR_STOP=1", &self.url()])
            .args(statements.iter().flat_map(|statement| ["-c", statement]));
        command
    }

    pub(crate) fn sql(&self, statements: &[&str]) -> Result<String> {
        output(&mut self.psql(statements))
    }

    pub(crate) fn create_items(&self, rows: i64) -> Result<()> {
        let insert = format!(
            "INSERT INTO items SELECT g, 'SKU-' || g, g % 1000, md5(g::text), (g % 100000) / 100.0,
            repeat(md5((g * 7)::text), 3), now() - g * interval '1 s', 1 FROM generate_series(1, {rows}) g"
        );
        self.sql(&[TABLE, &insert, INDEX, "VACUUM ANALYZE", "CHECKPOINT"]).map(drop)
    }

    /// Copies the table in binary to nowhere.
    pub(crate) fn copy_out(&self, port: u16) -> Result<()> {
        let mut copy = self.psql(&[
            &format!("\\connect {}", url_at(port)),
            "COPY items TO STDOUT (FORMAT binary)",
        ]);
        output(copy.stdout(Stdio::null())).map(drop)
    }

    /// pgbench, with `script` as prepared statements.
    fn pgbench(&self, script: &str, options: &str) -> Result<Command> {
        // Two may run at once, so each script has a file of its own.
        let hash = BuildHasherDefault::<DefaultHasher>::new().hash_one(script);
        let file = self.directory.path().join(format!("{hash:x}.sql"));
        let mut command = program("pgbench");
        std::fs::write(&file, format!("{script};\n"))?;
        command
            .args(["-n", "-M", "prepared", "-f"])
            .arg(file)
            .args(options.split(' '))
            .arg(self.url());
        Ok(command)
    }

    /// Runs `script` 1,000 times a second, until the result is dropped.
    pub(crate) fn keep_writing(&self, script: &str, connections: usize) -> Result<Process> {
        let mut pgbench = self.pgbench(script, &format!("-c {connections} -R 1000 -T 600"))?;
        // A shell starts background jobs with SIGINT ignored, and pgbench would keep it so.
        Ok(Process::start(&mut pgbench)?.ended_by(Signal::TERM))
    }

    pub(crate) fn rate(&self, script: &str, seconds: u64) -> Result<f64> {
        number_after(&output(&mut self.pgbench(script, &format!("-c 16 -T {seconds}"))?)?, "tps =")
    }

    /// Subscribes to the table of `master`, and returns how long the first copy took.
    pub(crate) async fn subscribe(&self, master: &Self) -> Result<f64> {
        master
            .sql(&["DROP PUBLICATION IF EXISTS peer", "CREATE PUBLICATION peer FOR TABLE items"])?;
        self.sql(&[
            TABLE,
            INDEX,
            &format!("CREATE SUBSCRIPTION peer CONNECTION '{}' PUBLICATION peer", master.url()),
        ])?;
        // Its launcher may take seconds to start the worker, which are not counted.
        self.await_true("SELECT EXISTS (SELECT FROM pg_subscription_rel WHERE srsubstate <> 'i')")
            .await?;
        crate::report::seconds(
            self.await_true("SELECT bool_and(srsubstate IN ('s', 'r')) FROM pg_subscription_rel"),
        )
        .await
    }

    pub(crate) fn unsubscribe(&self) -> Result<()> {
        self.sql(&["DROP SUBSCRIPTION peer"]).map(drop)
    }

    pub(crate) async fn await_true(&self, query: &'static str) -> Result<()> {
        let mut connection = self.connect().await?;
        until(async || Ok(sqlx::query_scalar(query).fetch_one(&mut connection).await?)).await
    }
}
