//! A database server on a free loopback port, in a directory that goes away with the tests.

mod mysql;
mod nats;
mod pooler;
mod postgres;
mod programs;
mod scratch;

use std::net::TcpListener;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

pub(crate) use nats::Nats;
use parking_lot::Mutex;
pub(crate) use pooler::Pooler;
pub(crate) use programs::{hand_over, postgres_program};
use rustix::process::Signal;
use scratch::Scratch;

use super::{Kind, output, until};

pub(crate) struct Server {
    pub(crate) kind: Kind,
    pub(crate) port: u16,
    pub(crate) directory: PathBuf,
    /// They come last on the command line, where they win over the usual ones.
    settings: Mutex<Vec<String>>,
    process: Mutex<Option<Child>>,
    scratch: Scratch,
}

/// Writes `ca.pem`, and `cert.pem` and `key.pem` for localhost.
pub(crate) fn certificate(directory: &Path) {
    let request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 2";
    let leaf = "-CA ca.pem -CAkey ca.key -addext subjectAltName=DNS:localhost -addext basicConstraints=critical,CA:FALSE";
    for rest in [
        "-subj /CN=ca -keyout ca.key -out ca.pem".to_owned(),
        format!("-subj /CN=localhost -keyout key.pem -out cert.pem {leaf}"),
    ] {
        output(
            Command::new("openssl")
                .args(request.split(' ').chain(rest.split(' ')))
                .current_dir(directory),
        );
    }
}

impl Server {
    pub(crate) fn new(kind: Kind, settings: &[&str]) -> Self {
        let scratch = Scratch::new();
        let directory = scratch.path.clone();
        certificate(&directory);
        programs::hand_over(&directory.join("key.pem"));

        let initialize = if kind.is_postgres() { postgres::initialize } else { mysql::initialize };
        initialize(kind, &directory.join("data"));

        let server = Self {
            kind,
            port: TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port(),
            directory,
            settings: Mutex::default(),
            process: Mutex::default(),
            scratch,
        };
        server.start_with(settings);
        server
    }

    fn command(&self) -> Command {
        let server = if self.kind.is_postgres() { postgres::server } else { mysql::server };
        let mut command = server(self.kind, &self.directory, self.port);
        command.args(self.settings.lock().iter());
        command
    }

    /// The server's client, logged in with all rights.
    pub(crate) fn client(&self, database: Option<&str>) -> Command {
        let mut command = match self.kind.is_postgres() {
            true => postgres::client(self.kind, self.port),
            false => mysql::client(self.port),
        };
        command.args(database);
        command
    }

    pub(crate) fn statement(&self, database: Option<&str>, sql: &str) -> Command {
        let mut command = self.client(database);
        command.args([if self.kind.is_postgres() { "-c" } else { "-e" }, sql]);
        command
    }

    pub(crate) fn start(&self) {
        let mut process = self.process.lock();
        until("the server answers", || {
            // After a kill, PostgreSQL refuses to start until the last of its processes has gone.
            if process.as_mut().is_none_or(|child| child.try_wait().unwrap().is_some()) {
                let log = std::fs::File::create(self.directory.join("log")).unwrap();
                let child = self
                    .command()
                    .stdout(Stdio::null())
                    .stderr(log)
                    .process_group(0)
                    .spawn()
                    .expect("ops/test installs the servers");
                std::fs::write(self.directory.join("pid"), child.id().to_string()).unwrap();
                *process = Some(child);
            }
            self.statement(None, "SELECT 1").output().unwrap().status.success()
        });
    }

    fn start_with(&self, settings: &[&str]) {
        *self.settings.lock() = settings.iter().map(ToString::to_string).collect();
        self.start();
    }

    /// Stops it cleanly, and starts it with `settings` in place of the extra ones that it had.
    pub(crate) fn restart_with(&self, settings: &[&str]) {
        // On `TERM`, PostgreSQL would wait for its clients to leave.
        self.stop(if self.kind.is_postgres() { Signal::INT } else { Signal::TERM });
        self.start_with(settings);
    }

    /// Stops it cleanly, or with `KILL` as a crash would.
    pub(crate) fn stop(&self, signal: Signal) {
        let mut child = self.process.lock().take().unwrap();
        rustix::process::kill_process(rustix::process::Pid::from_child(&child), signal).unwrap();
        child.wait().unwrap();
        std::fs::write(self.directory.join("pid"), "").unwrap();
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.scratch.clear_away();
        self.process.lock().iter_mut().for_each(|child| drop(child.wait()));
    }
}
