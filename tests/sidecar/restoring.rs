//! What the runbook says of a backup of followed tables.

use rustix::process::Signal;
use serde_json::json;

use crate::harness::{Kind, Master, Sidecar, until};

on_masters!([postgres, mariadb]: a_restored_backup_catches_up);

const COPIED: &str = "copied table=";

fn await_followed(sidecar: &Sidecar) {
    until("the table is followed", || sidecar.table_status("item")["followed"] == true);
}

async fn a_restored_backup_catches_up(kind: Kind) {
    let schema = "CREATE TABLE item (id integer PRIMARY KEY, n integer);
                  INSERT INTO item VALUES (1, 1), (2, 2)";
    let master = Master::new(kind, schema);
    let config = "follow = true\nresync_every = 'never'\naudit = false";
    let mut sidecar = Sidecar::ready(&master, config);
    await_followed(&sidecar);
    for backup in ["saved", "../seed"] {
        assert_eq!(sidecar.cli(&["backup", backup]).0, 0);
    }

    master.sql("UPDATE item SET n = 10 WHERE id = 1; DELETE FROM item WHERE id = 2");
    until("the feed has gone on", || sidecar.count("item") == 1);
    if kind.is_postgres() {
        let end = master.sql("SELECT pg_current_wal_lsn()");
        let passed = format!(
            "SELECT bool_and(confirmed_flush_lsn >= '{end}') FROM pg_replication_slots WHERE database = current_database()"
        );
        until("the slot has let go of that", || master.sql(&passed) == "t");
    }
    assert_eq!(sidecar.stop(Signal::TERM), Some(0));
    master.sql("INSERT INTO item VALUES (3, 3)");

    // In place of the data directory, and as the first copy of another sidecar.
    let data = sidecar.directory.join("nearcopy-data");
    std::fs::remove_dir_all(&data).unwrap();
    std::fs::rename(sidecar.directory.join("saved"), data).unwrap();
    sidecar.start();
    let other = Sidecar::at(&master, &master.url, &format!("{config}\ndata = '../seed'"));

    for restored in [&sidecar, &other] {
        let rows = || restored.get("/v1/tables/item/rows").expect(200)["rows"].clone();
        until("it has caught up", || rows() == json!([{ "id": 1, "n": 10 }, { "id": 3, "n": 3 }]));
        await_followed(restored);

        // A binlog can be read from any place that it still has. A slot only goes forward.
        if kind.is_postgres() {
            until("the table is copied again", || restored.log().contains(COPIED));
        } else {
            assert!(!restored.log().contains(COPIED), "{}", restored.log());
        }
    }
    if kind.is_postgres() {
        let slots = "SELECT count(*) FROM pg_replication_slots WHERE database = current_database()";
        assert_eq!(master.sql(slots), "2", "the first has kept its slot");
    }
}
