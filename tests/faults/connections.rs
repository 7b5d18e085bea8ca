//! Connections that fail in the middle of a commit.

use std::io::Write;

use rustix::process::Signal;
use serde_json::json;

use crate::harness::{Fault, Kind, Master, Proxy, Sidecar, until};

on_masters!([postgres, mariadb]: outcomes_are_told_truly, outcomes_are_told_truly_with_a_feed);
on_masters!([postgres]: a_late_truncate_arrives, a_dropped_table_blocks_no_recovery);

async fn outcomes_are_told_truly(kind: Kind) {
    mistreat(kind, false);
}

async fn outcomes_are_told_truly_with_a_feed(kind: Kind) {
    mistreat(kind, true);
}

fn mistreat(kind: Kind, follow: bool) {
    let master = Master::new(kind, "CREATE TABLE t (id integer PRIMARY KEY)");
    let proxy = Proxy::new(master.server().port);
    let mut sidecar = Sidecar::at(
        &master,
        &master.url_at(proxy.port),
        &format!("follow = {follow}\nresync_every = 'never'"),
    );
    let stored = |id| master.sql(&format!("SELECT count(*) FROM t WHERE id = {id}")) == "1";
    let settle = |sidecar: &Sidecar| {
        let quiet = || {
            sidecar.status()["master"]["state"] == "up"
                && sidecar.table_status("t")["followed"] == follow
        };
        until("it is quiet", || {
            quiet()
                && sidecar.drift() == Some(0)
                && !sidecar.get("/v1/resyncs").text.contains("running")
        });
    };

    for (id, fault) in [Fault::DropCommit, Fault::DropReply, Fault::StallReply, Fault::HoldCommit]
        .into_iter()
        .enumerate()
    {
        let lands = fault != Fault::DropCommit;
        settle(&sidecar);

        proxy.set(fault);
        let reply = sidecar.post("/v1/tables/t/rows", json!({ "id": id }));
        match (fault, kind) {
            // PostgreSQL can be asked how a transaction ended. MariaDB tells only that it did.
            (Fault::DropCommit, kind) if kind.is_postgres() => {
                _ = reply.refused(503, "master_unavailable")
            }
            (Fault::DropReply, kind) if kind.is_postgres() => {
                assert_eq!(reply.expect(201)["id"], id)
            }
            _ => _ = reply.refused(504, "outcome_unknown"),
        }
        if fault == Fault::HoldCommit {
            assert!(!stored(id) && sidecar.row("t", id)["code"] == "not_found");
        }

        proxy.set(Fault::None);
        until("the copy agrees", || {
            stored(id) == lands && (sidecar.row("t", id)["id"] == id) == lands
        });
    }

    // A client hangs up once its commit is on the way, and then the sidecar dies at that point.
    for (id, killed) in [(10, false), (11, true)] {
        settle(&sidecar);
        proxy.set(Fault::HoldCommit);
        let mut client =
            std::net::TcpStream::connect(sidecar.url.trim_start_matches("http://")).unwrap();
        write!(client, "POST /v1/tables/t/rows HTTP/1.1\r\nContent-Type: application/json\r\nContent-Length: 9\r\n\r\n{{\"id\":{id}}}").unwrap();
        until("the commit is held", || proxy.fault() == Fault::Holding);
        drop(client);
        if killed {
            sidecar.stop(Signal::KILL);
            sidecar.start();
            settle(&sidecar);
        }
        proxy.set(Fault::None);
        until("the late commit arrives", || sidecar.row("t", id)["id"] == id);
    }
}

/// A sidecar whose request has ended with an unknown outcome, and the proxy that holds its commit.
fn in_doubt(master: &Master, path: &str, body: serde_json::Value) -> (Sidecar, Proxy) {
    let proxy = Proxy::new(master.server().port);
    let sidecar = Sidecar::at(master, &master.url_at(proxy.port), "resync_every = 'never'");
    sidecar.await_ready();
    proxy.set(Fault::HoldCommit);
    sidecar.post(path, body).refused(504, "outcome_unknown");
    assert_eq!(sidecar.drift(), Some(0));
    (sidecar, proxy)
}

async fn a_late_truncate_arrives(kind: Kind) {
    let master = Master::new(kind, crate::replication::ONE_ROW);
    let (sidecar, proxy) = in_doubt(&master, "/v1/tables/t/delete", json!({ "all": true }));
    proxy.set(Fault::None);
    until("the rows are gone", || sidecar.count("t") == 0);
}

async fn a_dropped_table_blocks_no_recovery(kind: Kind) {
    let master = Master::new(
        kind,
        "CREATE TABLE a (id integer PRIMARY KEY); CREATE SCHEMA s; CREATE TABLE s.b (id integer PRIMARY KEY)",
    );
    let operations =
        ["a", "s.b"].map(|table| json!({ "op": "insert", "table": table, "row": { "id": 1 } }));
    let (sidecar, proxy) =
        in_doubt(&master, "/v1/transactions", json!({ "operations": operations }));
    master.sql("ALTER SCHEMA s RENAME TO r");
    until("the table is gone", || sidecar.get("/v1/tables/s.b").status == 404);
    proxy.set(Fault::None);
    until("the other table's row arrives", || sidecar.count("a") == 1);
}
