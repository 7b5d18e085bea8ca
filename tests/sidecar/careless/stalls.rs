//! Clients that stop reading, or only drip.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use serde_json::json;

use super::claimed;
use crate::harness::{Fault, Front, Kind, Master, Message, Proxy, Sidecar, until};

on_masters!([postgres]: a_stalled_client_of_the_front_gives_its_memory_back, a_stream_from_the_master_counts_for_more);

const NDJSON: &str = "Accept: application/x-ndjson\r\n";
const SCHEMA: &str = "
    CREATE TABLE box (id integer PRIMARY KEY);
    CREATE TABLE t (id integer PRIMARY KEY, box_id integer REFERENCES box, v text);
    INSERT INTO box VALUES (1);";

/// With 12 MB of rows in `t`.
fn large(config: &str) -> (Master, Sidecar) {
    let master = Master::new(Kind::Sqlite, SCHEMA);
    master.generate("t", "i, 1, hex(randomblob(5000))", 1200);
    let sidecar = Sidecar::ready(&master, &format!("resync_every = 'never'\n{config}"));
    (master, sidecar)
}

/// How much still comes, up to the end of the connection.
fn rest(mut stream: TcpStream) -> usize {
    let mut bytes = Vec::new();
    if let Err(error) = stream.read_to_end(&mut bytes) {
        assert_eq!(error.kind(), std::io::ErrorKind::ConnectionReset);
    }
    bytes.len()
}

#[test]
fn stalled_clients_share_one_budget_and_give_way() {
    let (_master, sidecar) = large("memory = '64 MiB'\nrequest_memory = '64 MiB'");
    let before = sidecar.peak();

    let reads = json!({ "reads": [{ "table": "t", "limit": 2000 }] }).to_string();
    let groups = json!({ "group": ["v"], "values": { "n": "count" } }).to_string();
    let requests = [
        ("GET /v1/tables/t/rows?limit=2000", "", ""),
        ("GET /v1/tables/t/rows?limit=2000&order=v&etags=true", "", ""),
        ("GET /v1/tables/box/rows/1?expand=ts", "", ""),
        ("GET /v1/tables/box/rows?expand=ts", NDJSON, ""),
        ("GET /v1/tables/t/rows?order=v", NDJSON, ""),
        ("POST /v1/reads", "", &reads),
        ("POST /v1/tables/t/aggregate", "", &groups),
    ];
    let stalled = requests.iter().cycle().take(35);
    let stalled =
        Vec::from_iter(stalled.map(|(line, headers, body)| sidecar.begin(line, headers, body)));
    assert_eq!(sidecar.row("box", 1), json!({ "id": 1 }));

    // Each gets its turn, once those before it have been cut off.
    for stream in &stalled {
        assert_eq!(stream.peek(&mut [0]).unwrap(), 1);
    }
    let page = sidecar.get("/v1/tables/t/rows?limit=2000");
    assert_eq!(page.expect(200)["rows"].as_array().unwrap().len(), 1200);

    let growth = sidecar.peak() - before;
    assert!(growth < 250, "the peak grew by {growth} MiB");
    drop(stalled);
    until("all is given back", || claimed(&sidecar) == 0);
}

#[test]
fn clients_that_read_take_turns_in_any_budget() {
    let (_master, sidecar) = large("request_memory = '1 MiB'");
    let read = |query| sidecar.get(&format!("/v1/tables/t/rows?limit=300&{query}")).text.len();
    let queries = ["", "order=v", "etags=true", "max_stale=0"];
    let alone = queries.map(read);
    assert!(alone.iter().all(|length| *length > 3_000_000));

    std::thread::scope(|scope| {
        let together = [queries; 2].map(|all| all.map(|query| scope.spawn(move || read(query))));
        assert_eq!(together.map(|all| all.map(|read| read.join().unwrap())), [alone; 2]);
    });
}

#[test]
fn streams_leave_a_turn_to_large_pages() {
    let (_master, sidecar) = large("request_memory = '24 MiB'\nquery_timeout = '1h'");
    let sorted = || sidecar.begin("GET /v1/tables/t/rows?order=v", NDJSON, "");
    let mut running = sorted();
    running.read_exact(&mut [0]).unwrap();
    let waiting = sorted();
    waiting.set_nonblocking(true).unwrap();

    // This reads steadily enough not to be cut off, and has the pages asked for in between.
    for _ in 0..10 {
        running.read_exact(&mut vec![0; 500_000]).unwrap();
        sidecar.get("/v1/tables/t/rows?limit=60").expect(200);
    }
    assert_eq!(waiting.peek(&mut [0]).unwrap_err().kind(), std::io::ErrorKind::WouldBlock);

    assert!(rest(running) > 7_000_000);
    waiting.set_nonblocking(false).unwrap();
    assert!(rest(waiting) > 12_000_000);
}

