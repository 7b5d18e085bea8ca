//! PgBouncer in transaction mode, before a PostgreSQL server.

use std::net::{TcpListener, TcpStream};
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};

use super::Server;
use super::programs::unprivileged;
use super::scratch::Scratch;
use crate::harness::until;

pub(crate) struct Pooler {
    pub(crate) port: u16,
    process: Child,
    scratch: Scratch,
}

impl Pooler {
    /// Its clients take turns on this many connections to each database of `server`.
    pub(crate) fn new(server: &Server, connections: usize) -> Self {
        let scratch = Scratch::new();
        let port = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
        let [users, file] = ["users", "pgbouncer.ini"].map(|name| scratch.path.join(name));
        std::fs::write(&users, "\"postgres\" \"\"\n").unwrap();
        let settings = format!(
            "[databases]\n* = host=127.0.0.1 port={}\n[pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {port}\n\
             unix_socket_dir =\nauth_type = trust\nauth_file = {}\npool_mode = transaction\n\
             default_pool_size = {connections}\nserver_round_robin = 1\n",
            server.port,
            users.display()
        );
        std::fs::write(&file, settings).unwrap();

        let mut command = unprivileged(Command::new("/usr/sbin/pgbouncer"));
        let process = command.arg(file).stderr(Stdio::null()).process_group(0).spawn();
        let process = process.expect("ops/test installs PgBouncer");
        std::fs::write(scratch.path.join("pid"), process.id().to_string()).unwrap();
        until("the pooler listens", || TcpStream::connect(("127.0.0.1", port)).is_ok());
        Self { port, process, scratch }
    }
}

impl Drop for Pooler {
    fn drop(&mut self) {
        self.scratch.clear_away();
        drop(self.process.wait());
    }
}
