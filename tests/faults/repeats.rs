//! Requests that are repeated under an idempotency key, whatever became of the first.

use std::thread;

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::harness::{Fault, Kind, Master, Proxy, Reply, Sidecar, until};

on_masters!([sqlite, postgres, mariadb]: a_repeat_gets_the_first_reply);
on_masters!([postgres, mariadb]: a_commit_in_doubt_is_never_made_twice, a_repeat_waits_for_the_first);
on_masters!([postgres18]: a_crashed_master_is_not_asked_about_old_numbers);

const SCHEMA: &str = "CREATE TABLE t (id AUTO, n integer)";
const ROWS: &str = "/v1/tables/t/rows";

fn send(sidecar: &Sidecar, key: &str, method: &str, path: &str, body: &Value) -> Reply {
    sidecar.send(method, path, &[("idempotency-key", key)], body.to_string())
}

fn insert(sidecar: &Sidecar, n: i32) -> Reply {
    send(sidecar, &n.to_string(), "POST", ROWS, &json!({ "n": n }))
}

fn await_master(sidecar: &Sidecar) {
    until("the master is up", || {
        sidecar.post("/v1/tables/t/count", json!({ "max_stale": 0 })).status == 200
    });
}

async fn a_repeat_gets_the_first_reply(kind: Kind) {
    let master = Master::new(kind, SCHEMA);
    let mut sidecar = Sidecar::ready(
        &master,
        "[[tokens]]\ntoken = 'a'\nscope = 'write'\n[[tokens]]\ntoken = 'b'\nscope = 'write'",
    );
    sidecar.token = Some("a".into());
    let requests = [
        ("POST", ROWS, json!({ "n": 1 })),
        ("POST", ROWS, json!([{ "n": 2 }, { "n": 3 }])),
        ("PATCH", "/v1/tables/t/rows/50", json!({ "n": 0 })),
        ("PUT", "/v1/tables/t/rows/50", json!({ "n": { "$add": 5 } })),
        ("POST", ROWS, json!({ "id": 50 })),
        ("POST", "/v1/tables/t/update", json!({ "all": true, "set": { "n": { "$add": 10 } } })),
        ("DELETE", "/v1/tables/t/rows/2", json!({})),
        ("POST", "/v1/tables/t/delete", json!({ "filter": "n = ?", "params": [13] })),
        (
            "POST",
            "/v1/transactions",
            json!({ "operations": [{ "op": "update", "table": "t", "key": [1], "row": { "n": { "$add": 1 } } }] }),
        ),
    ];
    let round = |sidecar: &Sidecar| {
        let reply = |(number, (method, path, body)): (usize, &(&str, &str, Value))| {
            let reply = send(sidecar, &number.to_string(), method, path, body);
            (
                reply.status,
                ["etag", "location"].map(|name| reply.header(name).map(str::to_owned)),
                reply.text,
            )
        };
        Vec::from_iter(requests.iter().enumerate().map(reply))
    };

    let first = round(&sidecar);
    assert_eq!(
        Vec::from_iter(first.iter().map(|reply| reply.0)),
        [201, 201, 404, 201, 409, 200, 204, 200, 200]
    );
    assert_eq!(round(&sidecar), first);
    sidecar.stop(Signal::KILL);
    sidecar.start();
    assert_eq!(round(&sidecar), first);
    assert_eq!(master.sql("SELECT * FROM t ORDER BY id"), "1|12\n50|15");

    let (method, path, body) = &requests[0];
    assert_eq!(send(&sidecar, "0", method, path, body).header("nearcopy-repeat"), Some("true"));
    for other in [json!({ "n": 2 }), json!([body])] {
        assert!(
            send(&sidecar, "0", method, path, &other)
                .refused(400, "invalid")
                .contains("another request")
        );
    }
    send(&sidecar, &"k".repeat(256), method, path, body).refused(400, "invalid");

    sidecar.token = Some("b".into());
    await_master(&sidecar);
    assert_ne!(send(&sidecar, "0", method, path, body).expect(201)["id"], 1);
}

async fn a_repeat_waits_for_the_first(kind: Kind) {
    let master = Master::new(kind, SCHEMA);
    let proxy = Proxy::new(master.server().port);
    let sidecar = Sidecar::at(&master, &master.url_at(proxy.port), "");
    sidecar.await_ready();

    proxy.set(Fault::StallReply);
    let replies = thread::scope(|scope| {
        let clients = Vec::from_iter((0..4).map(|_| scope.spawn(|| insert(&sidecar, 1))));
        until("the commit has landed", || proxy.fault() == Fault::Stall);
        proxy.set(Fault::None);
        Vec::from_iter(clients.into_iter().map(|client| client.join().unwrap()))
    });
    assert!(
        replies.iter().all(|reply| reply.status == 504 || reply.json == json!({ "id": 1, "n": 1 })),
        "{replies:?}"
    );
    assert_eq!(master.sql("SELECT count(*) FROM t"), "1");
}

async fn a_commit_in_doubt_is_never_made_twice(kind: Kind) {
    let master = Master::new(kind, SCHEMA);
    let proxy = Proxy::new(master.server().port);
    let mut sidecar = Sidecar::at(&master, &master.url_at(proxy.port), "resync_every = 'never'");
    sidecar.await_ready();
    let stored = |n: i32| master.sql(&format!("SELECT count(*) FROM t WHERE n = {n}"));

    proxy.set(Fault::HoldCommit);
    insert(&sidecar, 1).refused(504, "outcome_unknown");
    sidecar.stop(Signal::KILL);
    sidecar.start();
    insert(&sidecar, 1).refused(504, "outcome_unknown");
    proxy.set(Fault::None);
    until("the late commit has landed", || stored(1) == "1");
    await_master(&sidecar);

    let repeat = insert(&sidecar, 1);
    if kind.is_postgres() {
        assert_eq!(
            (repeat.expect(201), repeat.header("nearcopy-visible")),
            (&sidecar.row("t", 1), None)
        );
    } else {
        repeat.refused(504, "outcome_unknown");
    }

    proxy.set(Fault::DropCommit);
    assert!(matches!(insert(&sidecar, 2).status, 503 | 504));
    await_master(&sidecar);
    assert_eq!(insert(&sidecar, 2).status, if kind.is_postgres() { 201 } else { 504 });
    assert_eq!([stored(1), stored(2)], ["1", if kind.is_postgres() { "1" } else { "0" }]);
}

async fn a_crashed_master_is_not_asked_about_old_numbers(kind: Kind) {
    let master = Master::private(kind, SCHEMA);
    let proxy = Proxy::new(master.server().port);
    let sidecar = Sidecar::at(&master, &master.url_at(proxy.port), "");
    sidecar.await_ready();

    proxy.set(Fault::HoldCommit);
    insert(&sidecar, 1).refused(504, "outcome_unknown");
    master.server().stop(Signal::QUIT);
    master.server().start();
    proxy.set(Fault::None);
    // One of these may get the number of the transaction that was lost.
    (0..3).for_each(|_| drop(master.sql("INSERT INTO t (n) VALUES (0)")));

    await_master(&sidecar);
    insert(&sidecar, 1).refused(504, "outcome_unknown");
}
