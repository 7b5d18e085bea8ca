use rustix::process::Signal;
use serde_json::json;

use super::follower;
use crate::harness::{Events, Fault, Kind, Master, Proxy, Sidecar, until};
use crate::replication::ONE_ROW;

on_masters!([postgres, postgres18, mariadb, mysql57, mysql84]: a_stalled_feed_is_owned_up_to, replay_takes_no_row_back, a_restart_resumes_without_a_refill);
on_masters!([postgres, postgres18]: a_copy_made_while_the_feed_returns_keeps_each_write);

fn age(sidecar: &Sidecar) -> f64 {
    sidecar.get("/v1/tables/t/rows/1").header("nearcopy-age").unwrap().parse().unwrap()
}

async fn a_stalled_feed_is_owned_up_to(kind: Kind) {
    let master = Master::new(kind, ONE_ROW);
    let proxy = Proxy::new(master.server().port);
    let (stalled, other) = (
        follower(&master, &master.url_at(proxy.port), "t", "feed_wait = '300ms'"),
        follower(&master, &master.url, "t", ""),
    );
    proxy.set(Fault::StallFeed);
    let written = stalled.patch("/v1/tables/t/rows/1", json!({ "n": 8 }));
    assert_eq!((written.status, written.header("nearcopy-visible")), (200, Some("false")));
    until("the age grows", || age(&stalled) > 3.0);
    until("that of an idle, healthy feed is small", || age(&other) < 1.5);
    assert_eq!(
        (&stalled.row("t", 1)["n"], &stalled.status()["feed"]["state"]),
        (&json!(7), &json!("catching_up"))
    );

    let at_least = format!(
        "/v1/tables/t/rows/1?min_position={}",
        written.header("nearcopy-position").unwrap()
    );
    assert_eq!([&other, &stalled].map(|sidecar| sidecar.get(&at_least).json["n"].clone()), [8, 8]);
    master.sql("UPDATE t SET n = 9");
    assert_eq!(stalled.get("/v1/tables/t/rows/1?max_stale=1s").json["n"], 9);
    proxy.set(Fault::None);
    until("the feed is level", || {
        assert_eq!(stalled.row("t", 1)["n"], 9, "what was read from the master stays");
        age(&stalled) < 1.5
    });
}

async fn replay_takes_no_row_back(kind: Kind) {
    let master = Master::new(kind, ONE_ROW);
    let proxy = Proxy::new(master.server().port);
    let sidecar = follower(&master, &master.url_at(proxy.port), "t", "");
    proxy.set(Fault::CutFeed);
    until("the feed is down", || sidecar.status()["feed"]["state"] == "down");
    for n in 1..=50 {
        sidecar.patch("/v1/tables/t/rows/1", json!({ "n": n })).expect(200);
        assert_eq!(sidecar.row("t", 1)["n"], n);
    }
    let mut events = Events::open(&sidecar, "/v1/changes", &[]);
    proxy.set(Fault::None);
    until("the feed is back", || sidecar.status()["feed"]["state"] == "following");
    master.sql("INSERT INTO t VALUES (2, 0)");
    let (_, _, first) = events.take();
    assert_eq!(
        (&first["key"], &first["cause"]),
        (&json!([2]), &json!("feed")),
        "row 1 never changed"
    );
}

async fn a_restart_resumes_without_a_refill(kind: Kind) {
    let master = Master::new(kind, ONE_ROW);
    let mut sidecar = follower(&master, &master.url, "t", "");
    for (n, signal) in [(1, Signal::TERM), (2, Signal::KILL)] {
        sidecar.stop(signal);
        master.sql(&format!("UPDATE t SET n = {n}"));
        sidecar.start();
        until("it has resumed", || {
            sidecar.row("t", 1)["n"] == n && sidecar.table_status("t")["followed"] == true
        });
        assert!(!sidecar.log().contains("copied"), "{}", sidecar.log());
    }
}

async fn a_copy_made_while_the_feed_returns_keeps_each_write(kind: Kind) {
    let master = Master::new(kind, ONE_ROW);
    master.generate("t", "i + 1, 0", 300_000);
    let proxy = Proxy::new(master.server().port);
    let sidecar = follower(&master, &master.url_at(proxy.port), "t", "");
    proxy.set(Fault::CutFeed);
    until("the feed is down", || sidecar.status()["feed"]["state"] == "down");
    master.sql("VACUUM FULL t");
    let copies = || sidecar.log().matches("copied").count();
    until("it is copied again", || sidecar.table_status("t")["reason"].is_string() || copies() > 1);
    proxy.set(Fault::None);
    let mut written = 7;
    until("the new copy is followed", || {
        let done = copies() > 1 && sidecar.table_status("t")["followed"] == true;
        assert_eq!(sidecar.row("t", 1)["n"], written);
        written += 1;
        let reply = sidecar.patch("/v1/tables/t/rows/1", json!({ "n": written }));
        until("it is visible", || {
            reply.header("nearcopy-visible").is_none() || sidecar.row("t", 1)["n"] == written
        });
        done
    });
}
