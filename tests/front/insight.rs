//! The list of statements, the metrics, and sending reads to the master on purpose.

use std::collections::BTreeSet;

use serde_json::Value;

use super::{FIRST, ITEMS, serving};
use crate::harness::{Browser, Kind, Master, nearcopy};

on_masters!([postgres]: statements_are_listed_without_their_values, the_runbook_names_each_metric);
on_masters!([sqlite, postgres, mariadb]: a_front_needs_postgresql_and_a_feed);

async fn statements_are_listed_without_their_values(kind: Kind) {
    let master = Master::new(kind, ITEMS);
    let (front, mut wire) = serving(&master, "");
    front.await_local(
        &mut wire,
        "SELECT id FROM item WHERE secret IN ('tell-tale', 'b') AND id < 987654",
    );
    wire.sql("SELECT upper(secret) FROM item WHERE secret = 'tell-tale' /* tell-tale */");
    wire.sql("SELECT id FROM item ORDER BY secret");
    wire.sql("UPDATE item SET stock = 987654 WHERE id = 5");
    wire.sql("SET app.note TO \"tell-tale\"");
    wire.sql("/* nearcopy:master */ SELECT id FROM item WHERE id = 1");
    wire.sql("SET nearcopy.route = master");
    wire.sql("SELECT id FROM item WHERE id = 2");
    wire.sql("RESET nearcopy.route");
    front.await_local(&mut wire, FIRST);

    let statements = front.statements();
    let entry = |text: &str| {
        statements.iter().find(|entry| entry["statement"] == text).unwrap_or(&Value::Null)
    };
    let read = entry("SELECT id FROM item WHERE secret IN (?, …) AND id < ?");
    assert!(read["local"] == 1 && read["local_seconds"].as_f64() > Some(0.0), "{statements:#?}");
    for (text, cause, count) in [
        ("SELECT upper(secret) FROM item WHERE secret = ?", "function", 1),
        ("SELECT id FROM item ORDER BY secret", "collation", 1),
        ("UPDATE item SET stock = ? WHERE id = ?", "write", 1),
        ("SELECT id FROM item WHERE id = ?", "forced", 2),
    ] {
        let entry = entry(text);
        assert!(
            entry["passed"] == count && entry["reasons"][0]["cause"] == cause,
            "{text}: {entry}"
        );
    }

    let (code, printed) = front.sidecar.cli(&["statements"]);
    let mut browser = Browser::open(&front.sidecar.url);
    browser.await_text("upper(secret)");
    let page = browser.evaluate("document.body.innerText").to_string();
    for shown in [printed, page, front.sidecar.get("/v1/statements").text] {
        assert!(
            code == 0
                && shown.contains("it calls upper")
                && shown.contains("give the column the collation"),
            "{shown}"
        );
        assert!(!shown.contains("tell-tale") && !shown.contains("987654 "), "{shown}");
    }
    assert!(
        front.sidecar.get("/metrics").text.contains("nearcopy_pg_passed_total{cause=\"forced\"} 2")
    );
}

async fn the_runbook_names_each_metric(kind: Kind) {
    let master = Master::new(kind, ITEMS);
    let (front, mut wire) = serving(&master, "");
    wire.sql("UPDATE item SET stock = 0");

    let is_the_fronts = |name: &&str| name.starts_with("nearcopy_pg_");
    let metrics = front.sidecar.get("/metrics").text;
    let served = metrics.lines().filter_map(|line| line.strip_prefix("# TYPE ")?.split(' ').next());
    let named = include_str!("../../docs/runbook.md").split('`');
    assert_eq!(
        BTreeSet::from_iter(served.filter(is_the_fronts)),
        BTreeSet::from_iter(named.filter(is_the_fronts))
    );
    assert!(metrics.contains("nearcopy_pg_sessions 1"), "{metrics}");
}

async fn a_front_needs_postgresql_and_a_feed(kind: Kind) {
    let master = Master::new(kind, "");
    let (flags, reason) = if kind.is_postgres() {
        (None, "needs --follow")
    } else {
        (Some("--follow"), "needs a PostgreSQL master")
    };
    let mut serve = nearcopy(master.directory.path());
    serve.args([
        "serve",
        "--master",
        &master.url,
        "--listen",
        "127.0.0.1:0",
        "--pg-listen",
        "127.0.0.1:0",
    ]);
    let ended = serve.args(flags).output().unwrap();
    assert_eq!(ended.status.code(), Some(2));
    assert!(String::from_utf8_lossy(&ended.stderr).contains(reason), "{ended:?}");
}
