//! Pages that are answered from a template equal those that are not.

use serde_json::{Value, json};

use super::{QUIET, music};
use crate::harness::{Kind, Master, Sidecar, until};

/// The rows and the token of each page of `query`.
fn pages(sidecar: &Sidecar, mut query: Value) -> Vec<[Value; 2]> {
    let mut pages = Vec::new();
    loop {
        let reply = sidecar.post("/v1/tables/t/query", query.clone());
        let page = reply.expect(200);
        pages.push([page["rows"].clone(), page["next"].clone()]);
        if page["next"].is_null() {
            return pages;
        }
        query["after"] = page["next"].clone();
    }
}

#[test]
fn long_and_sparse_pages_have_each_row_once() {
    let schema =
        "CREATE TABLE t (id integer PRIMARY KEY, n integer, word text); CREATE INDEX n ON t (n)";
    let master = Master::new(Kind::Sqlite, schema);
    // Past the first rows, few have a word, so a scan for them leaves the request's thread midway.
    master.generate("t", "i, i * 7 % 100, CASE WHEN i < 50 OR i % 900 = 0 THEN 'w' || i END", 5000);
    let sidecar = Sidecar::ready(&master, QUIET);

    for (mut query, rows) in [
        (json!({ "limit": 3000 }), 5000),
        (json!({ "order": ["-n"], "select": ["word"], "limit": 1500, "offset": 700 }), 4300),
        (json!({ "filter": "word is not null", "limit": 52 }), 54),
        (json!({ "filter": "n in ?", "params": [[3, 4]], "order": ["word"], "limit": 30 }), 100),
        (json!({ "limit": 0 }), 0),
    ] {
        // From the third time on, the cache answers those that are small.
        let answers = [(); 4].map(|()| pages(&sidecar, query.clone()));
        let found = answers[0].iter().map(|[rows, _]| rows.as_array().unwrap().len());
        assert_eq!(found.sum::<usize>(), rows, "{query}");

        // ETags are of whole rows, which no template lends.
        query["etags"] = true.into();
        let expected = pages(&sidecar, query.clone());
        assert!(answers.iter().all(|answer| *answer == expected), "{query}");
    }
}

#[test]
fn a_repeated_page_shows_each_write_and_each_new_column() {
    let (master, sidecar) = music("");
    let path = "/v1/tables/album/rows?filter=artist_id%3D%3F&param=2";
    let rows = || [(); 4].map(|()| sidecar.get(path).json["rows"].clone())[3].clone();
    assert_eq!(rows(), json!([{ "id": 3, "artist_id": 2, "title": "Three" }]));

    sidecar.patch("/v1/tables/album/rows/3", json!({ "title": "Drei" })).expect(200);
    assert_eq!(sidecar.get(path).json["rows"][0]["title"], "Drei");
    assert_eq!(rows()[0]["title"], "Drei");

    master.sql("ALTER TABLE album DROP COLUMN title; ALTER TABLE album ADD COLUMN year integer DEFAULT 1999");
    sidecar.post("/v1/resyncs", json!({ "wait": true }));
    until("the page has the new column", || {
        rows() == json!([{ "id": 3, "artist_id": 2, "year": 1999 }])
    });
}

#[test]
fn a_known_shape_still_checks_its_values() {
    let (_master, sidecar) = music("");
    let get = |rest: &str| sidecar.get(&format!("/v1/tables/album/rows?filter=id%3E%3F{rest}"));
    get("&param=1").expect(200);

    for (rest, cause) in [
        ("", "no value is bound"),
        ("&param=1&param=2", "1 more parameters"),
        ("&param=1&after=x", "not a page token"),
        ("&param=1&limit=10001", "at most 10000"),
    ] {
        let reply = get(rest);
        assert!(reply.refused(400, "invalid").contains(cause), "{}", reply.text);
    }
}
