//! SIGHUP, and the request log that it can switch on.

use std::io::Read;

use rustix::process::Signal;
use serde_json::{Value, json};

use super::{MUSIC, music};
use crate::harness::{Kind, Master, Sidecar, certificate, until};

impl Sidecar {
    /// Has it read its file again, once `from` in that has become `to`. Returns what it logged.
    fn reload(&self, from: &str, to: &str) -> String {
        let file = self.directory.join("nearcopy.toml");
        std::fs::write(&file, std::fs::read_to_string(&file).unwrap().replace(from, to)).unwrap();

        let before = self.log().len();
        rustix::process::kill_process(self.pid(), Signal::HUP).unwrap();
        until("it has reloaded", || self.log()[before..].contains("reloaded"));
        self.log()[before..].to_owned()
    }

    fn status_for(&self, token: &str) -> u16 {
        let bearer = format!("Bearer {token}");
        self.send("GET", "/v1/tables/album/rows/1", &[("authorization", &bearer)], "").status
    }
}

#[test]
fn tokens_are_reloaded_and_streams_end_with_theirs() {
    let reader = "[[tokens]]\ntoken = 'reader'\nscope = 'read'\ntables = ['main.album']";
    let (_master, mut sidecar) = music(&format!("token = 'first'\n{reader}"));
    let subscribe = |token: &str| {
        let bearer = format!("Bearer {token}");
        let response = sidecar.open("GET", "/v1/changes", &[("authorization", &bearer)], b"");
        response.unwrap().into_body().into_reader()
    };
    let [mut revoked, mut kept] = ["first", "reader"].map(subscribe);

    let logged = sidecar.reload("token = 'first'", "token = 'second'\nmax_operations = 5");
    assert!(logged.contains("`max_operations` has changed"), "{logged}");
    assert_eq!(["first", "second", "reader"].map(|it| sidecar.status_for(it)), [401, 200, 200]);
    revoked.read_to_end(&mut Vec::new()).unwrap();

    sidecar.token = Some("second".into());
    sidecar.post("/v1/tables/album/rows", json!({ "id": 9 })).expect(201);
    let mut start = [0; 64];
    kept.read_exact(&mut start).unwrap();
    assert!(String::from_utf8_lossy(&start).contains("id: "));

    // Each of these is refused whole.
    let all = format!("token = 'second'\nmax_operations = 5\n{reader}");
    for broken in ["token = 'third'\nlog = 'loud'", "token = 'third", "# no tokens"] {
        assert!(sidecar.reload(&all, broken).contains("nothing is reloaded"));
        assert_eq!(["second", "third"].map(|token| sidecar.status_for(token)), [200, 401]);
        sidecar.reload(broken, &all);
    }
}

#[test]
fn a_new_certificate_is_shown_and_a_broken_one_is_not() {
    let master = Master::new(Kind::Sqlite, MUSIC);
    certificate(master.directory.path());
    std::fs::rename(master.path("ca.pem"), master.path("old.pem")).unwrap();
    let sidecar =
        Sidecar::at(&master, &master.url, "tls_cert = '../cert.pem'\ntls_key = '../key.pem'");
    let url = sidecar.url.replace("127.0.0.1", "localhost");
    let trusted = || {
        ["../old.pem", "../ca.pem"]
            .map(|ca| sidecar.cli(&["status", "--url", &url, "--ca", ca]).0 == 0)
    };

    certificate(master.directory.path());
    assert_eq!(trusted(), [true, false]);
    sidecar.reload("tls", "tls");
    assert_eq!(trusted(), [false, true]);

    assert!(sidecar.reload("key.pem", "ca.key").contains("nothing is reloaded"));
    assert_eq!(trusted(), [false, true]);
}

#[test]
fn the_log_level_is_reloaded() {
    let (_master, sidecar) = music("log = 'info'");
    sidecar.reload("'info'", "'debug'");
    until("a debug line is written", || {
        let mut stream = sidecar.connect();
        std::io::Write::write_all(&mut stream, b"nonsense\r\n\r\n").unwrap();
        sidecar.log().contains("a connection ended early")
    });
}

#[test]
fn the_request_log_is_optional_and_has_no_values() {
    let (_master, sidecar) = music("log_format = 'json'\nrequest_log = false");
    sidecar.row("artist", 1);
    sidecar.reload("request_log = false", "request_log = true");

    sidecar.get("/v1/tables/tag/rows/1/SECRET").expect(404);
    sidecar.get("/v1/tables/SECRET/rows?filter=name=?&param=SECRET").expect(404);
    sidecar
        .send("POST", "/v1/tables/album/rows", &[], r#"{"id": 9, "title": "SECRET"}"#)
        .expect(201);
    sidecar.send("GET", "/SECRET", &[("authorization", "Bearer SECRET")], "").expect(404);

    let requests = || {
        let log = sidecar.log();
        let lines = log.lines().map(|line| serde_json::from_str::<Value>(line).unwrap());
        let brief =
            |line: Value| json!([line["method"], line["route"], line["table"], line["status"]]);
        Vec::from_iter(lines.filter(|line| line["message"] == "request").map(brief))
    };
    until("they are logged", || requests().len() >= 4);
    assert_eq!(
        requests(),
        [
            json!(["GET", "/v1/tables/{table}/rows/{key}", "tag", 404]),
            json!(["GET", "/v1/tables/{table}/rows", null, 404]),
            json!(["POST", "/v1/tables/{table}/rows", "album", 201]),
            json!([null, null, null, 404]),
        ]
    );
    assert!(!sidecar.log().contains("SECRET"));
}
