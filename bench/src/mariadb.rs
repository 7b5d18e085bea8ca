//! A MariaDB server with its default settings, and a row binlog.

use std::process::Command;

use anyhow::Result;

use crate::process::{Process, free_port, output, until};

pub(crate) struct MariaDb {
    port: u16,
    pub(crate) server: Process,
    _directory: tempfile::TempDir,
}

impl MariaDb {
    pub(crate) async fn start() -> Result<Self> {
        let directory = tempfile::tempdir()?;
        let port = free_port()?;
        let path = directory.path().display();
        let mut files = vec![
            "--no-defaults".into(),
            format!("--datadir={path}/data"),
            format!("--tmpdir={path}"),
        ];
        files.extend(rustix::process::geteuid().is_root().then(|| "--user=root".into()));
        output(
            Command::new("mariadb-install-db")
                .args(&files)
                .arg("--auth-root-authentication-method=normal"),
        )?;

        let settings = format!(
            "--port={port} --bind-address=127.0.0.1 --socket={path}/socket --log-bin=binlog --binlog-format=ROW --server-id=1"
        );
        let server = Process::start(
            Command::new("/usr/sbin/mariadbd").args(&files).args(settings.split(' ')),
        )?;
        let this = Self {
            port,
            server: server.ended_by(rustix::process::Signal::TERM),
            _directory: directory,
        };
        until(async || Ok(this.sql("SELECT 1").is_ok())).await.map(|()| this)
    }

    pub(crate) fn url(&self) -> String {
        format!("mysql://root@127.0.0.1:{}/test", self.port)
    }

    pub(crate) fn sql(&self, statements: &str) -> Result<String> {
        let login = format!("--no-defaults -NB -h 127.0.0.1 -P {} -u root test", self.port);
        output(Command::new("mariadb").args(login.split(' ')).args(["-e", statements]))
    }
}
