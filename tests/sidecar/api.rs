use serde_json::{Value, json};

use super::music;
use crate::harness::{Events, until};

fn ids(page: &Value) -> Vec<i64> {
    page["rows"].as_array().unwrap().iter().map(|row| row["id"].as_i64().unwrap()).collect()
}

#[test]
fn rows_are_read_in_every_way() {
    let (_master, sidecar) = music("");
    let row = sidecar.get("/v1/tables/tag/rows/1/a%2Fb%20c");
    assert_eq!(row.expect(200), &json!({ "album": 1, "word": "a/b c" }));
    assert!(row.header("nearcopy-age").unwrap().parse::<f64>().is_ok());
    let unchanged = [("if-none-match", row.header("etag").unwrap())];
    assert_eq!(sidecar.send("GET", "/v1/tables/tag/rows/1/a%2Fb%20c", &unchanged, "").status, 304);
    assert_eq!(
        sidecar.get("/v1/tables/album/rows/1?select=id&integers=string").json,
        json!({ "id": "1" })
    );

    let first = sidecar.get("/v1/tables/album/rows?order=-title&limit=2&etags=true").json;
    let rest = sidecar
        .post("/v1/tables/album/query", json!({ "order": ["-title"], "after": first["next"] }))
        .json;
    assert_eq!((ids(&first), ids(&rest), &rest["next"]), (vec![2, 3], vec![1], &Value::Null));
    assert_eq!(first["etags"][0].as_str(), sidecar.get("/v1/tables/album/rows/2").header("etag"));
    let lines = sidecar.send(
        "GET",
        "/v1/tables/album/rows?select=id",
        &[("accept", "application/x-ndjson")],
        "",
    );
    assert_eq!(lines.text, "{\"id\":1}\n{\"id\":2}\n{\"id\":3}\n");

    let by_ada = json!({ "filter": "artist.name = ?", "params": ["Ada"] });
    assert_eq!(sidecar.post("/v1/tables/album/count", by_ada.clone()).json, json!({ "count": 2 }));
    let plan = sidecar.post("/v1/tables/album/explain", by_ada).json;
    assert!(
        plan["plan"].as_str().unwrap().contains("index scan")
            && plan["sql"].as_str().unwrap().starts_with("SELECT"),
        "{plan}"
    );
    let expanded = sidecar.get("/v1/tables/album/rows/1?expand=artist.albums").json;
    assert_eq!(expanded["artist"]["albums"][1]["title"], "Two");

    let reads = json!({ "reads": [{ "table": "artist", "key": [2] }, { "table": "artist", "key": [9] }, { "table": "album", "limit": 1 }] });
    let results = &sidecar.post("/v1/reads", reads).json["results"];
    assert_eq!(
        (&results[0]["name"], &results[1], ids(&results[2])),
        (&json!("Bo"), &Value::Null, vec![1])
    );
    let described = sidecar.get("/v1/tables/album").json;
    assert_eq!(
        (&described["key"], &described["joins"][0]["name"]),
        (&json!(["id"]), &json!("artist"))
    );
}

