//! Where the servers' programs are, and whom they run as.

use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use rustix::process::geteuid;

use crate::harness::Kind;

/// The user that servers run as when the tests run as root, which PostgreSQL refuses.
const NOBODY: u32 = 65534;

pub(super) fn unprivileged(mut command: Command) -> Command {
    if geteuid().is_root() {
        command.uid(NOBODY).gid(NOBODY);
    }
    command.current_dir("/");
    command
}

/// Makes the servers' user the owner of a file.
pub(crate) fn hand_over(file: &Path) {
    if geteuid().is_root() {
        std::os::unix::fs::chown(file, Some(NOBODY), None).unwrap();
    }
}

/// Where `ops/install-servers` puts a server, unless it is the distribution's.
pub(super) fn prefix(kind: Kind) -> Option<PathBuf> {
    let name = match kind {
        Kind::Sqlite | Kind::Postgres | Kind::MariaDb => return None,
        Kind::Postgres18 => "postgres18",
        Kind::MySql57 => "mysql57",
        Kind::MySql84 => "mysql84",
    };
    let directory = match std::env::var_os("NEARCOPY_SERVERS").filter(|path| !path.is_empty()) {
        Some(directory) => std::path::absolute(directory).unwrap(),
        None if geteuid().is_root() => "/var/cache/nearcopy-servers".into(),
        None => Path::new(&std::env::var_os("HOME").unwrap()).join(".cache/nearcopy-servers"),
    };

    let prefix = directory.join(name);
    assert!(prefix.join("installed").exists(), "no server in {prefix:?}; ops/test installs it");
    Some(prefix)
}

/// One of the programs that come with a server.
pub(super) fn program(kind: Kind, name: &str) -> Command {
    let daemon = Path::new("/usr/sbin").join(name);
    match prefix(kind) {
        Some(prefix) => Command::new(prefix.join("bin").join(name)),
        None if kind.is_postgres() => postgres_program(name),
        None if daemon.exists() => Command::new(daemon),
        None => Command::new(name),
    }
}

/// One of the programs of the distribution's PostgreSQL.
pub(crate) fn postgres_program(name: &str) -> Command {
    let versions = std::fs::read_dir("/usr/lib/postgresql").into_iter().flatten().flatten();
    let newest = versions
        .map(|version| version.path().join("bin"))
        .filter(|bin| bin.join("initdb").exists())
        .max();
    Command::new(newest.map_or(name.into(), |bin| bin.join(name)))
}
