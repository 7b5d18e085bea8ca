//! What one kind of request must leave for the others.

use std::io::ErrorKind::WouldBlock;

use serde_json::json;

use crate::harness::{Kind, Master, Sidecar};

#[test]
fn a_filter_of_thousands_of_terms_holds_up_no_other_read() {
    let master = Master::new(Kind::Sqlite, "CREATE TABLE t (id integer PRIMARY KEY, v text)");
    master.generate("t", "i, hex(zeroblob(5000))", 500);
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
    for stream in heavy {
        stream.set_nonblocking(true).unwrap();
        assert_eq!(stream.peek(&mut [0]).unwrap_err().kind(), WouldBlock, "it has ended first");
    }
}
