//! The command lines of PostgreSQL.

use std::path::Path;
use std::process::Command;

use super::programs::{program, unprivileged};
use crate::harness::{Kind, output};

pub(super) fn initialize(kind: Kind, data: &Path) {
    // A linguistic collation, so that the master's order is not the replica's.
    let settings = "-U postgres -A trust -E UTF8 --no-sync --locale=C.UTF-8 --locale-provider=icu --icu-locale=en";
    output(unprivileged(program(kind, "initdb")).args(settings.split(' ')).arg(data));

    let access = "host all postgres all trust\nhost all all all scram-sha-256\n";
    std::fs::write(data.join("pg_hba.conf"), access).unwrap();
}

pub(super) fn server(kind: Kind, directory: &Path, port: u16) -> Command {
    let directory = directory.display();
    let settings = format!(
        "-D {directory}/data -p {port} --listen_addresses=127.0.0.1 --unix_socket_directories= --fsync=off \
         --wal_level=logical --max_replication_slots=64 --max_wal_senders=32 --max_connections=300 \
         --max_prepared_transactions=8 \
         --ssl=on --ssl_cert_file={directory}/cert.pem --ssl_key_file={directory}/key.pem"
    );
    let mut command = unprivileged(program(kind, "postgres"));
    command.args(settings.split(' '));
    command
}

pub(super) fn client(kind: Kind, port: u16) -> Command {
    let settings = format!("-XqAt -v ON_ERROR_STOP=1 -h 127.0.0.1 -p {port} -U postgres");
    let mut command = program(kind, "psql");
    command.args(settings.split(' '));
    command.envs([("PGTZ", "UTC"), ("PGSSLMODE", "disable"), ("PGCLIENTENCODING", "UTF8")]);
    command
}
