//! PgBouncer in session mode, where each client has its own connection as it has with the front.

use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use anyhow::Result;
use rustix::process::Signal;
use tokio::net::TcpStream;

use crate::postgres::unprivileged;
use crate::process::{Process, free_port, until};

pub(super) struct Pooler {
    pub(super) port: u16,
    _process: Process,
    _directory: tempfile::TempDir,
}

impl Pooler {
    pub(super) async fn start(target: u16) -> Result<Self> {
        let (directory, port) = (tempfile::tempdir()?, free_port()?);
        std::fs::set_permissions(directory.path(), PermissionsExt::from_mode(0o755))?;
        let [users, file] = ["users", "pgbouncer.ini"].map(|name| directory.path().join(name));
        let settings = format!(
            "[databases]\n* = host=127.0.0.1 port={target}\n[pgbouncer]\nlisten_addr = 127.0.0.1\n\
             listen_port = {port}\nunix_socket_dir =\nauth_type = trust\nauth_file = {}\n\
             pool_mode = session\n",
            users.display()
        );
        std::fs::write(&users, "\"postgres\" \"\"\n")?;
        std::fs::write(&file, settings)?;

        let mut command = unprivileged(Command::new("/usr/sbin/pgbouncer"));
        let process = Process::start(command.arg(file))?.ended_by(Signal::TERM);
        until(async || Ok(TcpStream::connect(("127.0.0.1", port)).await.is_ok())).await?;
        Ok(Self { port, _process: process, _directory: directory })
    }
}
