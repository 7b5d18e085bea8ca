//! What an operator sees of a fleet, and how one is checked and removed.

use std::collections::BTreeSet;

use rustix::process::Signal;

use super::log::{LOG, Log, OBJECTS};
use super::rig::{ITEMS, Rig, run};
use crate::harness::{Browser, Kind, until};

on_masters!([postgres]: the_status_and_the_page_list_the_members, check_covers_the_broker);
on_masters!([postgres, mariadb]: detach_removes_a_fleet_once_no_member_runs);

async fn the_status_and_the_page_list_the_members(kind: Kind) {
    let rig = Rig::new(kind, ITEMS);
    let _relay = rig.join("fleet_member = 'north'");
    let member = rig.join("fleet_member = 'south'\nrelay = false");
    let mut leaver = rig.join("fleet_member = 'west'");
    let version = env!("CARGO_PKG_VERSION");

    let (code, printed) = member.cli(&["status"]);
    let lines = Vec::from_iter(
        printed.lines().map(|line| Vec::from_iter(line.split_whitespace()).join(" ")),
    );
    assert!(code == 0 && lines.contains(&"fleet default, as south (member)".into()), "{printed}");
    for listed in ["north relay", "south member", "west member"] {
        assert!(
            lines
                .iter()
                .any(|line| line.starts_with(&format!("{listed} {version} "))
                    && line.ends_with(" s")),
            "{printed}"
        );
    }
    leaver.kill();
    until("it is no longer listed", || member.fleet()["members"].as_array().unwrap().len() == 2);

    let mut browser = Browser::open(&member.url);
    browser.await_text("This is south, in fleet default");
    let rows = "[...document.querySelectorAll('#members tr')].map((row) => row.innerText).join()";
    assert!(
        browser.evaluate(rows).as_str().unwrap().starts_with(&format!("north\trelay\t{version}\t"))
    );
    browser.screenshot(&std::path::Path::new(env!("CARGO_TARGET_TMPDIR")).join("fleet.png"));
    rig.nats.stop(Signal::INT);
    browser.await_text("Fleet default: the broker at");

    let exported = fleet_metrics(&member.get("/metrics").text);
    assert_eq!(exported, fleet_metrics(include_str!("../../docs/runbook.md")));
    assert_eq!(exported, fleet_metrics(include_str!("../../ops/alerts.yml")));
}

fn fleet_metrics(text: &str) -> BTreeSet<String> {
    let words = text.split(|letter: char| !letter.is_ascii_alphanumeric() && letter != '_');
    words.filter(|word| word.starts_with("nearcopy_fleet_")).map(str::to_owned).collect()
}

#[test]
fn the_kubernetes_example_has_only_settings_that_exist() {
    let words = include_str!("../../ops/fleet.yaml")
        .split(|letter: char| !letter.is_ascii_uppercase() && letter != '_');
    let keys = Vec::from_iter(
        words.filter_map(|word| word.strip_prefix("NEARCOPY_")).map(str::to_lowercase),
    );
    assert!(keys.contains(&"fleet".to_owned()));
    assert!(
        keys.iter().all(|key| key == "url" || nearcopy::Config::KEYS.contains(&key.as_str())),
        "{keys:?}"
    );
}

async fn check_covers_the_broker(kind: Kind) {
    let rig = Rig::new(kind, ITEMS);
    let check = |code: i32, said: &str| {
        let (exit, printed) = rig.command("check", &rig.master.url, "");
        assert!(exit == code && printed.contains(said), "{printed}");
    };
    check(0, "this member would start it");
    assert_eq!(Log::at(&rig.nats.url()).await.streams().await, [""; 0]);

    let members = [(); 2].map(|()| rig.join(""));
    check(0, "it has a relay, and 2 members");
    check(0, "one server keeps the fleet's log");
    drop(members);
    check(0, "it has no relay now");

    rig.nats.stop(Signal::INT);
    check(1, &format!("the broker at 127.0.0.1:{}", rig.nats.port));
    std::fs::write(
        rig.nats.directory.join("nats.conf"),
        format!("listen: 127.0.0.1:{}", rig.nats.port),
    )
    .unwrap();
    rig.nats.start();
    check(1, "JetStream is off");

    let (exit, printed) = run("check", &rig.master.url, "fleet = 'localhost:4222'");
    assert!(exit != 0 && printed.contains("must begin with nats://"), "{printed}");
}

async fn detach_removes_a_fleet_once_no_member_runs(kind: Kind) {
    let rig = Rig::new(kind, ITEMS);
    let (relay, member) = (rig.join(""), rig.join("relay = false"));
    let log = Log::at(&rig.nats.url()).await;
    let detach = |url: &str| rig.command("detach", url, "");
    let url = &rig.master.url;

    drop(relay);
    member.signal(Signal::STOP);
    let (code, printed) = detach(url);
    assert!(code == 2 && printed.contains("stop them all first"), "{printed}");
    drop(member);
    let (code, printed) =
        detach(&url.replace(&rig.master.name, rig.master.pick("", "postgres", "mysql")));
    assert!(code == 2 && printed.contains("give that one's URL"), "{printed}");
    assert_eq!(log.streams().await, [OBJECTS, LOG]);

    let (code, printed) = detach(url);
    assert!(code == 0 && printed.contains(&format!("Removed stream {LOG}.")), "{printed}");
    assert_eq!(log.streams().await, [""; 0]);
    if kind.is_postgres() {
        let left =
            "SELECT slot_name FROM pg_replication_slots UNION SELECT pubname FROM pg_publication";
        assert_eq!(rig.master.sql(left), "");
    }
    assert!(detach(url).1.contains("have nothing of fleet default"));
}
