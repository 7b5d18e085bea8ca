use std::os::unix::fs::PermissionsExt;

use serde_json::json;

use super::{MUSIC, music};
use crate::harness::{Events, Kind, Master, Sidecar, certificate, nearcopy, until};

const TOKENS: &str = "token = 'root'
    [[tokens]]\ntoken = 'reader'\nscope = 'read'
    [[tokens]]\ntoken = 'albums'\nscope = 'write'\ntables = ['album']";

#[test]
fn tokens_limit_what_is_read_and_written() {
    let (_master, mut sidecar) = music(TOKENS);
    let join = r#"{"filter": "artist.name = ?", "params": ["Ada"]}"#;
    // The statuses for no token, a wrong one, `reader`, `albums` and `root`.
    for (method, path, body, expected) in [
        ("GET", "/healthz", "", [200; 5]),
        ("GET", "/readyz", "", [200; 5]),
        ("GET", "/", "", [401, 401, 200, 200, 200]),
        ("GET", "/openapi.json", "", [401, 401, 200, 200, 200]),
        ("GET", "/metrics", "", [401, 401, 200, 403, 200]),
        ("GET", "/v1/tables/artist/rows/1", "", [401, 401, 200, 403, 200]),
        ("GET", "/v1/tables/album/rows/1?expand=artist", "", [401, 401, 200, 403, 200]),
        ("GET", "/v1/tables/album/rows?order=artist.name", "", [401, 401, 200, 403, 200]),
        ("POST", "/v1/tables/album/count", join, [401, 401, 200, 403, 200]),
        ("POST", "/v1/reads", r#"{"reads": [{"table": "artist"}]}"#, [401, 401, 200, 403, 200]),
        ("PATCH", "/v1/tables/album/rows/3", "{}", [401, 401, 403, 200, 200]),
        ("POST", "/v1/tables/album/delete", join, [401, 401, 403, 403, 200]),
        ("POST", "/v1/resyncs", "{}", [401, 401, 403, 403, 202]),
    ] {
        let statuses =
            [None, Some("roo"), Some("reader"), Some("albums"), Some("root")].map(|token| {
                sidecar.token = token.map(Into::into);
                sidecar.send(method, path, &[], body).status
            });
        assert_eq!(statuses, expected, "{method} {path}");
    }
    let mut events = Events::open(&sidecar, "/v1/changes", &[("authorization", "Bearer albums")]);
    sidecar.post("/v1/tables/artist/rows", json!({ "name": "Secret" })).expect(201);
    sidecar.post("/v1/tables/album/rows", json!({ "id": 9 })).expect(201);
    assert_eq!(events.take().2["table"], "album");
    sidecar.token = Some("albums".into());
    assert!(
        !format!("{}{}", sidecar.status(), sidecar.get("/v1/tables").text).contains("\"artist\"")
    );
}

#[test]
fn a_web_page_can_neither_read_nor_write() {
    let (_master, sidecar) = music("");
    let rows = "/v1/tables/album/rows";
    sidecar.send("GET", rows, &[("host", "rebound.example.org")], "").refused(403, "forbidden");
    sidecar.send("GET", rows, &[("origin", "https://example.org")], "").refused(403, "forbidden");
    sidecar
        .send("POST", rows, &[("content-type", "text/plain")], r#"{"id": 9}"#)
        .refused(400, "invalid");
    assert_eq!(sidecar.count("album"), 3);
    let mode = sidecar.directory.join("nearcopy-data").metadata().unwrap().permissions().mode();
    assert_eq!(mode & 0o777, 0o700);
}

#[test]
fn an_address_beyond_loopback_needs_a_token() {
    let master = Master::new(Kind::Sqlite, MUSIC);
    let refused = nearcopy(master.directory.path())
        .args(["serve", "--master", &master.url, "--listen", "0.0.0.0:0"])
        .output()
        .unwrap();
    assert_eq!(refused.status.code(), Some(2));
    assert!(String::from_utf8_lossy(&refused.stderr).contains("NEARCOPY_TOKEN"));
}

#[test]
fn it_listens_with_tls_or_on_a_unix_socket() {
    let master = Master::new(Kind::Sqlite, MUSIC);
    certificate(master.directory.path());
    let secure =
        Sidecar::at(&master, &master.url, "tls_cert = '../cert.pem'\ntls_key = '../key.pem'");
    let url = secure.url.replace("127.0.0.1", "localhost");
    until("it answers over TLS", || {
        secure.cli(&["query", "artist", "--url", &url, "--ca", "../ca.pem"]).1.contains("Ada")
    });
    assert_eq!(secure.cli(&["status", "--url", &url]).0, 2, "the certificate is checked");
    let local = Sidecar::at(&master, &master.url, "listen = 'unix:http.sock'");
    until("it answers on the socket", || local.cli(&["query", "artist"]).1.contains("Ada"));
}

#[test]
fn names_stay_text_in_headers_and_metrics() {
    let master = Master::new(Kind::Sqlite, "CREATE TABLE \"a\"\"} 1\nb\" (k text PRIMARY KEY)");
    let sidecar = Sidecar::ready(&master, "");
    let inserted =
        sidecar.post("/v1/tables/a%22%7D%201%0Ab/rows", json!({ "k": "'); --\r\nX: y" }));
    assert_eq!(sidecar.get(inserted.header("location").unwrap()).expect(200), inserted.expect(201));
    assert!(sidecar.get("/metrics").text.contains(r#"nearcopy_table_rows{table="a\"} 1\nb"} 1"#));
}
