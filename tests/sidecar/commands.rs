use std::process::{Command, Stdio};

use rustix::process::{Pid, Signal};
use serde_json::Value;

use super::{MUSIC, demo, music};
use crate::harness::{Kind, Master, Sidecar, nearcopy, until};

#[test]
fn the_tour_works_when_pasted() {
    let directory = tempfile::tempdir().unwrap();
    let log = demo(directory.path()).pasted();
    for step in [
        r#""stock":5,"version":2"#,
        "1 different",
        "version_conflict",
        r#""price_cents":999,"stock":5,"version":3"#,
        "repaired 1",
        "(3 rows",
    ] {
        assert!(log.contains(step), "no {step} in {log}");
    }
}

impl Sidecar {
    /// What the commands of the tour print.
    fn pasted(&self) -> String {
        let log = self.log();
        let tour = log.split("another terminal:").nth(1).unwrap().split("Ctrl-C").next().unwrap();
        let output = Command::new("sh")
            .args(["-c", tour])
            .env("no_proxy", "*")
            .current_dir(&self.directory)
            .output()
            .unwrap();
        String::from_utf8([output.stdout, output.stderr].concat()).unwrap()
    }
}

#[test]
fn commands_print_for_people_and_for_scripts() {
    let (master, sidecar) = music("");
    master.sql("UPDATE album SET title = 'Uno' WHERE id = 1");
    for (arguments, code, expected) in [
        (&["status"][..], 0, "album   ready     3"),
        (
            &["query", "album", "artist.name = ?", "Ada", "--order", "-id", "--limit", "1"],
            0,
            " 2          1  Two",
        ),
        (&["query", "album", "id = ?", "1", "--explain"], 0, "key match album"),
        (&["query", "albun"], 2, "did you mean"),
        (&["verify", "album", "--filter", "id > ?", "--param", "1"], 0, "no drift"),
        (&["verify", "--full"], 1, "different       title"),
        (&["resync", "--speed", "0"], 2, "speed"),
        (&["check"], 0, "3 tables can be copied"),
        (&["check", "--master", "sqlite:mistyped.db"], 1, "mistyped.db"),
        (&["status", "--url", "unix:nothing.sock"], 2, "start `nearcopy serve`"),
        (&["completions", "bash"], 0, "--resync-every"),
        (&["serve", "--help"], 0, "Examples:"),
    ] {
        let (exit, printed) = sidecar.cli(arguments);
        assert!(exit == code && printed.contains(expected), "{arguments:?} gave {exit}: {printed}");
    }
    assert!(!sidecar.directory.join("mistyped.db").exists());
    let json =
        |command| serde_json::from_str::<Value>(&sidecar.cli(&[command, "--json"]).1).unwrap();
    assert_eq!(
        (&json("resync")["updated"], &json("status")["master"]["state"]),
        (&1.into(), &"up".into())
    );
}

#[test]
fn an_interrupt_cancels_a_resync() {
    let (_master, sidecar) = music("");
    let mut command = nearcopy(&sidecar.directory);
    let mut resync = command
        .args(["resync", "--speed", "1e-9", "--url", &sidecar.url])
        .stdout(Stdio::null())
        .stderr(Stdio::null())
        .spawn()
        .unwrap();
    until("it runs", || sidecar.get("/v1/resyncs").text.contains("1e-9"));
    rustix::process::kill_process(Pid::from_child(&resync), Signal::INT).unwrap();
    assert_eq!(resync.wait().unwrap().code(), Some(2));
    assert!(sidecar.get("/v1/resyncs").text.contains("cancelled"));
}

#[test]
fn commands_give_up_on_a_sidecar_that_hangs() {
    let (_master, sidecar) = music("");
    rustix::process::kill_process(sidecar.pid(), Signal::STOP).unwrap();
    let cases: [(&[&str], &str); 5] = [
        (&["status"], "answers nothing"),
        (&["verify"], "answers nothing"),
        (&["backup", "saved"], "answers nothing"),
        (&["query", "album", "--timeout", "1s"], "within 1s"),
        (&["insert", "album", "{}", "--timeout", "1"], "may or may not have happened"),
    ];
    std::thread::scope(|scope| {
        for (arguments, cause) in cases {
            let sidecar = &sidecar;
            scope.spawn(move || {
                let (exit, printed) = sidecar.cli(arguments);
                assert!(exit == 2 && printed.contains(cause), "{arguments:?}: {printed}");
            });
        }
    });
}

