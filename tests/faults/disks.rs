//! A disk that fails, and a data directory that is damaged or shared.

use std::path::{Path, PathBuf};
use std::process::Command;

use rand::Rng;
use rustix::process::{Resource, Rlimit, Signal, prlimit};
use serde_json::json;

use crate::harness::{Kind, Master, Sidecar, nearcopy, seeded, until};
use crate::replication::ONE_ROW;

on_masters!([postgres]: a_full_disk_stops_writes_and_heals, a_full_disk_stops_the_feed_and_heals);

async fn a_full_disk_stops_writes_and_heals(kind: Kind) {
    fill_the_disk(kind, &[]);
}

async fn a_full_disk_stops_the_feed_and_heals(kind: Kind) {
    fill_the_disk(kind, &["--follow"]);
}

fn fill_the_disk(kind: Kind, flags: &[&str]) {
    let master = Master::new(kind, ONE_ROW);
    // With the signal ignored, a write past the limit on file size fails as one to a full disk does.
    let mut command = Command::new("sh");
    command.args([
        "-c",
        "trap '' XFSZ; exec \"$@\"",
        "sh",
        env!("CARGO_BIN_EXE_nearcopy"),
        "serve",
        "--listen",
        "127.0.0.1:0",
        "--master",
        &master.url,
    ]);
    command.args(flags).current_dir(master.directory.path());
    let sidecar = Sidecar::spawn(command, master.directory.path().into());
    sidecar.await_ready();
    let limit = |current| {
        prlimit(Some(sidecar.pid()), Resource::Fsize, Rlimit { current, maximum: None }).unwrap()
    };

    limit(Some(1));
    let mut acknowledged = 7;
    until("the store has failed", || {
        let reply = sidecar.patch("/v1/tables/t/rows/1", json!({ "n": acknowledged + 1 }));
        acknowledged += i32::from(reply.status == 200);
        assert!(
            reply.status != 200
                || reply.header("nearcopy-visible") == Some("false")
                || sidecar.row("t", 1)["n"] == acknowledged
        );
        sidecar.status()["storage_error"].is_string()
    });
    assert_eq!(
        master.sql("SELECT n FROM t"),
        acknowledged.to_string(),
        "what was refused was not written"
    );
    sidecar.get("/v1/tables/t/rows/1").expect(200);

    master.sql("INSERT INTO t VALUES (2, 2)");
    limit(None);
    until("it has healed", || {
        sidecar
            .try_send("GET", "/v1/tables/t/rows/2", &[], "")
            .is_ok_and(|reply| reply.status == 200)
    });
    until("nothing is missing", || sidecar.drift() == Some(0));
}

fn files(directory: &Path) -> Vec<PathBuf> {
    let paths = directory.read_dir().unwrap().map(|entry| entry.unwrap().path());
    paths.flat_map(|path| if path.is_dir() { files(&path) } else { vec![path] }).collect()
}

#[test]
fn damaged_data_is_set_aside_and_never_served() {
    let (mut random, master) =
        (seeded(), Master::new(Kind::Sqlite, "CREATE TABLE t (id integer PRIMARY KEY, text text)"));
    master.generate("t", "i, hex(randomblob(100))", 20_000);
    let mut sidecar = Sidecar::ready(&master, "");
    let everything = |sidecar: &Sidecar| {
        sidecar
            .try_send("GET", "/v1/tables/t/rows", &[("accept", "application/x-ndjson")], "")
            .ok()
            .filter(|reply| reply.status == 200)
    };
    let (expected, store) =
        (everything(&sidecar).unwrap().text, sidecar.directory.join("nearcopy-data/store"));
    for way in ["flip a bit", "cut short", "remove", "overwrite all"] {
        sidecar.stop(Signal::TERM);
        let tables =
            files(&store).into_iter().filter(|file| file.parent().unwrap().ends_with("tables"));
        let largest = tables.max_by_key(|file| file.metadata().unwrap().len()).unwrap();
        let mut bytes = std::fs::read(&largest).unwrap();
        let at = random.random_range(0..bytes.len() / 2);
        bytes[at] ^= 1;
        match way {
            "flip a bit" => std::fs::write(largest, bytes).unwrap(),
            "cut short" => std::fs::write(largest, &bytes[..at]).unwrap(),
            "remove" => std::fs::remove_file(largest).unwrap(),
            _ => files(&store).iter().for_each(|file| std::fs::write(file, "garbage").unwrap()),
        }
        sidecar.start();
        until(way, || {
            everything(&sidecar)
                .inspect(|reply| assert!(reply.text == expected, "{way}: wrong rows were served"))
                .is_some()
        });
        std::fs::remove_dir_all(store.with_extension("damaged")).expect(way);
    }
}

#[test]
fn a_second_process_is_turned_away() {
    let master = Master::new(Kind::Sqlite, ONE_ROW);
    let sidecar = Sidecar::ready(&master, "");
    let second =
        nearcopy(&sidecar.directory).args(["serve", "--listen", "127.0.0.1:0"]).output().unwrap();
    assert_eq!(second.status.code(), Some(2));
    assert!(String::from_utf8_lossy(&second.stderr).contains("another process"));
    sidecar.patch("/v1/tables/t/rows/1", json!({ "n": 8 })).expect(200);
}
