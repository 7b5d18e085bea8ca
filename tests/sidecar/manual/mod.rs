//! The commands and snippets of the manual. Those in Rust are doc tests.
//!
//! A `console` block runs against the demo, and must print what it shows, where `…` is anything.

use std::path::Path;
use std::process::Command;

use nearcopy::Config;
use rustix::process::Signal;

use super::{demo, project};
use crate::harness::{Kind, Master, Sidecar, output, until};

on_masters!([sqlite, postgres, mariadb]: getting_started_works);

fn pages() -> Vec<String> {
    let files = project("docs")
        .read_dir()
        .unwrap()
        .map(|entry| entry.unwrap().path())
        .chain([project("README.md")]);
    files
        .filter(|file| file.extension().unwrap() == "md")
        .map(|file| std::fs::read_to_string(file).unwrap())
        .collect()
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

#[test]
fn consoles_print_what_they_show() {
    let mut commands = 0;
    for page in pages().iter().filter(|page| page.contains("```console")) {
        let directory = tempfile::tempdir().unwrap();
        let demo = demo(directory.path());
        let consoles = blocks(page).filter(|(language, _)| *language == "console");
        for exchange in consoles.flat_map(|(_, text)| text[2..].split("\n$ ")) {
            let (line, shown) = exchange.split_once('\n').unwrap();
            let printed = shell(directory.path(), &line.replace("127.0.0.1:7070", &demo.url))
                .env("NEARCOPY_URL", &demo.url)
                .output()
                .unwrap();
            let printed = String::from_utf8([printed.stdout, printed.stderr].concat()).unwrap();
            let rest = shown
                .split('\u{2026}')
                .try_fold(printed.as_str(), |rest, part| Some(rest.split_once(part.trim())?.1));
            assert!(rest.is_some(), "{line}\nprinted\n{printed}");
            commands += 1;
        }
    }
    assert!(commands > 10);
}

#[test]
fn every_setting_is_described_and_every_snippet_loads() {
    let page = std::fs::read_to_string(project("docs/configuration.md")).unwrap();
    for key in Config::KEYS {
        assert!(page.contains(&format!("`{key}`")), "{key}");
    }
    for (_, text) in blocks(&page) {
        Config::parse(text).unwrap();
    }
}

async fn getting_started_works(kind: Kind) {
    let schema = "CREATE TABLE product (id AUTO)";
    let master = if kind == Kind::Sqlite {
        Master::new(kind, schema)
    } else {
        Master::private(kind, schema)
    };
    let page = std::fs::read_to_string(project("docs/getting-started.md")).unwrap();
    let section = page
        .split("\n## ")
        .find(|section| section.starts_with(master.pick("SQLite", "PostgreSQL", "MySQL")))
        .unwrap();
    let host = master.url.split(['@', '/']).nth(3).unwrap();
    let section = section
        .replace("shop.db", "master.db")
        .replace("localhost", host)
        .replace("shop", &master.name);
    for (language, line) in
        blocks(&section).flat_map(|(language, text)| text.lines().map(move |line| (language, line)))
    {
        if language == "sql" {
            master.sql(line);
        } else if line.contains("nearcopy serve") {
            let mut sidecar = Sidecar::spawn(
                shell(master.directory.path(), &format!("{line} --listen 127.0.0.1:0")),
                master.directory.path().into(),
            );
            until(line, || {
                sidecar.count("product").is_number()
                    && sidecar.table_status("product")["followed"] == line.contains("--follow")
            });
            sidecar.post("/v1/tables/product/rows", serde_json::json!({})).expect(201);
            assert_eq!(sidecar.stop(Signal::TERM), Some(0));
        } else {
            output(&mut shell(master.directory.path(), line));
        }
    }
}
