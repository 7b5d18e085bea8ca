use std::io::{Read, Write};
use std::net::TcpStream;

use serde_json::json;

use super::{MUSIC, QUIET, music};
use crate::harness::{Kind, Master, Sidecar, until};

#[test]
fn what_is_too_large_is_refused() {
    let (_master, sidecar) = music("max_body = '100 KB'\nmax_operations = 2");
    let delete = json!({ "op": "delete", "table": "album", "key": [1] });
    for (path, body, detail) in [
        ("/v1/tables/album/rows", json!({ "id": 9, "title": "x".repeat(100_000) }), "max_body"),
        ("/v1/transactions", json!({ "operations": [delete, delete, delete] }), "at most 2"),
        ("/v1/tables/tag/rows", json!({ "album": 1, "word": "x".repeat(20_000) }), "16 KiB"),
        ("/v1/tables/album/count", json!({ "filter": "id = ? | ".repeat(2000) }), "filter"),
        ("/v1/tables/album/count", json!({ "filter": "(".repeat(1000) }), "32"),
        (
            "/v1/tables/album/count",
            json!({ "filter": "id in ?", "params": [vec![1; 10_001]] }),
            "10000",
        ),
    ] {
        let reply = sidecar.post(path, body);
        assert!(
            [400, 413].contains(&reply.status) && reply.text.contains(detail),
            "{detail}: {}",
            reply.text
        );
    }
    sidecar
        .get(&format!("/v1/tables/tag/rows/1/{}", "%00".repeat(20_000)))
        .refused(404, "not_found");
    assert_eq!((sidecar.count("album"), sidecar.count("tag")), (json!(3), json!(1)));
}

#[test]
fn heavy_queries_end_and_hold_up_no_read_by_key() {
    let master = Master::new(Kind::Sqlite, MUSIC);
    master.generate("album", "i + 3, 1, 'x'", 20_000);
    let sidecar = Sidecar::ready(&master, &format!("{QUIET}query_timeout = '1s'"));
    let cubic = json!({ "filter": "artist.albums(!artist.albums(!artist.albums(title = ? | title = ?)))", "params": ["y", "z"] });
    std::thread::scope(|scope| {
        let queries =
            [(); 6].map(|()| scope.spawn(|| sidecar.post("/v1/tables/album/count", cubic.clone())));
        assert_eq!(sidecar.row("album", 1)["title"], "One");
        for reply in queries.map(|query| query.join().unwrap()) {
            assert!(
                reply.text.contains("past its limit") || reply.json["code"] == "busy",
                "{}",
                reply.text
            );
        }
    });
}

#[test]
fn slow_clients_hold_up_nobody_until_the_connections_run_out() {
    let (_master, sidecar) = music("max_connections = 8");
    let connect = |request: &str| {
        let mut stream = TcpStream::connect(sidecar.url.trim_start_matches("http://")).unwrap();
        stream.write_all(request.as_bytes()).unwrap();
        stream
    };
    let unfinished = "POST /v1/reads HTTP/1.1\r\nContent-Length: 9\r\n\r\n{";
    let mut slow: Vec<_> = (0..4).map(|_| connect(unfinished)).collect();
    assert_eq!(sidecar.row("album", 1)["title"], "One");
    let ask = |path: &str| {
        let mut reply = String::new();
        connect(&format!("GET {path} HTTP/1.0\r\n\r\n")).read_to_string(&mut reply).unwrap();
        reply
    };
    slow.extend((0..4).map(|_| connect(unfinished)));
    assert!(ask("/v1/status").contains("the limit of 8 connections"));

    slow.extend((0..100).map(|_| connect("")));
    for probe in ["/healthz", "/readyz"] {
        assert!(ask(probe).contains("200 OK"), "{probe}");
    }
    drop(slow);
    until("there is room again", || ask("/v1/status").contains("200 OK"));
}
