//! The files in `ops/`, the example clients, and the crate as a dependency.

use std::process::Command;

use super::{demo, music, project};
use crate::harness::output;

#[test]
fn every_metric_that_is_named_exists() {
    let (_master, sidecar) = music("");
    let metrics = sidecar.get("/metrics").text;
    for file in ["ops/alerts.yml", "ops/dashboard.json", "docs/runbook.md"] {
        let text = std::fs::read_to_string(project(file)).unwrap();
        let words = text.split(|letter: char| !letter.is_ascii_alphanumeric() && letter != '_');
        // Only a sidecar with a front or a fleet has their metrics, so their own tests look for those.
        let is_elsewhere =
            |word: &str| word.starts_with("nearcopy_pg_") || word.starts_with("nearcopy_fleet_");
        let is_name = |word: &&str| word.starts_with("nearcopy_") && !is_elsewhere(word);
        let names = Vec::from_iter(words.filter(is_name));
        assert!(names.len() > 5, "{file}");
        for name in names {
            assert!(
                metrics.lines().any(|line| line.split([' ', '{']).next() == Some(name)
                    || line.starts_with(&format!("# TYPE {name} "))),
                "{file}: {name}"
            );
        }
    }
}

#[test]
#[ignore = "needs promtool"]
fn prometheus_accepts_the_metrics_the_alerts_and_the_dashboards_queries() {
    let (master, sidecar) = music("");
    std::fs::write(master.path("metrics"), sidecar.get("/metrics").text).unwrap();
    output(
        Command::new("promtool")
            .args(["check", "metrics"])
            .stdin(std::fs::File::open(master.path("metrics")).unwrap()),
    );

    let dashboard: serde_json::Value =
        serde_json::from_slice(&std::fs::read(project("ops/dashboard.json")).unwrap()).unwrap();
    let queries = dashboard["panels"]
        .as_array()
        .unwrap()
        .iter()
        .map(|panel| panel["targets"][0]["expr"].as_str().unwrap());
    let rule = |(at, query): (usize, &str)| serde_json::json!({ "record": format!("panel{at}"), "expr": query.replace("$__rate_interval", "1m") });
    let rules = serde_json::json!({ "groups": [{ "name": "panels", "rules": Vec::from_iter(queries.enumerate().map(rule)) }] });
    std::fs::write(master.path("panels.yml"), rules.to_string()).unwrap();
    output(
        Command::new("promtool")
            .args(["check", "rules"])
            .args([project("ops/alerts.yml"), master.path("panels.yml")]),
    );
}

#[test]
#[ignore = "needs Python and Node"]
fn the_example_clients_work() {
    let directory = tempfile::tempdir().unwrap();
    let demo = demo(directory.path());
    for (program, file, ware) in
        [("python3", "examples/client.py", "Tin"), ("node", "examples/client.mjs", "Clay")]
    {
        let printed = output(
            Command::new(program)
                .arg(project(file))
                .env("NEARCOPY_URL", &demo.url)
                .env("no_proxy", "*"),
        );
        let flow = format!(
            "the same order: true\nbought: 2 {ware} mug\nbought: 1 {ware} pot S\nleft: 17\nrestocked: 3\nconflict:"
        );
        assert!(
            printed.replace("True", "true").contains(&flow)
                && printed.ends_with("price 600 to 1200"),
            "{printed}"
        );
    }
}
