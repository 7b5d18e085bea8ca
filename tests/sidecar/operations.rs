//! The files in `ops/`, the example clients, and the crate as a dependency.

use std::process::Command;

use super::{demo, music, project};
use crate::harness::{Sidecar, output, until};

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

#[test]
#[ignore = "needs dpkg"]
fn the_debian_package_runs_the_demo_outside_the_checkout() {
    let outside = tempfile::tempdir().unwrap();
    let mut build = Command::new(project("ops/build-deb"));
    build.arg(env!("CARGO_BIN_EXE_nearcopy")).env("CARGO_TARGET_DIR", outside.path());
    let package = output(build.env("DPKG_DEB_COMPRESSOR_TYPE", "none"));
    assert!(
        output(Command::new("dpkg-deb").args(["--field", &package, "Depends"])).contains("libc6")
    );

    let root = outside.path().join("root");
    output(Command::new("dpkg-deb").args(["--extract", &package]).arg(&root));
    for (file, text) in [
        ("usr/lib/systemd/system/nearcopy.service", "ExecStart=/usr/bin/nearcopy serve"),
        ("usr/share/bash-completion/completions/nearcopy", "--resync-every"),
        ("usr/share/zsh/vendor-completions/_nearcopy", "--resync-every"),
        ("usr/share/fish/vendor_completions.d/nearcopy.fish", "resync-every"),
    ] {
        assert!(std::fs::read_to_string(root.join(file)).unwrap().contains(text), "{file}");
    }
    nearcopy::Config::load(Some(&root.join("etc/nearcopy/nearcopy.toml"))).unwrap();

    let mut command = Command::new(root.join("usr/bin/nearcopy"));
    command.args(["demo", "--listen", "127.0.0.1:0"]).env_clear().current_dir(outside.path());
    let installed = Sidecar::spawn(command, outside.path().into());
    until("the shop is copied", || installed.row("product", 1)["name"] == "Blue lamp 1");
    assert!(installed.get("/").text.contains("<title>nearcopy</title>"));
}
