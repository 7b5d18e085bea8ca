//! The commands, requests and snippets of the manual. Those in Rust are doc tests.

mod consoles;
mod prose;
mod set_up;

use std::path::{Path, PathBuf};
use std::process::Command;

use super::project;

struct Page {
    file: PathBuf,
    text: String,
}

fn pages() -> Vec<Page> {
    let docs = project("docs").read_dir().unwrap().map(|entry| entry.unwrap().path());
    let files = docs.chain([project("README.md")]).filter(|file| file.extension().unwrap() == "md");
    files.map(|file| Page { text: std::fs::read_to_string(&file).unwrap(), file }).collect()
}

fn page(path: &str) -> String {
    std::fs::read_to_string(project(path)).unwrap()
}

/// Each fenced block, as its language and its text.
fn blocks(page: &str) -> impl Iterator<Item = (&str, &str)> {
    page.split("```").skip(1).step_by(2).map(|block| block.split_once('\n').unwrap())
}

fn shell(directory: &Path, line: &str) -> Command {
    let (mut command, binaries) =
        (Command::new("sh"), Path::new(env!("CARGO_BIN_EXE_nearcopy")).parent().unwrap());
    command.args(["-c", &format!("exec env {line}")]).current_dir(directory).env("no_proxy", "*");
    command.env("PATH", format!("{}:{}", binaries.display(), std::env::var("PATH").unwrap()));
    command
}
