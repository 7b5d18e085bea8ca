//! Applications that are kept outside the repository.
//!
//! The folder `NEARCOPY_CLIENTS` has them, their `schema.sql`, and `run.sh INSTALLED APP URL`.
//! `NEARCOPY_CLIENTS_INSTALLED` is the folder into which its `install.sh` has put their drivers.

use std::path::{Path, PathBuf};

use super::app::with_deadline;
use super::comparison::Comparison;
use crate::harness::{Kind, output};

fn folder(variable: &str) -> PathBuf {
    std::env::var_os(variable).unwrap_or_else(|| panic!("{variable} is not set")).into()
}

fn is_app(file: &Path) -> bool {
    file.extension().is_some_and(|ending| ["py", "cjs", "java"].iter().any(|app| ending == *app))
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs NEARCOPY_CLIENTS"]
async fn each_prints_the_same_and_reads_locally() {
    let [clients, installed] = ["NEARCOPY_CLIENTS", "NEARCOPY_CLIENTS_INSTALLED"].map(folder);
    let schema = std::fs::read_to_string(clients.join("schema.sql")).unwrap();
    let files = std::fs::read_dir(&clients).unwrap().map(|entry| entry.unwrap().path());
    let mut apps = Vec::from_iter(files.filter(|file| is_app(file)));
    apps.sort();
    assert!(!apps.is_empty(), "no applications in {clients:?}");

    // All shares are printed before one that is too low ends the test.
    let mut comparisons = Vec::new();
    for app in &apps {
        let run = async |url: &str| {
            output(with_deadline(&clients.join("run.sh")).arg(&installed).arg(app).arg(url))
        };
        let name = app.file_name().unwrap().to_string_lossy();
        comparisons.push(Comparison::new(&name, Kind::Postgres, &schema, run).await);
    }
    comparisons.iter().for_each(Comparison::check);
}
