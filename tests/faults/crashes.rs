//! `kill -9`, of the sidecar and of the master.

use std::time::Duration;

use rand::Rng;
use rustix::process::Signal;
use serde_json::json;

use crate::harness::{Kind, Master, Sidecar, seeded, until};

on_masters!([postgres, mariadb]: no_acknowledged_write_is_lost, no_acknowledged_write_is_lost_with_a_feed);
on_masters!([postgres]: an_interrupted_fill_keeps_its_finished_tables);

const ROWS: usize = 30_000;

async fn no_acknowledged_write_is_lost(kind: Kind) {
    survive(kind, false);
}

async fn no_acknowledged_write_is_lost_with_a_feed(kind: Kind) {
    survive(kind, true);
}

/// The ids of the pairs whose outcome the sidecar told.
#[derive(Default)]
struct Outcomes {
    acknowledged: Vec<i64>,
    refused: Vec<i64>,
}

/// Inserts pairs of rows until the sidecar is gone.
fn write_pairs(sidecar: &Sidecar, first: i64, outcomes: &mut Outcomes) {
    for id in first.. {
        let operations =
            [id, -id].map(|id| json!({ "op": "insert", "table": "pair", "row": { "id": id } }));
        let body = json!({ "operations": operations }).to_string();
        let Ok(reply) = sidecar.try_send("POST", "/v1/transactions", &[], body) else { return };

        match (reply.status, reply.json["code"].as_str()) {
            (200, _) => outcomes.acknowledged.push(id),
            (503, Some("not_ready" | "master_unavailable")) => outcomes.refused.push(id),
            (504, Some("outcome_unknown")) => {}
            _ => panic!("an error that no crash explains: {}", reply.text),
        }
    }
}

/// A table, which may refuse reads only until it has answered one.
struct Counted {
    table: &'static str,
    has_answered: bool,
}

impl Counted {
    fn count(&mut self, sidecar: &Sidecar) -> Option<u64> {
        let reply = sidecar.post(&format!("/v1/tables/{}/count", self.table), json!({}));
        if reply.status != 200 && !self.has_answered {
            reply.refused(503, "not_ready");
            return None;
        }

        self.has_answered = true;
        Some(reply.expect(200)["count"].as_u64().unwrap())
    }
}

fn survive(kind: Kind, follow: bool) {
    let (mut random, master) = (
        seeded(),
        Master::private(
            kind,
            "CREATE TABLE pair (id integer PRIMARY KEY); CREATE TABLE t (id integer PRIMARY KEY, a integer, b integer)",
        ),
    );
    master.generate("t", "i, i % 10, i % 7", ROWS);
    let config = format!("follow = {follow}\nresync_every = 'never'\n");
    let mut sidecar = Sidecar::at(&master, &master.url, &config);
    let mut outcomes = Outcomes::default();
    let [mut pairs, mut rows] = ["pair", "t"].map(|table| Counted { table, has_answered: false });
    let file = sidecar.directory.join("nearcopy.toml");
    let plain = std::fs::read_to_string(&file).unwrap();
    // Each start has a fill or a catch-up resync to do, and an index to build.
    for round in 1..=10 {
        let moment = Duration::from_millis(random.random_range(0..100 * round));
        let killer = || {
            std::thread::sleep(moment);
            if round % 5 == 0 {
                master.server().stop(Signal::KILL);
                master.server().start();
            }
            rustix::process::kill_process(sidecar.pid(), Signal::KILL).unwrap();
        };
        std::thread::scope(|scope| {
            scope.spawn(killer);
            write_pairs(&sidecar, round as i64 * 1_000_000, &mut outcomes);
        });
        sidecar.stop(Signal::KILL);
        std::fs::write(
            &file,
            format!("{plain}[tables.t]\nindexes = [['{}']]", ["a", "b"][round as usize % 2]),
        )
        .unwrap();
        master.sql(&format!("DELETE FROM t WHERE id = {round}; INSERT INTO t VALUES (-{round}, {round} % 10, {round} % 7)"));
        sidecar.start();
        if round == 6 {
            // However slow the machine, the later rounds have copies to check.
            sidecar.await_ready();
        }

        // A table is whole or not there, and so is a transaction.
        if let Some(count) = pairs.count(&sidecar) {
            assert_eq!(count % 2, 0);
        }
        if let Some(count) = rows.count(&sidecar) {
            assert!(count.abs_diff(ROWS as u64) <= 10, "{count}");
        }
    }
    assert!(pairs.has_answered && rows.has_answered);

    until("it converges unaided", || sidecar.drift() == Some(0));
    assert!(!outcomes.acknowledged.is_empty());
    for id in outcomes.acknowledged {
        assert_eq!(sidecar.row("pair", id)["id"], id);
    }
    for id in outcomes.refused {
        assert_eq!(sidecar.row("pair", id)["code"], "not_found");
    }

    let by_index = json!({ "filter": "a = ?", "params": [3] });
    assert!(sidecar.post("/v1/tables/t/explain", by_index.clone()).text.contains("index scan"));
    assert_eq!(sidecar.post("/v1/tables/t/count", by_index).json["count"], ROWS / 10);
}

async fn an_interrupted_fill_keeps_its_finished_tables(kind: Kind) {
    // Reading `slow` waits for a lock that the test holds.
    let master = Master::new(
        kind,
        "CREATE TABLE quick (id integer PRIMARY KEY); CREATE TABLE slow (id integer PRIMARY KEY); INSERT INTO slow VALUES (1)",
    );
    let mut holder = master.client().stdin(std::process::Stdio::piped()).spawn().unwrap();
    std::io::Write::write_all(holder.stdin.as_mut().unwrap(), b"BEGIN; LOCK slow;\n").unwrap();
    until("it is locked", || {
        master.sql("SELECT count(*) FROM pg_locks WHERE relation = 'slow'::regclass") == "1"
    });
    let mut sidecar = Sidecar::at(&master, &master.url, "");
    until("one table is ready", || sidecar.table_status("quick")["state"] == "ready");
    sidecar.get("/v1/tables/slow/rows").refused(503, "not_ready");
    assert_eq!(sidecar.get("/readyz").status, 503);
    sidecar.stop(Signal::KILL);
    holder.wait().unwrap();
    sidecar.start();
    until("the other is ready", || sidecar.count("slow") == 1);
    assert!(
        !sidecar.log().lines().any(|line| line.contains("copied") && line.contains("quick")),
        "{}",
        sidecar.log()
    );
}
