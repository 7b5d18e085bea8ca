//! A broker that is down, full, rewound or wiped.

use std::process::Command;
use std::time::SystemTime;

use rustix::process::Signal;
use serde_json::json;

use super::log::{LOG, Log};
use super::rig::{ITEMS, LOADED, Member, Rig, SCANNED, await_relay, noise};
use crate::harness::{Kind, output, until};

on_masters!([postgres, mariadb]: while_it_is_down_reads_age_and_writes_go_through, one_that_is_rewound_or_wiped_takes_no_row_back);
on_masters!([postgres]:
    a_slot_that_holds_too_much_is_given_up,
    one_that_is_full_stops_the_ages,
    messages_that_are_missing_or_foreign_are_not_read_past,
    a_wiped_fleet_keeps_its_selection,
);

/// Waits until each member is current. Meanwhile none may show less than it did, or claim a time
/// after `changed` with less than `latest`.
fn await_healing(members: &[Member], changed: SystemTime, latest: i64) {
    let mut seen = vec![0; members.len()];
    until("all have the change", || {
        for (member, seen) in members.iter().zip(&mut seen) {
            let as_of = member.as_of("item");
            let n = member.row("item", 1)["n"].as_i64().unwrap();
            assert!(n >= *seen, "{n} after {seen}");
            assert!(n == latest || as_of < Some(changed), "{n} is said to be current");
            *seen = n;
        }
        seen.iter().all(|n| *n == latest)
    });
    members.iter().for_each(Member::await_following);
}

fn change(rig: &Rig, n: i64) -> SystemTime {
    rig.master.sql(&format!("UPDATE item SET n = {n} WHERE id = 1"));
    SystemTime::now()
}

async fn while_it_is_down_reads_age_and_writes_go_through(kind: Kind) {
    let rig = Rig::new(kind, ITEMS);
    let mut members = [(); 3].map(|()| rig.join(""));
    rig.nats.stop(Signal::INT);
    until("nobody relays", || members.iter().all(|member| member.fleet()["has_relay"] == false));

    let changed = change(&rig, 11);
    for (id, member) in [(2, &members[0]), (3, &members[1])] {
        let written = member.patch(&format!("/v1/tables/item/rows/{id}"), json!({ "n": 0 }));
        assert_eq!((written.status, member.row("item", id)["n"].clone()), (200, json!(0)));
        assert_eq!(member.status()["feed"]["state"], "down");
        assert_eq!(member.metric("fleet_broker_up"), 0.0);
    }
    members[2].kill();
    members[2].0.start();
    members[2].await_ready();
    members[2].post("/v1/tables/item/rows", json!({ "id": 4, "n": 40 })).expect(201);
    assert!(members.iter().all(|member| member.as_of("item") < Some(changed)));

    rig.nats.start();
    await_healing(&members, changed, 11);
    members.iter().for_each(|member| rig.await_items(member));
    let logs = String::from_iter(members.iter().map(|member| member.log()));
    assert_eq!([SCANNED, LOADED].map(|line| logs.matches(line).count()), [1, 1], "{logs}");
}

async fn one_that_is_rewound_or_wiped_takes_no_row_back(kind: Kind) {
    let rig = Rig::new(kind, ITEMS);
    let mut members = [(); 3].map(|()| rig.join(""));
    let (store, saved) = (rig.nats.store(), rig.nats.directory.join("saved"));
    rig.nats.stop(Signal::INT);
    output(Command::new("cp").arg("-a").args([&store, &saved]));
    // This one is where the broker will be put back to, so it can go on from there as the relay.
    members[2].kill();
    rig.nats.start();
    await_healing(&members[..2], change(&rig, 11), 11);

    for (n, is_wiped) in [(12, false), (13, true)] {
        rig.nats.stop(Signal::KILL);
        std::fs::remove_dir_all(&store).unwrap();
        if !is_wiped {
            std::fs::rename(&saved, &store).unwrap();
            members[2].0.start();
        }
        let changed = change(&rig, n);
        rig.nats.start();
        await_healing(&members, changed, n);
        await_relay(&[&members[0], &members[1], &members[2]]);
        rig.await_items(&rig.join("relay = false"));
    }
}

