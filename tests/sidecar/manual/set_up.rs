//! The `sh` and `sql` blocks, each on the master that it is for.

use rustix::process::Signal;
use serde_json::json;

use super::{Page, blocks, page, pages, shell};
use crate::harness::{Kind, Master, Nats, Sidecar, output, until};

on_masters!([sqlite, postgres, postgres18, mariadb]: getting_started_works);
on_masters!([postgres]: the_other_pages_work);

const SHOP: &str = "
    CREATE TABLE product (id AUTO);
    CREATE TABLE customer (id AUTO);
    CREATE TABLE link (id AUTO);
    CREATE TABLE keyless (n integer);
    CREATE TABLE alternate (n integer NOT NULL UNIQUE);
    INSERT INTO keyless VALUES (1);
    INSERT INTO alternate VALUES (1);";
const ON_POSTGRES: &str = "
    CREATE TABLE parted (id integer PRIMARY KEY) PARTITION BY RANGE (id);
    CREATE TABLE part PARTITION OF parted DEFAULT;
    CREATE TABLE loose (n integer) PARTITION BY RANGE (n);
    CREATE TABLE loose_part PARTITION OF loose DEFAULT;
    ALTER TABLE loose REPLICA IDENTITY FULL;
    CREATE UNLOGGED TABLE scratch (id integer PRIMARY KEY);
    CREATE TABLE heir () INHERITS (customer);";

/// Runs a line of a `sh` block. A sidecar has to serve, and follow if it is told to.
fn run(master: &Master, line: &str) {
    let directory = master.directory.path();
    if !line.contains("nearcopy serve") {
        output(&mut shell(directory, line));
        return;
    }

    let command = shell(directory, &format!("{line} --listen 127.0.0.1:0"));
    let mut sidecar = Sidecar::spawn(command, directory.into());
    let follows = line.contains("--follow") || line.contains("--fleet");
    until(line, || {
        sidecar.count("product").is_number()
            && sidecar.table_status("product")["followed"] == follows
    });
    sidecar.post("/v1/tables/product/rows", json!({})).expect(201);
    assert_eq!(sidecar.stop(Signal::TERM), Some(0));
}

async fn getting_started_works(kind: Kind) {
    let master = match kind {
        Kind::Sqlite => Master::new(kind, SHOP),
        _ if kind.is_postgres() => Master::private(kind, &format!("{SHOP}{ON_POSTGRES}")),
        _ => Master::private(kind, SHOP),
    };
    let page = page("docs/getting-started.md");
    let heading = master.pick("SQLite", "PostgreSQL", "MySQL");
    let section = page.split("\n## ").find(|section| section.starts_with(heading)).unwrap();
    let host = master.url.split(['@', '/']).nth(3).unwrap();
    let section = section
        .replace("shop.db", "master.db")
        .replace("localhost", host)
        .replace("shop", &master.name);

    for (language, text) in blocks(&section) {
        match language {
            "sql" => _ = master.sql(text),
            _ => text.lines().for_each(|line| run(&master, line)),
        }
    }
    // PostgreSQL would refuse these, had the publication taken in too much.
    master.sql("UPDATE keyless SET n = 2; UPDATE alternate SET n = 2; UPDATE customer SET id = id");
    if kind.is_postgres() {
        master.sql("INSERT INTO loose VALUES (1); UPDATE loose SET n = 2");
    }
}

async fn the_other_pages_work(kind: Kind) {
    let master = Master::private(kind, SHOP);
    let nats = Nats::new("");
    master.sql("CREATE PUBLICATION nearcopy FOR TABLE product, customer, link");

    let mut commands = 0;
    for Page { file, text } in pages() {
        if ["getting-started.md", "library.md"].iter().any(|name| file.ends_with(name)) {
            continue;
        }
        for (language, text) in blocks(&text) {
            if language == "sql" {
                master.sql(text);
            }
            for line in
                text.lines().filter(|line| language == "sh" && line.starts_with("nearcopy "))
            {
                let word = |word: &str| match word.split_once("://") {
                    Some(("postgres", _)) => format!("'{}'", master.url),
                    Some(("nats", _)) => nats.url(),
                    _ => word.replace(":6432", ":0"),
                };
                run(&master, &Vec::from_iter(line.split(' ').map(word)).join(" "));
                commands += 1;
            }
        }
    }
    assert!(commands >= 4);
}

/// So that no block of a new kind goes untested.
#[test]
fn every_block_is_of_a_kind_that_is_run() {
    let run_elsewhere = [
        // By `.ci/package`, without optimizations.
        "cargo install ",
        "cargo run --release -- demo",
        // By `operations`.
        "ops/build-deb",
        // These are the tests.
        "ops/test",
        "cargo test -p nearcopy-simulation ",
    ];
    for Page { file, text } in pages() {
        for (language, text) in blocks(&text) {
            let is_known = match language {
                "console" | "sql" | "toml" | "text" => true,
                "rust" | "rust,no_run" => file.ends_with("library.md"),
                "sh" => text.lines().all(|line| {
                    let words = line.split(' ').skip_while(|word| word.contains('='));
                    let command = Vec::from_iter(words).join(" ");
                    run_elsewhere
                        .iter()
                        .chain(&["nearcopy "])
                        .any(|start| command.starts_with(start))
                }),
                _ => false,
            };
            assert!(is_known, "{}: {text}", file.display());
        }
    }
}
