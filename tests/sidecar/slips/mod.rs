//! An operator's slip exposes nothing, destroys nothing, and is named.

mod directories;
mod rules;
mod settings;
mod suggestions;
mod tables;

use std::process::Command;

use crate::harness::{Master, nearcopy};

/// The exit code of a command, and all that it printed.
fn outcome(command: &mut Command) -> (i32, String) {
    let output = command.output().unwrap();
    let printed = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
    (output.status.code().unwrap(), printed)
}

/// `nearcopy check`, with `config` as the text of its file.
fn check(master: &Master, config: &str) -> (i32, String) {
    std::fs::write(master.path("checked.toml"), config).unwrap();
    let arguments = ["check", "--config", "checked.toml", "--master", &master.url];
    outcome(nearcopy(master.directory.path()).args(arguments))
}
