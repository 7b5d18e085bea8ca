//! What one kind of request must leave for the others.

use std::io::ErrorKind::WouldBlock;
use std::io::{Read, Write};
use std::process::Stdio;

use serde_json::json;

use crate::harness::{Kind, Master, Sidecar, until};

on_masters!([postgres, mariadb]: reads_from_the_master_leave_connections_for_writes);

#[test]
fn a_filter_of_thousands_of_terms_holds_up_no_other_read() {
    let master = Master::new(Kind::Sqlite, "CREATE TABLE t (id integer PRIMARY KEY, v text)");
    master.generate("t", "i, hex(zeroblob(500))", 5000);
    let sidecar = Sidecar::ready(&master, "");

    // One for each thread that answers requests. Each has 10^10 letters to go through.
    let filter = ["v like?"; 2000].join("|");
    let body = json!({ "filter": filter, "params": vec!["%0_1%"; 2000] }).to_string();
    let threads = std::thread::available_parallelism().unwrap().get();
    let heavy =
        Vec::from_iter((0..threads).map(|_| sidecar.begin("POST /v1/tables/t/count", "", &body)));

    let batch =
        json!({ "reads": vec![json!({ "table": "t", "key": [1], "select": ["id"] }); 100] });
    for id in 1..=50 {
        assert_eq!(sidecar.row("t", id)["id"], id);
    }
    sidecar.post("/v1/reads", batch).expect(200);
    let scan = json!({ "filter": "v != ?", "params": [""] });
    for _ in 0..10 {
        assert_eq!(sidecar.post("/v1/tables/t/count", scan.clone()).expect(200)["count"], 5000);
    }
    for stream in heavy {
        stream.set_nonblocking(true).unwrap();
        assert_eq!(stream.peek(&mut [0]).unwrap_err().kind(), WouldBlock, "it has ended first");
    }
}

async fn reads_from_the_master_leave_connections_for_writes(kind: Kind) {
    let schema =
        "CREATE TABLE slow (id integer PRIMARY KEY); CREATE TABLE t (id integer PRIMARY KEY)";
    let master = Master::new(kind, schema);
    let count = |query: &str| master.sql(query).parse::<usize>().unwrap();
    let [holders, waiters] = master.pick(
        [""; 2],
        [
            "SELECT count(*) FROM pg_locks WHERE relation = 'slow'::regclass AND granted AND mode = 'AccessExclusiveLock'",
            "SELECT count(*) FROM pg_locks WHERE relation = 'slow'::regclass AND NOT granted",
        ],
        [
            "SELECT count(is_used_lock(database()))",
            "SELECT count(*) FROM information_schema.processlist WHERE db = database() AND state LIKE '%metadata lock'",
        ],
    );

    for (connections, for_reads) in [(1, 1), (8, 6)] {
        let config = format!(
            "connections = {connections}\nmaster_timeout = '10 min'\nresync_every = 'never'"
        );
        let sidecar = Sidecar::ready(&master, &config);
        let mut locker =
            master.client().stdin(Stdio::piped()).stdout(Stdio::null()).spawn().unwrap();
        let lock = master.pick(
            "",
            "BEGIN; LOCK slow;",
            "LOCK TABLES slow WRITE; DO get_lock(database(), 0);",
        );
        writeln!(locker.stdin.as_ref().unwrap(), "{lock}").unwrap();
        until("the table is locked", || count(holders) > 0);

        let reads =
            [(); 12].map(|()| sidecar.begin("GET /v1/tables/slow/rows?max_stale=0", "", ""));
        until("the reads wait for the lock", || count(waiters) >= for_reads);
        sidecar.post("/v1/tables/t/rows", json!({ "id": connections })).expect(201);

        // Its input ends, and its lock with that.
        locker.wait().unwrap();
        for mut read in reads {
            let mut reply = String::new();
            read.read_to_string(&mut reply).unwrap();
            assert!(reply.starts_with("HTTP/1.1 200"), "{reply}");
        }
    }
}
