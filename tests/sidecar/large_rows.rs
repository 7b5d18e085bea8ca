//! Pages and queries are bounded in bytes, and paging still finds every row.

use serde_json::{Value, json};

use crate::harness::{Kind, Master, Sidecar, peak_memory};

const SMALL: usize = 10;
const LARGE: usize = 24;
const LENGTH: usize = 1 << 20;

#[test]
fn a_page_of_large_rows_ends_early() {
    let master = Master::new(Kind::Sqlite, "CREATE TABLE t (id integer PRIMARY KEY, body text)");
    let body = format!("CASE WHEN i > {SMALL} THEN hex(zeroblob({LENGTH} / 2)) END");
    master.generate("t", &format!("i, {body}"), SMALL + LARGE);
    let sidecar = Sidecar::ready(&master, "");

    for max_stale in [Value::Null, json!(0)] {
        let mut ids = Vec::new();
        let mut after = Value::Null;
        loop {
            let query = json!({ "limit": 1000, "after": after, "max_stale": max_stale });
            let reply = sidecar.post("/v1/tables/t/query", query);
            assert!(reply.text.len() < (16 << 20) + 2 * LENGTH, "{} bytes", reply.text.len());

            let page = reply.expect(200);
            ids.extend(page["rows"].as_array().unwrap().iter().map(|row| row["id"].clone()));
            after = page["next"].clone();
            if after.is_null() {
                break;
            }
        }
        assert_eq!(ids, Vec::from_iter(1..=SMALL + LARGE));
    }

    // Columns that are not read take no room.
    let reply = sidecar.get("/v1/tables/t/rows?select=id");
    assert_eq!(reply.expect(200)["rows"].as_array().unwrap().len(), SMALL + LARGE);
}

#[test]
fn a_query_holds_only_a_few_large_rows_at_once() {
    let master = Master::new(Kind::Sqlite, "CREATE TABLE t (id integer PRIMARY KEY, body text)");
    master.generate("t", &format!("i, hex(zeroblob({LENGTH} / 2))"), 250);
    let sidecar = Sidecar::ready(&master, "memory = '16 MB'\nresync_every = 'never'");
    let filled = peak_memory(sidecar.pid().as_raw_pid());

    // The cache tries to keep the result of a query that comes a second time.
    for _ in 0..2 {
        sidecar.get("/v1/tables/t/rows?limit=250").expect(200);
    }
    sidecar.get("/v1/tables/t/rows?limit=250&select=id&max_stale=0").expect(200);

    let growth = peak_memory(sidecar.pid().as_raw_pid()) - filled;
    assert!(growth < 120 << 20, "the peak grew by {growth} bytes, for 250 MiB of rows");
}
