//! A `--data` that is somebody else's directory.

use std::collections::BTreeMap;
use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use rustix::process::Signal;
use serde_json::json;

use super::{check, outcome};
use crate::harness::{Kind, Master, Sidecar, nearcopy};
use crate::sidecar::{MUSIC, demo};

fn mode(path: &Path) -> u32 {
    path.metadata().unwrap().permissions().mode() & 0o7777
}

/// The mode and content of everything in a directory.
fn contents(path: &Path) -> BTreeMap<PathBuf, (u32, Vec<u8>)> {
    let mut all = BTreeMap::from([(path.into(), (mode(path), fs::read(path).unwrap_or_default()))]);
    for entry in path.read_dir().into_iter().flatten() {
        all.extend(contents(&entry.unwrap().path()));
    }
    all
}

fn put(file: &Path, text: &str) {
    fs::create_dir_all(file.parent().unwrap()).unwrap();
    fs::write(file, text).unwrap();
}

#[test]
fn a_directory_whose_files_would_be_taken_over_is_refused() {
    let master = Master::new(Kind::Sqlite, MUSIC);
    for file in ["store/index.js", "store.damaged/a", "FORMAT", "LOCK", "SLOT", "DAMAGED"] {
        let theirs = tempfile::tempdir().unwrap();
        put(&theirs.path().join(file), "somebody's work");
        let before = contents(theirs.path());

        let (exit, printed) = check(&master, &format!("data = {:?}", theirs.path()));
        assert!(exit == 1 && printed.contains("did not make"), "{file}: {printed}");
        let serve = ["serve", "--config", "checked.toml", "--listen", "127.0.0.1:0", "--master"];
        let (exit, printed) =
            outcome(nearcopy(master.directory.path()).args(serve).arg(&master.url));
        assert!(exit == 2 && printed.contains("did not make"), "{file}: {printed}");
        assert_eq!(contents(theirs.path()), before);
    }
}

#[test]
fn a_shared_directory_keeps_its_mode_and_hides_the_rows() {
    let master = Master::new(Kind::Sqlite, MUSIC);
    let shared = master.path("shared");
    put(&shared.join(".tmp-notes"), "mine");
    fs::set_permissions(&shared, Permissions::from_mode(0o775)).unwrap();

    let sidecar = Sidecar::ready(&master, "data = '../shared'");
    assert_eq!(sidecar.count("album"), 3);
    assert_eq!([mode(&shared), mode(&shared.join("store"))], [0o775, 0o700]);
}

#[test]
fn check_names_a_data_directory_that_cannot_be_used() {
    let master = Master::new(Kind::Sqlite, MUSIC);
    put(&master.path("later/FORMAT"), "nearcopy 99\n");
    for data in ["master.db", "master.db/below", "/proc/nearcopy", "later"] {
        let (exit, printed) = check(&master, &format!("data = '{data}'"));
        assert!(exit == 1 && printed.contains(&format!("data directory {data}:")), "{printed}");
    }
    assert_eq!(check(&master, "data = 'new/below'").0, 0);
    assert!(!master.path("new").exists());
}

#[test]
fn the_demo_changes_no_database_but_its_own() {
    let schema = "CREATE TABLE product (id integer PRIMARY KEY, price_cents, version);
                  INSERT INTO product VALUES (1, 5, 1)";
    let master = Master::new(Kind::Sqlite, schema);
    std::os::unix::fs::symlink("master.db", master.path("shop.db")).unwrap();
    for more in [&["--listen", "127.0.0.1:0"][..], &["--backdoor"]] {
        let mut command = nearcopy(master.directory.path());
        let (exit, printed) = outcome(command.args(["demo", "--data", "."]).args(more));
        assert!(exit == 2 && printed.contains("the demo did not make"), "{printed}");
        assert_eq!(master.sql("SELECT * FROM product"), "1|5|1");
    }

    Sidecar::ready(&master, "data = '../real/replica'").stop(Signal::TERM);
    put(&master.path("journal/shop.db-wal"), "somebody's commits");
    for data in ["real", "journal"] {
        let before = contents(&master.path(data));
        let arguments = ["demo", "--data", data, "--listen", "127.0.0.1:0"];
        assert_eq!(outcome(nearcopy(master.directory.path()).args(arguments)).0, 2);
        assert!(contents(&master.path(data)) == before);
    }
}

#[test]
fn only_a_demo_that_has_stopped_is_reset() {
    let directory = tempfile::tempdir().unwrap();
    let mut running = demo(directory.path());
    let row = "/v1/tables/product/rows/1?max_stale=0";
    running.patch("/v1/tables/product/rows/1", json!({ "stock": 99, "version": 1 })).expect(200);

    let (exit, printed) =
        outcome(nearcopy(directory.path()).args(["demo", "--listen", "127.0.0.1:0"]));
    assert!(exit == 2 && printed.contains("a demo is running"), "{printed}");
    assert_eq!(running.get(row).json["stock"], 99);

    running.stop(Signal::TERM);
    assert_eq!(demo(directory.path()).get(row).json["stock"], 7);
}
