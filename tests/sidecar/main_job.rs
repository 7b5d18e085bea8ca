//! One sidecar through its whole life: fill, read, write, conflict, outage, restart and resync.

use rustix::process::Signal;
use serde_json::json;

use super::{MUSIC, QUIET};
use crate::harness::{Fault, Kind, Master, Proxy, Sidecar, until};

on_masters!([postgres, mariadb]: the_copy_outlives_its_master, a_master_that_hangs_is_noticed);

fn await_master(sidecar: &Sidecar, state: &str) {
    until(state, || sidecar.status()["master"]["state"] == state);
}

async fn the_copy_outlives_its_master(kind: Kind) {
    let master = Master::private(kind, MUSIC);
    let (server, stop) = (master.server(), master.pick(Signal::INT, Signal::INT, Signal::TERM));

    // A first start waits for the master.
    server.stop(stop);
    let mut sidecar = Sidecar::at(&master, &master.url, QUIET);
    until("it has tried", || sidecar.status()["master"]["error"].is_string());
    assert_eq!((sidecar.get("/healthz").status, sidecar.get("/readyz").status), (200, 503));
    sidecar.get("/v1/tables/artist/rows/1").refused(503, "not_ready");
    server.start();
    sidecar.await_ready();

    // Writes come back as the master stored them.
    let inserted = sidecar.post("/v1/tables/artist/rows", json!({ "name": "Cy" }));
    assert_eq!(inserted.expect(201), &json!({ "id": 3, "name": "Cy", "plays": 0, "version": 1 }));
    let operations = json!([
        { "op": "insert", "table": "album", "row": { "id": 4, "artist_id": 3 } },
        { "op": "update", "table": "artist", "key": [3], "row": { "plays": 7, "version": 1 } },
    ]);
    sidecar.post("/v1/transactions", json!({ "operations": operations })).expect(200);
    assert_eq!(master.sql("SELECT plays, version FROM artist WHERE id = 3"), "7|2");
    assert_eq!(
        sidecar.get("/v1/tables/album/rows?filter=artist.plays=?&param=7").expect(200)["rows"][0]["id"],
        4
    );

    // Each kind of conflict repairs the copy.
    master.sql("UPDATE artist SET plays = 9, version = 2 WHERE id = 1; DELETE FROM album WHERE id = 2; INSERT INTO album VALUES (5, 1, 'Five')");
    assert_eq!(sidecar.row("artist", 1)["plays"], 0, "reads are local");
    let conflict = sidecar.patch("/v1/tables/artist/rows/1", json!({ "plays": 1, "version": 1 }));
    conflict.refused(409, "version_conflict");
    assert_eq!(
        (&conflict.json["current"], &conflict.json["current"]["plays"]),
        (&sidecar.row("artist", 1), &json!(9))
    );
    sidecar.patch("/v1/tables/album/rows/2", json!({ "title": "x" })).refused(404, "not_found");
    sidecar.post("/v1/tables/album/rows", json!({ "id": 5 })).refused(409, "duplicate_key");
    assert_eq!(sidecar.drift(), Some(0));

    // Reads go on in an outage, and across a restart in it.
    master.sql("UPDATE album SET title = 'Missed' WHERE id = 1");
    server.stop(stop);
    await_master(&sidecar, "down");
    assert_eq!(sidecar.log().matches("the master is down").count(), 2, "once for each outage");
    assert_eq!(sidecar.stop(Signal::TERM), Some(0));
    sidecar.start();
    sidecar.await_ready();
    assert_eq!(sidecar.row("album", 1)["title"], "One");
    sidecar
        .post("/v1/tables/artist/rows", json!({ "name": "Di" }))
        .refused(503, "master_unavailable");
    sidecar.get("/v1/tables/album/rows/1?max_stale=0").refused(503, "master_unavailable");

    // Its return is followed by a catch-up.
    server.start();
    until("the copy has caught up", || sidecar.row("album", 1)["title"] == "Missed");
    until("the catch-up is over", || !sidecar.get("/v1/resyncs").text.contains("running"));
    sidecar.post("/v1/tables/artist/rows", json!({ "name": "Di" })).expect(201);

    master.sql("UPDATE album SET title = 'Drifted' WHERE id = 3");
    assert_eq!(
        [["verify"], ["resync"], ["verify"]].map(|command| sidecar.cli(&command).0),
        [1, 0, 0]
    );
    assert_eq!(sidecar.row("album", 3)["title"], "Drifted");
}

async fn a_master_that_hangs_is_noticed(kind: Kind) {
    let master = Master::new(kind, MUSIC);
    let proxy = Proxy::new(master.server().port);
    let sidecar = Sidecar::at(&master, &master.url_at(proxy.port), QUIET);
    sidecar.await_ready();
    proxy.set(Fault::Stall);
    std::thread::scope(|scope| {
        let write = scope.spawn(|| sidecar.post("/v1/tables/album/rows", json!({ "id": 9 })));
        assert_eq!(sidecar.row("album", 1)["title"], "One");
        write.join().unwrap().refused(503, "master_unavailable");
    });
    await_master(&sidecar, "down");
    master.sql("DELETE FROM album WHERE id = 1");
    proxy.set(Fault::None);
    until("the copy has caught up", || sidecar.count("album") == 2);
}
