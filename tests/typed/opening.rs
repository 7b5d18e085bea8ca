//! A first `open` says what is wrong with its master, unless waiting can help.

use std::time::Duration;

use nearcopy::Config;

use super::*;
use crate::harness::Master;

on_masters!([postgres, mariadb]: a_misspelt_database_or_user_is_named);

async fn refusal(url: &str) -> String {
    let data = tempfile::tempdir().unwrap();
    let config = Config::new(url, data.path());
    let opened = tokio::time::timeout(Duration::from_secs(60), nearcopy::open(&config)).await;
    let error = opened.expect("it hangs").err().unwrap();
    assert_eq!(error.kind(), ErrorKind::MasterUnavailable);
    error.to_string()
}

#[tokio::test(flavor = "multi_thread")]
async fn a_path_that_is_no_sqlite_database_is_named() {
    let directory = tempfile::tempdir().unwrap();
    let url = |name: &str| format!("sqlite:{}", directory.path().join(name).display());
    std::fs::write(directory.path().join("notes.txt"), "These are notes. ".repeat(99)).unwrap();

    let missing = refusal(&url("shpo.db")).await;
    assert!(missing.contains("there is no such file") && missing.contains("shpo.db"), "{missing}");
    assert!(!directory.path().join("shpo.db").exists());
    assert!(refusal(&url("notes.txt")).await.contains("not a database"));
    assert!(refusal(&url("")).await.contains("unable to open"));
}

async fn a_misspelt_database_or_user_is_named(kind: Kind) {
    let master = Master::new(kind, "");
    let misspelt = master.url.replace(&format!("/{}", master.name), "/shpo");
    assert!(refusal(&misspelt).await.contains("shpo"));

    let (scheme, rest) = master.url.split_once("://").unwrap();
    let stranger = format!("{scheme}://stranger:secret@{}", rest.split_once('@').unwrap().1);
    assert!(refusal(&stranger).await.contains("stranger"));
}
