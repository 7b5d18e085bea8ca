//! The real binary, driven as its users drive it.

mod access;
mod api;
mod binary_keys;
mod careless;
mod commands;
mod large_rows;
mod limits;
mod main_job;
mod manual;
mod openapi;
mod operations;
mod orders;
mod page;
mod reloading;
mod restoring;
mod slips;
mod templates;

use std::path::Path;

use crate::harness::{Kind, Master, Sidecar, nearcopy, until};

const MUSIC: &str = "
    CREATE TABLE artist (id AUTO, name WORDS NOT NULL UNIQUE, plays bigint DEFAULT 0, version integer NOT NULL);
    CREATE TABLE album (id integer PRIMARY KEY, artist_id integer REFERENCES artist (id), title WORDS);
    CREATE TABLE tag (album integer NOT NULL, word WORDS NOT NULL, PRIMARY KEY (album, word));
    INSERT INTO artist (name, version) VALUES ('Ada', 1), ('Bo', 1);
    INSERT INTO album VALUES (1, 1, 'One'), (2, 1, 'Two'), (3, 2, 'Three');
    INSERT INTO tag VALUES (1, 'a/b c');";

/// It notices no backdoor write by itself.
const QUIET: &str = "version_column = 'version'\nwatch = false\nresync_every = 'never'\n";

fn music(config: &str) -> (Master, Sidecar) {
    let master = Master::new(Kind::Sqlite, MUSIC);
    let sidecar = Sidecar::ready(&master, &format!("{QUIET}{config}"));
    (master, sidecar)
}

fn demo(directory: &Path) -> Sidecar {
    let mut command = nearcopy(directory);
    command.args(["demo", "--listen", "127.0.0.1:0"]);
    let demo = Sidecar::spawn(command, directory.to_owned());
    until("the tour is printed", || demo.log().contains("Ctrl-C stops"));
    demo
}

/// A file of the project.
fn project(path: &str) -> std::path::PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}
