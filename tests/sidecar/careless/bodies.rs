//! Bodies that are within `max_body`, and would take far more once parsed.

use std::io::Write;

use serde_json::json;

use super::claimed;
use crate::harness::until;
use crate::sidecar::music;

const BYTES: usize = 8 << 20;

/// `template`, with as many of `item` in place of its `#` as make a large body.
fn filled(template: &str, item: &str) -> String {
    let items = format!("{item},").repeat(BYTES / (item.len() + 1));
    template.replace('#', &(items + item))
}

#[test]
fn a_body_of_very_many_values_is_refused_before_they_are_parsed() {
    let (_master, sidecar) = music("");
    let before = sidecar.peak();

    let columns = Vec::from_iter((0..1000).map(|number| format!("\"{number}\":0"))).join(",");
    let wide = format!("{{{columns}}}");
    let insert = format!(r#"{{"op":"insert","table":"album","row":{wide}}}"#);
    for (path, template, item) in [
        ("tables/album/count", r#"{"filter":"id = ?","params":[#]}"#, "0"),
        ("tables/album/delete", r#"{"filter":"id in ?","params":[[#]]}"#, "0"),
        ("tables/album/query", r#"{"select":[#]}"#, "\"\""),
        ("tables/album/query", r#"{"max_stale":[#]}"#, "[]"),
        ("tables/album/rows", "[#]", &wide),
        ("transactions", r#"{"operations":[#]}"#, &insert),
        ("transactions", r#"{"operations":[{"op":"delete","table":"album","key":[#]}]}"#, "0"),
    ] {
        let reply = sidecar.send("POST", &format!("/v1/{path}"), &[], filled(template, item));
        assert!([400, 413].contains(&reply.status), "{template}: {}", reply.text);
        let growth = sidecar.peak() - before;
        assert!(growth < 120, "the peak grew by {growth} MiB, up to {template}");
    }
}

#[test]
fn bodies_count_as_they_arrive_and_take_turns() {
    let (_master, sidecar) = music("request_memory = '8 MiB'\nclient_timeout = '1h'");
    let mut unfinished = sidecar.connect();
    write!(unfinished, "POST /v1/reads HTTP/1.1\r\nContent-Length: {BYTES}\r\n\r\n").unwrap();
    unfinished.write_all(&vec![b' '; 6 << 20]).unwrap();
    until("what has come counts", || (5 << 20..=6 << 20).contains(&claimed(&sidecar)));

    let body = json!({ "filter": "title = ?", "params": ["x".repeat(2 << 20)] }).to_string();
    let count = || sidecar.send("POST", "/v1/tables/album/count", &[], &body);
    std::thread::scope(|scope| {
        for reply in [(); 20].map(|()| scope.spawn(count)) {
            assert!(claimed(&sidecar) <= 8 << 20);
            assert_eq!(reply.join().unwrap().expect(200)["count"], 0);
        }
    });
}