async fn a_slot_that_holds_too_much_is_given_up(kind: Kind) {
    let rig =
        Rig::new(kind, &format!("{ITEMS} CREATE TABLE bulk (id integer PRIMARY KEY, body text)"));
    let members = [(); 2].map(|()| rig.join("fleet_slot_limit = '4 MiB'"));
    rig.nats.stop(Signal::INT);
    until("it has stepped down", || !members[0].is_relay());

    rig.master.generate("bulk", &format!("i, {}", noise("i")), 1000);
    until("it says how much", || members[0].metric("fleet_retained_wal_bytes") > 1e6);
    let slots = || rig.master.sql("SELECT count(*) FROM pg_replication_slots");
    assert_eq!(slots(), "1");
    rig.master.generate("bulk", &format!("-i, {}", noise("i")), 4000);
    until("the slot is gone", || slots() == "0");

    let changed = change(&rig, 11);
    rig.nats.start();
    await_healing(&members, changed, 11);
    assert!(members.iter().all(|member| member.count("bulk") == 5000));
}

async fn one_that_is_full_stops_the_ages(kind: Kind) {
    let rig = Rig::new(kind, ITEMS);
    let members = [(); 2].map(|()| rig.join("fleet_log_size = '2 MiB'"));
    let log = Log::at(&rig.nats.url()).await;

    // A stream that refuses what does not fit stands for a disk that does.
    let usual = log.info().await.config;
    let discard = async_nats::jetstream::stream::DiscardPolicy::New;
    let max_messages = log.info().await.state.messages as i64 + 2;
    let full = async_nats::jetstream::stream::Config { discard, max_messages, ..usual.clone() };
    log.jetstream.update_stream(full).await.unwrap();
    until("it is said", || {
        members.iter().any(|it| it.fleet()["error"].to_string().contains("maximum messages"))
    });
    let changed = change(&rig, 11);
    until("it is tried again", || members[1].log().contains("maximum messages"));
    assert!(members[1].as_of("item") < Some(changed));
    log.jetstream.update_stream(usual).await.unwrap();
    await_healing(&members, changed, 11);

    // One with no room for the log says so, and the fleet starts once it has.
    rig.nats.stop(Signal::INT);
    std::fs::remove_dir_all(rig.nats.store()).unwrap();
    rig.nats.configure("", "max_file_store: 1000000");
    rig.nats.start();
    until("it is said", || members.iter().any(|it| it.log().contains("fleet_log_size")));
    let changed = change(&rig, 12);
    rig.nats.stop(Signal::INT);
    rig.nats.configure("", "");
    rig.nats.start();
    await_healing(&members, changed, 12);
}

async fn messages_that_are_missing_or_foreign_are_not_read_past(kind: Kind) {
    let rig = Rig::new(kind, ITEMS);
    let mut members = [(); 2].map(|()| rig.join(""));
    let witness = rig.join("relay = false");
    let log = Log::at(&rig.nats.url()).await;

    // The broker loses what is in the middle, and keeps what comes before and after.
    members[1].0.stop(Signal::TERM);
    let before = log.info().await.state.last_sequence;
    let changed = change(&rig, 11);
    rig.await_items(&witness);
    let stream = log.jetstream.get_stream(LOG).await.unwrap();
    for sequence in before + 1..=log.info().await.state.last_sequence {
        stream.delete_message(sequence).await.unwrap();
    }
    members[1].0.start();
    await_healing(&members, changed, 11);

    log.jetstream
        .publish("nearcopy.default.log.changes", "hello".into())
        .await
        .unwrap()
        .await
        .unwrap();
    await_healing(&members, change(&rig, 12), 12);
    rig.await_items(&witness);
}

async fn a_wiped_fleet_keeps_its_selection(kind: Kind) {
    let rig = Rig::new(kind, &format!("{ITEMS} CREATE TABLE vault (id integer PRIMARY KEY)"));
    let mut founder = rig.join("include = ['item']");
    let mut heir = rig.join("");
    founder.kill();
    heir.kill();
    rig.nats.stop(Signal::KILL);
    std::fs::remove_dir_all(rig.nats.store()).unwrap();
    rig.nats.start();

    heir.0.start();
    until("it relays", || heir.is_relay());
    let newcomer = rig.join("");
    assert_eq!(
        [&heir, &newcomer].map(|it| it.status()["tables"].as_array().unwrap().len()),
        [1, 1]
    );
}
