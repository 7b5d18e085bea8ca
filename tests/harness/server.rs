//! PostgreSQL and MariaDB on a free loopback port, in a directory that goes away with the tests.

use std::net::TcpListener;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use parking_lot::Mutex;

use super::{Kind, output, until};

pub(crate) struct Server {
    pub(crate) kind: Kind,
    pub(crate) port: u16,
    pub(crate) directory: PathBuf,
    process: Mutex<Option<Child>>,
    /// Ends the server and removes its files when this process ends, however that happens.
    janitor: Child,
}

/// The user that servers run as when the tests run as root, which PostgreSQL refuses.
const NOBODY: u32 = 65534;

fn unprivileged(mut command: Command) -> Command {
    if rustix::process::geteuid().is_root() {
        command.uid(NOBODY).gid(NOBODY);
    }
    command.current_dir("/");
    command
}

pub(crate) fn postgres_program(name: &str) -> Command {
    let versions = std::fs::read_dir("/usr/lib/postgresql").into_iter().flatten().flatten();
    let newest = versions
        .map(|version| version.path().join("bin"))
        .filter(|bin| bin.join("initdb").exists())
        .max();
    Command::new(newest.map_or(name.into(), |bin| bin.join(name)))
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
    pub(crate) fn new(kind: Kind) -> Self {
        let directory =
            tempfile::Builder::new().prefix("nearcopy-server").tempdir().unwrap().keep();
        certificate(&directory);
        std::fs::set_permissions(&directory, PermissionsExt::from_mode(0o777)).unwrap();
        if rustix::process::geteuid().is_root() {
            std::os::unix::fs::chown(directory.join("key.pem"), Some(NOBODY), None).unwrap();
        }
        let script = r#"read _; [ -s "$0/pid" ] && kill -9 "-$(cat "$0/pid")"; rm -rf "$0""#;
        let janitor = Command::new("sh")
            .args(["-c", script])
            .arg(&directory)
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .process_group(0)
            .spawn();
        let port = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
        let (server, data) = (
            Self {
                kind,
                port,
                process: Mutex::default(),
                janitor: janitor.unwrap(),
                directory: directory.clone(),
            },
            directory.join("data"),
        );
        if kind == Kind::Postgres {
            // A linguistic collation, so that the master's order is not the replica's.
            let settings = "-U postgres -A trust -E UTF8 --no-sync --locale=C.UTF-8 --locale-provider=icu --icu-locale=en";
            output(unprivileged(postgres_program("initdb")).args(settings.split(' ')).arg(&data));
            std::fs::write(
                data.join("pg_hba.conf"),
                "host all postgres all trust\nhost all all all scram-sha-256\n",
            )
            .unwrap();
        } else {
            let settings = [
                "--no-defaults",
                "--auth-root-authentication-method=normal",
                "--skip-test-db",
                "--skip-name-resolve",
                "--innodb-log-file-size=16M",
            ];
            output(
                unprivileged(Command::new("mariadb-install-db"))
                    .args(settings)
                    .arg(format!("--datadir={}", data.display())),
            );
        }
        server.start();
        server
    }

    fn command(&self) -> Command {
        let (port, directory) = (self.port, self.directory.display());
        let (mut command, settings) = match self.kind {
            Kind::Postgres => (
                postgres_program("postgres"),
                format!(
                    "-D {directory}/data -p {port} --listen_addresses=127.0.0.1 --unix_socket_directories= --fsync=off \
                     --wal_level=logical --max_replication_slots=64 --max_wal_senders=32 --max_connections=300 \
                     --ssl=on --ssl_cert_file={directory}/cert.pem --ssl_key_file={directory}/key.pem"
                ),
            ),
            _ => (
                Command::new(if Path::new("/usr/sbin/mariadbd").exists() {
                    "/usr/sbin/mariadbd"
                } else {
                    "mariadbd"
                }),
                format!(
                    "--no-defaults --datadir={directory}/data --port={port} --bind-address=127.0.0.1 --socket={directory}/socket \
                     --log-bin=binlog --binlog-format=ROW --server-id=1 --innodb-flush-log-at-trx-commit=2 --innodb-log-file-size=16M \
                     --character-set-server=utf8mb4 --skip-name-resolve --ssl-cert={directory}/cert.pem --ssl-key={directory}/key.pem"
                ),
            ),
        };
        command.args(settings.split(' '));
        unprivileged(command)
    }

    /// The server's own client, logged in with all rights.
    pub(crate) fn client(&self, database: Option<&str>) -> Command {
        let port = self.port;
        let (mut command, settings) = match self.kind {
            Kind::Postgres => (
                postgres_program("psql"),
                format!("-XqAt -v ON_ERROR_STOP=1 -h 127.0.0.1 -p {port} -U postgres"),
            ),
            _ => (
                Command::new("mariadb"),
                format!(
                    "--no-defaults -NB --default-character-set=utf8mb4 -h 127.0.0.1 -P {port} -u root"
                ),
            ),
        };
        command.args(settings.split(' ')).args(database).envs([
            ("PGTZ", "UTC"),
            ("PGSSLMODE", "disable"),
            ("PGCLIENTENCODING", "UTF8"),
        ]);
        command
    }

    pub(crate) fn statement(&self, database: Option<&str>, sql: &str) -> Command {
        let mut command = self.client(database);
        command.args([if self.kind == Kind::Postgres { "-c" } else { "-e" }, sql]);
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

    /// Stops it cleanly, or with `KILL` as a crash would.
    pub(crate) fn stop(&self, signal: rustix::process::Signal) {
        let mut child = self.process.lock().take().unwrap();
        rustix::process::kill_process(rustix::process::Pid::from_child(&child), signal).unwrap();
        child.wait().unwrap();
        std::fs::write(self.directory.join("pid"), "").unwrap();
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.janitor.wait().unwrap();
        self.process.lock().iter_mut().for_each(|child| drop(child.wait()));
    }
}
