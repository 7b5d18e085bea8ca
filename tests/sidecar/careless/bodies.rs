//! Bodies that are within `max_body`, and would take far more once parsed.

use serde_json::json;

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
fn large_bodies_take_turns() {
    let (_master, sidecar) = music("request_memory = '16 MiB'");
    let before = sidecar.peak();

    let body = json!({ "filter": "title = ?", "params": ["x".repeat(BYTES / 4)] }).to_string();
    let count = || sidecar.send("POST", "/v1/tables/album/count", &[], &body);
    std::thread::scope(|scope| {
        for reply in [(); 60].map(|()| scope.spawn(count)) {
            assert_eq!(reply.join().unwrap().expect(200)["count"], 0);
        }
    });
    let growth = sidecar.peak() - before;
    assert!(growth < 120, "the peak grew by {growth} MiB");
}
