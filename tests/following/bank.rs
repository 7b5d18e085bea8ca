//! Three sidecars under pgbench's standard load, or the same statements on MySQL.

use std::process::{Child, Stdio};

use rand::Rng;
use rand::rngs::StdRng;
use rustix::process::Signal;
use serde_json::{Value, json};

use super::follower;
use crate::harness::{Kind, Master, Sidecar, output, postgres_program, seeded, until};

on_masters!([postgres, postgres18, mariadb, mysql57, mysql84]: every_snapshot_balances);

const BOOKS: [(&str, &str); 3] = [
    ("pgbench_accounts", "abalance"),
    ("pgbench_tellers", "tbalance"),
    ("pgbench_branches", "bbalance"),
];
const TRANSACTIONS: usize = 3000;

fn pgbench(master: &Master, arguments: &str) -> std::process::Command {
    let mut command = postgres_program("pgbench");
    command.args(arguments.split(' ')).arg(&master.url);
    command
}

fn create(master: &Master) {
    if master.kind.is_postgres() {
        output(&mut pgbench(master, "-i -q"));
        return;
    }
    for ((table, balance), rows) in BOOKS.iter().zip([100_000, 10, 1]) {
        master.sql(&format!(
            "CREATE TABLE {table} ({}id integer PRIMARY KEY, {balance} integer)",
            &balance[..1]
        ));
        master.generate(table, "i, 0", rows);
    }
}

fn start_load(master: &Master, random: &mut StdRng) -> Child {
    if master.kind.is_postgres() {
        return pgbench(master, &format!("-n -c 2 -R 300 -t {}", TRANSACTIONS / 2))
            .stdout(Stdio::null())
            .spawn()
            .unwrap();
    }
    let transaction = |_| {
        let (amount, account, teller) = (
            random.random_range(-5000..5000),
            random.random_range(1..=100_000),
            random.random_range(1..=10),
        );
        format!(
            "BEGIN; UPDATE pgbench_accounts SET abalance = abalance + {amount} WHERE aid = {account};
            UPDATE pgbench_tellers SET tbalance = tbalance + {amount} WHERE tid = {teller};
            UPDATE pgbench_branches SET bbalance = bbalance + {amount}; COMMIT; DO sleep(0.002);\n"
        )
    };
    std::fs::write(master.path("load.sql"), String::from_iter((0..TRANSACTIONS).map(transaction)))
        .unwrap();
    master.client().stdin(std::fs::File::open(master.path("load.sql")).unwrap()).spawn().unwrap()
}

/// The sum on which the three tables agree, in one snapshot.
fn audit(sidecar: &Sidecar) -> i64 {
    let reads = BOOKS.map(|(table, balance)| json!({ "table": table, "filter": format!("{balance} < ? | {balance} > ?"), "params": [0, 0], "select": [balance], "limit": 10_000 }));
    let reply = sidecar.post("/v1/reads", json!({ "reads": reads }));
    let sum = |at: usize| {
        reply.expect(200)["results"][at]["rows"]
            .as_array()
            .unwrap()
            .iter()
            .map(|row| row[BOOKS[at].1].as_i64().unwrap())
            .sum::<i64>()
    };
    assert_eq!([sum(1), sum(2)], [sum(0); 2]);
    sum(0)
}

/// Moves money between two accounts, and tells whether that met no conflict.
fn transfer(sidecar: &Sidecar, random: &mut StdRng) -> bool {
    let from = random.random_range(1..100);
    let operations: [Value; 2] = [(from, -5), (from + 1, 5)].map(|(id, amount)| {
        let read = sidecar.get(&format!("/v1/tables/pgbench_accounts/rows/{id}"));
        let row = json!({ "abalance": read.json["abalance"].as_i64().unwrap() + amount });
        json!({ "op": "update", "table": "pgbench_accounts", "key": [id], "row": row, "if_match": read.header("etag") })
    });
    let reply = sidecar.post("/v1/transactions", json!({ "operations": operations }));
    assert!([200, 412, 503].contains(&reply.status), "{}", reply.text);
    reply.status == 200
}

async fn every_snapshot_balances(kind: Kind) {
    let (mut random, master) = (seeded(), Master::private(kind, ""));
    create(&master);
    let config = "[tables.pgbench_accounts]\nindexes = [['abalance']]";
    let mut sidecars = [(); 3].map(|()| follower(&master, &master.url, "pgbench_accounts", config));
    let (mut load, mut rounds, mut transfers) = (start_load(&master, &mut random), 0, 0);
    while load.try_wait().unwrap().is_none() || rounds < 10 {
        for sidecar in &sidecars {
            audit(sidecar);
            transfers += usize::from(transfer(sidecar, &mut random));
        }
        rounds += 1;
        if rounds == 4 {
            sidecars[1].stop(Signal::KILL);
            sidecars[1].start();
            audit(&sidecars[1]);
            // Until then it works as one without a feed, where a repair may show one row of a transaction.
            until("it follows again", || sidecars[1].status()["feed"]["state"] != "down");
        }
    }
    assert!(load.wait().unwrap().success() && transfers > 0);
    let total: i64 = master.sql("SELECT bbalance FROM pgbench_branches").parse().unwrap();
    for sidecar in &sidecars {
        until("it is level", || audit(sidecar) == total);
        let (code, printed) = sidecar.cli(&["verify"]);
        assert_eq!(code, 0, "{printed}");
    }
}