#[test]
fn writes_are_locked_optimistically() {
    let (master, sidecar) = music("");
    let path = "/v1/tables/album/rows/1";
    let read = sidecar.get(path);
    let matching = [("if-match", read.header("etag").unwrap())];
    master.sql("UPDATE album SET title = 'Uno' WHERE id = 1");
    let stale = sidecar.send("PATCH", path, &matching, r#"{"title": "Eins"}"#);
    stale.refused(412, "precondition_failed");
    assert_eq!(
        (&stale.json["current"]["title"], &sidecar.row("album", 1)["title"]),
        (&json!("Uno"), &json!("Uno"))
    );
    assert_eq!(
        sidecar.send("DELETE", path, &[("if-match", stale.header("etag").unwrap())], "").status,
        204
    );
    sidecar
        .patch("/v1/tables/artist/rows/1", json!({ "plays": 1 }))
        .refused(428, "version_required");

    let operations = json!([{ "op": "delete", "table": "album", "key": [2] }, { "op": "insert", "table": "album", "row": { "id": 9, "artist_id": 9 } }]);
    let refusal = sidecar.post("/v1/transactions", json!({ "operations": operations }));
    assert!(refusal.refused(409, "constraint").contains("operation 1"));
    sidecar.post("/v1/tables/album/delete", json!({})).refused(400, "invalid");
    assert_eq!(
        sidecar.post("/v1/tables/album/delete", json!({ "filter": "id > ?", "params": [2] })).json
            ["deleted"],
        1
    );
    assert_eq!(sidecar.post("/v1/tables/album/delete", json!({ "all": true })).json["deleted"], 1);
    assert_eq!(
        (sidecar.count("album"), master.sql("SELECT count(*) FROM album")),
        (json!(0), "0".into())
    );
}

#[test]
fn a_fresh_read_goes_to_the_master_and_repairs_the_copy() {
    let (master, sidecar) = music("");
    master.sql("UPDATE album SET title = 'Uno' WHERE id = 1; DELETE FROM album WHERE id = 2");
    assert_eq!(sidecar.get("/v1/tables/album/rows/1?max_stale=1h").json["title"], "One");
    assert_eq!(ids(&sidecar.get("/v1/tables/album/rows?max_stale=0").json), [1, 3]);
    assert_eq!(
        (&sidecar.row("album", 1)["title"], sidecar.count("album")),
        (&json!("Uno"), json!(2))
    );
}

#[test]
fn mistakes_are_named() {
    let (_master, sidecar) = music("");
    for (method, path, body, status, code, detail) in [
        ("GET", "/v1/tables/albums/rows/1", "", 404, "unknown_table", "did you mean \"album\""),
        ("GET", "/v1/tables/tag/rows/1", "", 400, "invalid", "(album, word)"),
        ("GET", "/v1/tables/tag/rows/1/%ff", "", 400, "invalid", "UTF-8"),
        ("GET", "/v1/tables/album/rows?limt=1", "", 400, "invalid", "\"limit\""),
        ("GET", "/v1/tables/album/rows?limit=10001", "", 400, "invalid", "10000"),
        ("GET", "/v1/tables/album/rows?after=x", "", 400, "invalid", "page token"),
        ("POST", "/v1/tables/album/query", r#"{"filter": "id = 1"}"#, 400, "invalid", "position 6"),
        (
            "POST",
            "/v1/tables/album/rows",
            r#"{"id": 7, "titel": "x"}"#,
            400,
            "invalid",
            "\"title\"",
        ),
        ("POST", "/v1/tables/album/rows", r#"{"id": 7, "id": 8}"#, 400, "invalid", "twice"),
        ("POST", "/v1/tables/album/rows", "{\"id\": 7", 400, "invalid", "line 1"),
        ("POST", "/v1/tables/album/rows/1", "{}", 405, "invalid", "PATCH"),
    ] {
        let reply = sidecar.send(method, path, &[], body);
        assert!(reply.refused(status, code).contains(detail), "{path}: {}", reply.text);
        assert_eq!(reply.header("content-type"), Some("application/problem+json"));
    }
    let marked = sidecar.send("POST", "/v1/tables/album/rows", &[], "\u{feff}{\"id\": \"7\"}\r\n");
    assert_eq!(marked.expect(201)["id"], 7);
}

#[test]
fn a_resync_is_slowed_and_cancelled() {
    let (_master, sidecar) = music("");
    let started = sidecar.post("/v1/resyncs", json!({ "speed": 1e-9 }));
    assert_eq!(started.expect(202)["state"], "running");
    let path = started.header("location").unwrap();
    sidecar.patch(path, json!({ "speed": 2 })).refused(400, "invalid");
    assert_eq!(sidecar.patch(path, json!({ "speed": 1 })).expect(200)["speed"], 1.0);
    until("it is done", || sidecar.get(path).json["state"] == "done");
    assert_eq!(sidecar.get(path).json["compared"], 6);
    let slow = sidecar.post("/v1/resyncs", json!({ "speed": 1e-9 }));
    assert_eq!(
        sidecar.send("DELETE", slow.header("location").unwrap(), &[], "").json["state"],
        "cancelled"
    );
}

#[test]
fn changes_are_streamed_with_their_causes() {
    let (master, sidecar) = music("");
    let mut events = Events::open(&sidecar, "/v1/changes?table=album&filter=id!=?&param=3", &[]);
    sidecar.patch("/v1/tables/artist/rows/1", json!({ "plays": 1, "version": 1 })).expect(200);
    sidecar.patch("/v1/tables/album/rows/3", json!({ "title": "Filtered" })).expect(200);
    sidecar.patch("/v1/tables/album/rows/1", json!({ "title": "Uno" })).expect(200);
    let (first, name, change) = events.take();
    assert_eq!(
        (&*name, &change["key"], &change["old"]["title"], &change["new"]["title"]),
        ("change", &json!([1]), &json!("One"), &json!("Uno"))
    );

    master.sql("DELETE FROM album WHERE id < 3");
    sidecar.patch("/v1/tables/album/rows/1", json!({ "title": "x" })).expect(404);
    sidecar.post("/v1/resyncs", json!({ "wait": true })).expect(200);
    assert_eq!(
        [change, events.take().2, events.take().2].map(|event| event["cause"].clone()),
        ["write", "repair", "resync"]
    );

    assert_eq!(
        Events::open(&sidecar, "/v1/changes", &[("last-event-id", &first)]).take().2["cause"],
        "repair"
    );
    assert_eq!(
        Events::open(&sidecar, "/v1/changes", &[("last-event-id", "1-1")]).take().1,
        "lagged"
    );
}

#[test]
fn a_slow_subscriber_is_told_that_it_fell_behind() {
    let (_master, sidecar) = music("");
    let mut events = Events::open(&sidecar, "/v1/changes", &[]);
    for round in 0..60 {
        sidecar
            .patch(
                "/v1/tables/album/rows/1",
                json!({ "title": format!("{round}{}", "x".repeat(1 << 20)) }),
            )
            .expect(200);
    }
    assert!((0..60).any(|_| events.take().1 == "lagged"));
}

#[test]
fn a_cancelled_catch_up_does_not_make_a_table_look_current() {
    let master = crate::harness::Master::new(crate::harness::Kind::Sqlite, super::MUSIC);
    master.generate("album", "i + 3, 1, 'x'", 5000);
    let sidecar = crate::harness::Sidecar::ready(&master, "resync_rows_per_second = 1000");
    let running = || {
        sidecar.get("/v1/resyncs").json["resyncs"]
            .as_array()
            .unwrap()
            .last()
            .filter(|job| job["state"] == "running")
            .cloned()
    };
    master.sql("UPDATE album SET title = 'Last' WHERE id = 5003");
    until("it has been cancelled, and the age has grown", || {
        running().iter().for_each(|job| {
            _ = sidecar.send("DELETE", &format!("/v1/resyncs/{}", job["id"]), &[], "")
        });
        let read = sidecar.get("/v1/tables/album/rows/5003");
        read.json["title"] == "Last"
            || read.header("nearcopy-age").unwrap().parse::<f64>().unwrap() > 4.0
    });
}