#[test]
fn init_writes_a_file_that_flags_and_variables_override() {
    let master = Master::new(Kind::Sqlite, MUSIC);
    let directory = master.directory.path();
    let init = || {
        nearcopy(directory).args(["init", "--master", &master.url]).output().unwrap().status.code()
    };
    assert_eq!([init(), init()], [Some(0), Some(2)], "it replaces no file");
    assert!(std::fs::read_to_string(directory.join("nearcopy.toml")).unwrap().contains("album"));

    let mut serve = nearcopy(directory);
    serve
        .args(["serve", "--listen", "127.0.0.1:0", "--table", "tag"])
        .envs([("NEARCOPY_TABLE", "album"), ("NEARCOPY_LOG_FORMAT", "json")]);
    let sidecar = Sidecar::spawn(serve, directory.into());
    sidecar.await_ready();
    assert_eq!((sidecar.count("tag"), sidecar.get("/v1/tables/album").status), (1.into(), 404));
    assert!(
        sidecar
            .log()
            .lines()
            .all(|line| serde_json::from_str::<Value>(line).unwrap()["message"].is_string())
    );
}

#[test]
fn a_backup_serves_without_the_master() {
    let (master, sidecar) = music("");
    assert_eq!(
        [0, 1].map(|_| sidecar.cli(&["backup", "../saved"]).0),
        [0, 2],
        "it replaces no backup"
    );
    let restored = Sidecar::at(&master, "sqlite:gone.db", "data = '../saved'");
    restored.await_ready();
    assert_eq!(
        restored.get("/v1/tables/album/rows").json,
        sidecar.get("/v1/tables/album/rows").json
    );
}

#[test]
fn rows_are_written_and_summed() {
    let (master, sidecar) = music("");
    let run = |arguments: &[&str]| {
        let (code, printed) = sidecar.cli(arguments);
        assert_eq!(code, 0, "{printed}");
        printed
    };

    let insert = [
        "insert",
        "artist",
        r#"[{"name": "Cy", "plays": 9007199254740993}]"#,
        "--idempotency-key",
        "k",
    ];
    assert_eq!(run(&insert), run(&insert));
    assert!(run(&["upsert", "tag", "1", "a/b c", "--set", "{}"]).contains("a/b c"));
    assert_eq!(
        run(&["update", "artist", "name ilike ?", "c%", "--set", r#"{"plays": {"$add": 1}}"#]),
        "1 updated\n"
    );
    run(&[
        "transact",
        r#"[{"op": "upsert", "table": "artist", "row": {"id": 2}}, {"op": "insert", "table": "album", "row": {"artist_id": {"$ref": [0, "id"]}}}]"#,
    ]);
    assert_eq!(
        master.sql("SELECT name, plays, version FROM artist WHERE id > 1"),
        "Bo|0|2\nCy|9007199254740994|2"
    );

    let by_artist = run(&[
        "aggregate",
        "album",
        "--group",
        "artist.name",
        "--value",
        "count",
        "--value",
        "last=max(id)",
        "--order",
        "-last",
    ]);
    assert_eq!(
        by_artist,
        "artist.name  count  last\nBo               2     4\nAda              2     2\n(2 rows)\n"
    );
    let expanded = run(&[
        "query",
        "artist",
        "--select",
        "name",
        "--offset",
        "1",
        "--limit",
        "1",
        "--expand",
        r#"{"join": "albums", "select": ["id"], "limit": 1}"#,
    ]);
    assert!(expanded.contains(r#"Bo    [{"id":3}]"#), "{expanded}");

    assert_eq!(sidecar.cli(&["update", "artist", "--set", r#"{"plays": 0}"#]).0, 2);
    assert!(sidecar.cli(&["insert", "artist", "{"]).1.contains("not JSON"));
}