#[test]
fn the_replies_to_writes_count_too() {
    let (master, sidecar) = large("request_memory = '16 MiB'");
    master.sql("UPDATE t SET v = hex(zeroblob(500000)) WHERE id = 1");
    sidecar.get("/v1/tables/t/rows/1?max_stale=0").expect(200);

    let write = |_| sidecar.begin("PATCH /v1/tables/t/rows/1", "", r#"{"box_id": 1}"#);
    let stalled = Vec::from_iter((0..30).map(write));
    for stream in &stalled {
        stream.peek(&mut [0]).unwrap();
        assert!(claimed(&sidecar) <= 16 << 20);
    }
    until("the cause is logged", || sidecar.log().contains("while others wait for memory"));
}

#[test]
fn a_client_that_stops_or_drips_is_cut_off() {
    let (_master, sidecar) = large("client_timeout = '1s'");
    for headers in ["", NDJSON] {
        let mut dripping = sidecar.begin("GET /v1/tables/t/rows?limit=2000", headers, "");
        dripping.read_exact(&mut [0]).unwrap();
        assert!(claimed(&sidecar) > 0);
        until("it is cut off", || {
            dripping.read_exact(&mut [0; 10]).unwrap();
            claimed(&sidecar) == 0
        });
        assert!(rest(dripping) < 12_000_000);
    }

    let mut sending = sidecar.connect();
    sending.write_all(b"POST /v1/reads HTTP/1.1\r\nContent-Length: 99999\r\n\r\n").unwrap();
    sending.set_read_timeout(Some(Duration::from_millis(20))).unwrap();
    let mut status = [0; 12];
    until("it is refused", || {
        drop(sending.write_all(b" "));
        sending.peek(&mut status).is_ok()
    });
    assert_eq!(&status, b"HTTP/1.1 400");
}

#[test]
fn a_slow_stream_does_not_keep_all_later_writes_in_memory() {
    let (_master, sidecar) = large("request_memory = '8 MiB'\nclient_timeout = '1h'");
    let slow = sidecar.begin("GET /v1/tables/t/rows", NDJSON, "");
    slow.peek(&mut [0]).unwrap();

    for id in 1..=40 {
        let row = json!({ "v": "x".repeat(250_000) });
        sidecar.patch(&format!("/v1/tables/t/rows/{id}"), row).expect(200);
    }
    assert!(rest(slow) < 12_000_000);
    until("the cause is logged", || sidecar.log().contains("was written while its client read"));
}

async fn a_stream_from_the_master_counts_for_more(kind: Kind) {
    let master = Master::new(kind, SCHEMA);
    master.generate("t", "i, 1, repeat('x', 10000)", 1200);
    let proxy = Proxy::new(master.server().port);
    let sidecar =
        Sidecar::at(&master, &master.url_at(proxy.port), "follow = true\nfeed_wait = '100ms'");
    until("it follows", || sidecar.table_status("t")["followed"] == true);

    proxy.set(Fault::StallFeed);
    let written = sidecar.patch("/v1/tables/t/rows/1", json!({ "v": "new" }));
    let unreached = format!("min_position={}", written.header("nearcopy-position").unwrap());
    for (freshness, is_from_master) in [("", false), ("max_stale=0", true), (&unreached, true)] {
        let stream = sidecar.begin(&format!("GET /v1/tables/t/rows?{freshness}"), NDJSON, "");
        stream.peek(&mut [0]).unwrap();
        assert_eq!(claimed(&sidecar) > 16 << 20, is_from_master, "{freshness}");
        assert!(rest(stream) > 11_000_000);
        until("all is given back", || claimed(&sidecar) == 0);
    }
}

async fn a_stalled_client_of_the_front_gives_its_memory_back(kind: Kind) {
    let master = Master::new(kind, SCHEMA);
    master.generate("t", "i, 1, repeat('x', 10000)", 700);
    let front = Front::ready(&master, "client_timeout = '2s'");
    let mut wire = front.connect();
    front.await_local(&mut wire, "SELECT v FROM t");

    // The system's buffers may take all of the first result.
    wire.send(&[(); 5].map(|()| Message::query("SELECT v FROM t")));
    let sessions = || front.sidecar.get("/metrics").text;
    until("the result counts", || claimed(&front.sidecar) > 0);
    until("the session is ended", || sessions().contains("nearcopy_pg_sessions 0"));
    assert_eq!(claimed(&front.sidecar), 0);
}
