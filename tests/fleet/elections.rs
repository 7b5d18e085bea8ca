//! A relay that dies, stalls or stops is replaced, and the master does not pay for that.

use rustix::process::Signal;
use serde_json::json;

use super::log::{Log, SMALL_MESSAGES, await_middle};
use super::rig::{ITEMS, LOADED, Member, Rig, SCANNED, await_relay, noise};
use crate::harness::{Fault, Kind, Master, Nats, Proxy, Sidecar, output, until};

on_masters!([postgres, postgres18, mariadb, mysql57, mysql84]: the_next_relay_goes_on_where_the_log_ends);
on_masters!([postgres, mariadb]: a_transaction_that_is_cut_off_counts_once_and_whole);
on_masters!([postgres, mariadb]: a_write_that_a_restore_has_undone_goes_from_its_member);
on_masters!([postgres]: a_relay_that_has_lost_the_master_gives_way);

async fn the_next_relay_goes_on_where_the_log_ends(kind: Kind) {
    let rig = Rig::new(kind, ITEMS);
    let mut members = [(); 2].map(|()| rig.join(""));
    let bystander = rig.join("relay = false");
    let change = || rig.master.sql("UPDATE item SET n = n + 1 WHERE id = 1");

    members[0].signal(Signal::STOP);
    change();
    // This one is ahead of the log until the next relay has passed it.
    until("it works alone", || bystander.fleet()["has_relay"] == false);
    bystander.patch("/v1/tables/item/rows/1", json!({ "n": 50 })).expect(200);
    until("the other takes over", || {
        assert_eq!(bystander.row("item", 1)["n"], 50);
        members[1].is_relay() && members[1].row("item", 1)["n"] == 50
    });

    members[0].signal(Signal::CONT);
    change();
    members.iter().chain([&bystander]).for_each(|member| rig.await_items(member));
    assert_eq!(await_relay(&[&members[0], &members[1]]), 1);
    members[0].await_following();

    let mut logs = String::new();
    for (relay, signal) in [(1, Signal::KILL), (0, Signal::TERM)] {
        members[relay].0.stop(signal);
        change();
        rig.await_items(&bystander);
        assert!(members[1 - relay].is_relay());
        logs += &members[relay].log();
        members[relay].0.start();
        members[relay].await_following();
        rig.await_items(&members[relay]);
    }

    logs.extend(members.iter().map(|member| member.log()));
    assert_eq!(logs.matches(SCANNED).count(), 1, "{logs}");
    assert!(!logs.contains("stopping before the fleet's log has all"), "{logs}");
    assert_eq!(bystander.log().matches(LOADED).count(), 1);
    assert!(!bystander.log().contains("now the relay"));
}

async fn a_transaction_that_is_cut_off_counts_once_and_whole(kind: Kind) {
    let schema = "CREATE TABLE bulk (id integer PRIMARY KEY, n integer, body text)";
    let rig = Rig { master: Master::private(kind, schema), nats: Nats::new(SMALL_MESSAGES) };
    rig.master.generate("bulk", "i, 0, ''", 3000);
    let mut members = [(); 2].map(|()| rig.join(""));
    let bystander = rig.join("relay = false");
    let log = Log::at(&rig.nats.url()).await;

    let mut round = 0;
    for is_killed in [true, false] {
        // The signal may come too late, and then there is another round.
        let mut was_cut_off = false;
        while !was_cut_off {
            round += 1;
            let relay = await_relay(&[&members[0], &members[1]]);
            let messages = log.watch().await;
            rig.master.sql(&format!("UPDATE bulk SET n = n + 1, body = {}", noise("id, n")));
            await_middle(messages).await;
            members[relay].signal(Signal::STOP);
            was_cut_off = log.ends_within_transaction().await;
            if is_killed {
                members[relay].kill();
            }

            let has_all = |member: &Member| {
                let query = json!({ "filter": "n = ?", "params": [round] });
                let count = member.post("/v1/tables/bulk/count", query).json["count"].clone();
                assert!(count == 0 || count == 3000, "{count}");
                count == 3000
            };
            until("it arrives", || has_all(&bystander) && has_all(&members[1 - relay]));

            if is_killed {
                members[relay].0.start()
            } else {
                members[relay].signal(Signal::CONT)
            }
            until("its first relay has it", || has_all(&members[relay]));
            members.iter().for_each(Member::await_following);
        }
    }
    bystander.await_equal(&rig.master, "bulk", "id, n, body");
    rig.join("").await_equal(&rig.master, "bulk", "id, n, body");
}

async fn a_relay_that_has_lost_the_master_gives_way(kind: Kind) {
    let rig = Rig::new(kind, ITEMS);
    let proxy = Proxy::new(rig.master.server().port);
    let first = Member(Sidecar::at(&rig.master, &rig.master.url_at(proxy.port), &rig.config("")));
    first.await_following();
    let second = rig.join("");

    proxy.set(Fault::Stall);
    rig.master.sql("UPDATE item SET n = 11 WHERE id = 1");
    rig.await_items(&second);
    assert!(second.is_relay());
    // It still has the broker, so its reads go on being current.
    rig.await_items(&first);
}

async fn a_write_that_a_restore_has_undone_goes_from_its_member(kind: Kind) {
    let rig = Rig::new(kind, ITEMS);
    let server = rig.master.server();
    let while_stopped = |script: &str| {
        server.stop(if kind.is_postgres() { Signal::INT } else { Signal::TERM });
        output(
            std::process::Command::new("sh").args(["-ec", script]).current_dir(&server.directory),
        );
        server.start();
    };
    let mut relay = rig.join("audit = false");
    let member = rig.join("audit = false\nrelay = false\nfeed_wait = '1 min'");
    assert_eq!(relay.0.stop(Signal::TERM), Some(0));

    // Its write is visible whether it has noticed yet that the relay is gone or not.
    let written = member.patch("/v1/tables/item/rows/2", json!({ "n": 21 }));
    assert_eq!(
        (written.header("nearcopy-visible"), member.row("item", 2)["n"].clone()),
        (None, json!(21))
    );

    // The log has nothing of this write, so it fits the master that lacks it.
    while_stopped("cp -a data snapshot");
    // Each connection from before the restart may fail one write, or make it late.
    until("it writes alone", || {
        let written = member.patch("/v1/tables/item/rows/1", json!({ "n": 99 }));
        written.status == 200 && written.header("nearcopy-visible").is_none()
    });
    assert_eq!(member.row("item", 1)["n"], 99);
    while_stopped("rm -r data; mv snapshot data");

    relay.0.start();
    member.await_following();
    assert_eq!(member.row("item", 1)["n"], 10);
}
