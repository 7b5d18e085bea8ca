//! Each kind of change reaches every member.

use rustix::process::Signal;
use serde_json::json;

use super::rig::{ITEMS, Rig, SCANNED, noise};
use crate::harness::{Kind, until};

on_masters!([postgres, mariadb, mysql84]: schema_changes_and_new_tables_arrive, what_the_log_leaves_out_arrives);
on_masters!([postgres, mariadb]: a_huge_transaction_arrives_whole, a_table_that_cannot_be_followed_arrives_by_resyncs);

async fn schema_changes_and_new_tables_arrive(kind: Kind) {
    let rig = Rig::new(kind, ITEMS);
    let master = &rig.master;
    let (_relay, member) = (rig.join(""), rig.join(""));

    master.sql("ALTER TABLE item ADD label varchar(10) DEFAULT 'plain'; UPDATE item SET label = 'x' WHERE id = 1");
    // It is written before any copy has it.
    member.patch("/v1/tables/item/rows/2", json!({ "label": "y" })).expect(200);
    member.await_equal(master, "item", "id, n, label");

    master.sql("CREATE TABLE fresh (id integer PRIMARY KEY); INSERT INTO fresh VALUES (7); ALTER TABLE item DROP n");
    member.await_equal(master, "fresh", "id");
    until("the column is gone", || member.row("item", 3) == json!({ "id": 3, "label": "plain" }));

    master.sql("CREATE INDEX by_label ON item (label); TRUNCATE TABLE fresh");
    until("it has the index", || {
        member.get("/v1/tables/item").json["indexes"].to_string().contains("label")
    });
    until("it is empty", || member.count("fresh") == 0);

    master.sql("DROP TABLE fresh; INSERT INTO item VALUES (9, 'z')");
    until("the table is gone", || member.get("/v1/tables/fresh/rows").status == 404);
    member.await_equal(master, "item", "id, label");
    member.await_following();
    assert!(!member.log().contains(SCANNED));
}

async fn what_the_log_leaves_out_arrives(kind: Kind) {
    let rig = Rig::new(
        kind,
        "CREATE TABLE doc (id integer PRIMARY KEY, n integer, body text, twice integer GENERATED ALWAYS AS (n * 2) STORED);
         CREATE TABLE note (id integer PRIMARY KEY, doc integer, FOREIGN KEY (doc) REFERENCES doc (id) ON DELETE CASCADE)",
    );
    let master = &rig.master;
    master.store_out_of_line("doc", "body");
    master.generate("doc (id, n, body)", &format!("i, i, repeat({}, 8)", noise("i")), 4);
    master.sql("INSERT INTO note VALUES (1, 1), (2, 1), (3, 2)");
    let (_relay, member) = (rig.join(""), rig.join(""));
    let few = rig.join("[tables.doc]\nfilter = 'n > ?'\nparams = [100]");

    master.sql("UPDATE doc SET n = 200 WHERE id = 3; UPDATE doc SET id = 5 WHERE id = 4; DELETE FROM doc WHERE id = 1");
    member.await_equal(master, "doc", "id, n, twice, body");
    member.await_equal(master, "note", "id, doc");
    // It never had the value that the update left alone.
    let entered = master.sql("SELECT id, twice, body FROM doc WHERE id = 3");
    until("the row enters the filter", || few.rows("doc", "id, twice, body") == entered);

    let deleted = member.send("DELETE", "/v1/tables/doc/rows/2", &[], "");
    assert!(deleted.status < 300, "{}", deleted.text);
    if deleted.header("nearcopy-visible") != Some("false") {
        assert_eq!(member.count("note"), 0);
    }
    member.await_equal(master, "note", "id, doc");
}

async fn a_huge_transaction_arrives_whole(kind: Kind) {
    let rig = Rig::new(kind, "");
    let master = &rig.master;
    let text = master.pick("", "text", "longtext");
    master.sql(&format!("CREATE TABLE bulk (id integer PRIMARY KEY, n integer, body {text})"));
    master.store_out_of_line("bulk", "body");
    let (_relay, member) = (rig.join(""), rig.join(""));

    // It is more than the relay or a member holds in memory.
    master.generate("bulk", &format!("i, 0, {}", noise("i")), 12_000);
    until("it arrives", || {
        let count = member.count("bulk");
        assert!(count == 0 || count == 12_000, "{count}");
        count == 12_000
    });

    // One row is more than a message, and the second update does not repeat its value.
    let join = master.pick("", "string_agg(body, '')", "group_concat(body SEPARATOR '')");
    let limit = master.pick("", "", "SET group_concat_max_len = 10000000;");
    master.sql(&format!("{limit} INSERT INTO bulk SELECT 0, 0, {join} FROM bulk WHERE id <= 3000; UPDATE bulk SET n = 1"));
    let changed = || {
        member.post("/v1/tables/bulk/count", json!({ "filter": "n = ?", "params": [1] })).json["count"].clone()
    };
    until("the update arrives", || {
        let count = changed();
        assert!(count == 0 || count == 12_001, "{count}");
        count == 12_001
    });
    let body = master.sql("SELECT body FROM bulk WHERE id = 0");
    assert!(body.len() > 3_000_000 && member.row("bulk", 0)["body"] == body);
    assert!(rig.join("").row("bulk", 0)["body"] == body);
}

async fn a_table_that_cannot_be_followed_arrives_by_resyncs(kind: Kind) {
    let rig =
        Rig::new(kind, &format!("{ITEMS} CREATE VIEW doubled AS SELECT id, n * 2 AS n FROM item"));
    let master = &rig.master;
    let relay = rig.join("resync_every = 'never'\n[tables.doubled]\nkey = ['id']");
    let member = rig.join("resync_every = 'never'");
    let status = member.table_status("doubled");
    assert!(
        status["followed"] == false && status["reason"].as_str().unwrap().contains("resyncs"),
        "{status}"
    );

    let changed = Some(std::time::SystemTime::now());
    master.sql("UPDATE item SET n = 11 WHERE id = 1; DELETE FROM item WHERE id = 2");
    member.await_current();
    assert!(member.as_of("doubled") < changed && member.row("doubled", 1)["n"] == 20);

    assert_eq!(relay.cli(&["resync", "doubled"]).0, 0);
    member.await_equal(master, "doubled", "id, n");
    until("its age moves", || member.as_of("doubled") > changed);

    // One that takes the table up later has the relay's word on it too.
    let mut late = rig.join("exclude = ['doubled']");
    assert_eq!(late.status()["tables"].as_array().unwrap().len(), 1);
    assert_eq!(late.0.stop(Signal::TERM), Some(0));
    let file = late.directory.join("nearcopy.toml");
    std::fs::write(&file, std::fs::read_to_string(&file).unwrap().replace("exclude", "# exclude"))
        .unwrap();
    let restarted = Some(std::time::SystemTime::now());
    late.0.start();
    late.await_equal(master, "doubled", "id, n");
    late.await_current();
    assert!(late.as_of("doubled") < restarted);

    // What one member reads past its copy, the relay reads for all.
    master.sql("UPDATE item SET n = 31 WHERE id = 3");
    assert_eq!(member.get("/v1/tables/doubled/rows/3?max_stale=0").json["n"], 62);
    assert_eq!([&member, &relay].map(|it| it.row("doubled", 3)["n"].clone()), [62, 62]);
}
