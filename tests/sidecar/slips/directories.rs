//! A `--data` that is somebody else's directory.

use std::collections::BTreeMap;
use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use super::{check, outcome};
use crate::harness::{Kind, Master, Sidecar, nearcopy};
use crate::sidecar::MUSIC;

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
    put(&shared.join("notes.txt"), "mine");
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
