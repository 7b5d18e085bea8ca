//! The command lines of MariaDB and of Oracle's MySQL.

use std::path::Path;
use std::process::Command;
use std::sync::OnceLock;

use super::programs::{hand_over, prefix, program, unprivileged};
use super::scratch::Scratch;
use crate::harness::{Kind, output};

/// The server, with the settings that its data directory is made with too.
fn daemon(kind: Kind) -> Command {
    let name = if kind == Kind::MariaDb { "mariadbd" } else { "mysqld" };
    let mut command = unprivileged(program(kind, name));
    command.args(["--no-defaults", "--character-set-server=utf8mb4", "--skip-name-resolve"]);

    if kind == Kind::MySql84 {
        // The X plugin would listen on a fixed port of every interface.
        command.args(["--loose-mysqlx=OFF", "--innodb-redo-log-capacity=32M"]);
    } else {
        command.arg("--innodb-log-file-size=16M");
    }
    if let Some(prefix) = prefix(kind) {
        // conda-forge's 5.7 does not find its own messages and character sets.
        let share = prefix.join("share/mysql");
        command.arg(format!("--lc-messages-dir={}", share.display()));
        command.arg(format!("--character-sets-dir={}/charsets", share.display()));
    }
    command
}

/// A server that starts removes the temporary tables that it finds there, whoever they belong to.
fn tmpdir(directory: &Path) -> String {
    format!("--tmpdir={}", directory.display())
}

/// Making a data directory takes seconds, and copying one does not.
pub(super) fn initialize(kind: Kind, data: &Path) {
    static TEMPLATES: [OnceLock<Scratch>; Kind::COUNT] = [const { OnceLock::new() }; _];
    let template = TEMPLATES[kind as usize].get_or_init(|| template(kind));
    output(unprivileged(Command::new("cp")).arg("-Rp").arg(template.path.join("data")).arg(data));
}

fn template(kind: Kind) -> Scratch {
    let scratch = Scratch::new();
    let data = scratch.path.join("data");
    let datadir = format!("--datadir={}", data.display());

    if kind == Kind::MariaDb {
        let settings = "--no-defaults --auth-root-authentication-method=normal --skip-test-db \
                        --skip-name-resolve --innodb-log-file-size=16M";
        let mut install = unprivileged(program(kind, "mariadb-install-db"));
        output(install.args(settings.split(' ')).args([datadir, tmpdir(&scratch.path)]));
        return scratch;
    }

    // MySQL's own root can log in only by the socket.
    let script = scratch.path.join("root.sql");
    let root = "root@'127.0.0.1'";
    let statements =
        format!("CREATE USER {root};\nGRANT ALL ON *.* TO {root} WITH GRANT OPTION;\n");
    std::fs::write(&script, statements).unwrap();
    hand_over(&script);
    let init_file = format!("--init-file={}", script.display());
    output(daemon(kind).args([
        "--initialize-insecure",
        &datadir,
        &init_file,
        &tmpdir(&scratch.path),
    ]));

    // Without this file, each copy makes up a `server_uuid` of its own.
    std::fs::remove_file(data.join("auto.cnf")).unwrap();
    scratch
}

pub(super) fn server(kind: Kind, directory: &Path, port: u16) -> Command {
    let mut command = daemon(kind);
    command.arg(tmpdir(directory));
    // Only a server that is given `--default-time-zone=SYSTEM` goes by this.
    command.env("TZ", "EST5EDT,M3.2.0,M11.1.0").arg("--default-time-zone=+00:00");

    let directory = directory.display();
    let settings = format!(
        "--datadir={directory}/data --port={port} --bind-address=127.0.0.1 --socket={directory}/socket \
         --log-bin=binlog --server-id=1 --innodb-flush-log-at-trx-commit=2"
    );
    command.args(settings.split(' '));

    if kind == Kind::MariaDb {
        command.arg("--binlog-format=ROW");
    }
    // conda-forge's 5.7 is built with yaSSL, which has neither TLS 1.2 nor elliptic curves.
    if kind != Kind::MySql57 {
        command.arg(format!("--ssl-cert={directory}/cert.pem"));
        command.arg(format!("--ssl-key={directory}/key.pem"));
    }
    command
}

/// MariaDB's client, which serves for MySQL too.
pub(super) fn client(port: u16) -> Command {
    let settings = format!(
        "--no-defaults -NB --comments --default-character-set=utf8mb4 -h 127.0.0.1 -P {port} -u root"
    );
    let mut command = Command::new("mariadb");
    command.args(settings.split(' '));
    command
}
