//! What holds on one sidecar holds on each member.

use nearcopy::backend::{Batch, Change, ReplicaCapability};
use nearcopy::capability::ShutdownCapability;
use nearcopy::{Local, LocalOptions, Reader, RepositoryExt, Row};
use rustix::process::Signal;
use serde_json::json;

use super::rig::{ITEMS, Member, Rig};
use crate::harness::{Front, Kind, until};

on_masters!([postgres, mariadb]: a_write_is_read_here_and_by_its_position_elsewhere);
on_masters!([postgres]:
    the_front_works_on_each,
    a_member_is_audited_and_resynced_against_the_relay,
    an_unlogged_table_shows_each_write_and_never_goes_back,
);

async fn a_write_is_read_here_and_by_its_position_elsewhere(kind: Kind) {
    let rig = Rig::new(kind, ITEMS);
    let members = [(); 3].map(|()| rig.join("feed_wait = '1 min'"));

    let at = |position: &str| format!("/v1/tables/item/rows/1?min_position={position}");
    for n in 0..30 {
        let (writer, reader) = (&members[n % 3], &members[(n + 1 + n / 3 % 2) % 3]);
        let written = writer.patch("/v1/tables/item/rows/1", json!({ "n": n }));
        assert_eq!((written.status, written.header("nearcopy-visible")), (200, None));
        assert_eq!(writer.row("item", 1)["n"], n);

        let position = written.header("nearcopy-position").unwrap();
        assert_eq!(reader.get(&at(position)).json["n"], n);
    }

    // Only the copies can answer this one.
    let written = members[1].patch("/v1/tables/item/rows/1", json!({ "n": 99 }));
    rig.master.server().stop(Signal::KILL);
    let position = written.header("nearcopy-position").unwrap();
    assert!(members.iter().all(|member| member.get(&at(position)).json["n"] == 99));
    rig.master.server().start();
    members.iter().for_each(Member::await_following);
    until("they can write", || members.iter().all(|member| member.metric("master_up") == 1.0));

    let stale = members[1].get("/v1/tables/item/rows/2");
    members[2].patch("/v1/tables/item/rows/2", json!({ "n": 21 })).expect(200);
    let condition = [("if-match", stale.header("etag").unwrap())];
    members[1].send("PATCH", "/v1/tables/item/rows/2", &condition, r#"{"n": 0}"#).expect(412);
    assert_eq!(members[1].row("item", 2)["n"], 21);

    // With no relay to wait for, a member goes to the master by itself.
    members[0].signal(Signal::STOP);
    members[2].signal(Signal::STOP);
    rig.master.sql("UPDATE item SET n = 31 WHERE id = 3");
    assert_eq!(members[1].get("/v1/tables/item/rows/3?max_stale=0").json["n"], 31);
    assert_eq!(members[1].row("item", 3)["n"], 31);
}

async fn the_front_works_on_each(kind: Kind) {
    let rig = Rig::new(kind, ITEMS);
    let fronts = [(); 2].map(|()| Front::ready(&rig.master, &rig.config("")));
    let mut wires = [0, 1].map(|at| fronts[at].connect());
    let query = "SELECT n FROM item WHERE id = 1";

    for (n, at) in [(11, 0), (12, 1), (13, 1)] {
        fronts[at].await_local(&mut wires[at], query);
        wires[at].sql(&format!("UPDATE item SET n = {n} WHERE id = 1"));
        assert_eq!(wires[at].sql(query), n.to_string());
        until("the other has it", || {
            fronts[1 - at].await_local(&mut wires[1 - at], query) == n.to_string()
        });
    }

    wires[1].sql("ALTER TABLE item ALTER n TYPE integer USING n + 100");
    assert_eq!(wires[1].sql(query), "113");
    assert_eq!(fronts[1].await_local(&mut wires[1], query), "113");

    rig.master.server().stop(Signal::INT);
    until("the member answers alone", || wires[1].try_sql(query).is_ok_and(|rows| rows == "113"));
}

/// Changes a row of a member's copy behind its back.
async fn damage(member: &mut Member, id: i64) {
    assert_eq!(member.0.stop(Signal::TERM), Some(0));
    let local =
        Local::open(LocalOptions::new(member.directory.join("nearcopy-data"))).await.unwrap();
    let mut batch = Batch::default();
    batch.changes.push(Change::Put(
        Row::new(local.table("item").unwrap(), vec![id.into(), 0.into()]).unwrap(),
    ));
    local.require::<dyn ReplicaCapability>().unwrap().apply(batch).await.unwrap();
    local.require::<dyn ShutdownCapability>().unwrap().shutdown().await.unwrap();
    drop(local);
    member.0.start();
}

async fn a_member_is_audited_and_resynced_against_the_relay(kind: Kind) {
    let rig = Rig::new(kind, ITEMS);
    let relay = rig.join("");
    let (mut audited, mut unaudited) =
        (rig.join(""), rig.join("audit = false\nresync_every = 'never'"));
    until("it is audited", || audited.status()["audit"]["checked"].as_u64() > Some(3));
    assert_eq!(audited.status()["audit"]["wrong"], 0);

    // None of it needs the master.
    rig.master.server().stop(Signal::INT);
    damage(&mut audited, 2).await;
    until("the audit has it repaired", || audited.table_status("item")["drift"] == 1);
    assert_eq!(
        (audited.row("item", 2)["n"].clone(), audited.status()["audit"]["wrong"].clone()),
        (json!(20), json!(1))
    );

    damage(&mut unaudited, 2).await;
    damage(&mut unaudited, 9).await;
    until("it has a relay", || unaudited.fleet()["has_relay"] == true);
    assert_eq!((unaudited.drift(), unaudited.cli(&["verify"]).0), (Some(2), 1));
    assert_eq!(unaudited.cli(&["resync"]).0, 0);
    assert_eq!(unaudited.rows("item", "id, n"), relay.rows("item", "id, n"));
    assert_eq!(unaudited.drift(), Some(0));
}

async fn an_unlogged_table_shows_each_write_and_never_goes_back(kind: Kind) {
    let rig = Rig::new(kind, &ITEMS.replace("CREATE", "CREATE UNLOGGED"));
    let config = "resync_every = 'never'\nfeed_wait = '1 min'";
    let members = [(); 3].map(|()| rig.join(config));
    for n in 0..9 {
        members[n % 3].patch("/v1/tables/item/rows/1", json!({ "n": n })).expect(200);
        assert_eq!(members[n % 3].row("item", 1)["n"], n);
    }
    members.iter().for_each(|member| rig.await_items(member));

    // The relay hears of none of these, and the second is undone before it could.
    rig.nats.stop(Signal::INT);
    until("it works alone", || members[1].fleet()["has_relay"] == false);
    members[1].patch("/v1/tables/item/rows/1", json!({ "n": 100 })).expect(200);
    members[1].patch("/v1/tables/item/rows/2", json!({ "n": 200 })).expect(200);
    rig.master.sql("UPDATE item SET n = 20 WHERE id = 2");
    rig.nats.start();

    until("all have the master's rows", || {
        assert_eq!(members[1].row("item", 1)["n"], 100);
        members.iter().all(|member| member.rows("item", "id, n") == "1|100\n2|20\n3|30")
    });
}
