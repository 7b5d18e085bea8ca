//! What a member costs the master, and how it gets its copy.

use nearcopy::capability::{FleetCapability, FleetRole, ShutdownCapability};
use nearcopy::{Config, Database, RepositoryExt, Storable};
use rustix::process::Signal;
use serde_json::json;

use super::log::{Log, OBJECTS};
use super::rig::{ITEMS, LOADED, Member, Rig, SCANNED, noise};
use crate::harness::{Kind, Sidecar, eventually, until};

on_masters!([postgres, mariadb]:
    members_share_one_feed_and_keep_no_connection,
    a_new_member_fills_while_the_master_is_down,
);
on_masters!([postgres]:
    so_does_one_that_fell_behind_the_log,
    a_member_takes_less_than_the_fleet_and_the_broker_gets_no_more,
    a_lost_snapshot_is_taken_again,
    a_program_joins_as_a_sidecar_does,
);

async fn members_share_one_feed_and_keep_no_connection(kind: Kind) {
    let rig = Rig::new(kind, ITEMS);
    let master = &rig.master;
    master.sql(master.pick(
        "",
        "CREATE ROLE app SUPERUSER LOGIN PASSWORD 'app'",
        "CREATE USER app@'127.0.0.1'; GRANT ALL ON *.* TO app@'127.0.0.1'",
    ));
    let url = master.url.replace("//postgres@", "//app:app@").replace("//root@", "//app@");
    let join = |config| {
        let member = Member(Sidecar::at(master, &url, &rig.config(config)));
        member.await_following();
        member
    };
    let mut relay = join("");
    let members = ["relay = false"; 3].map(join);

    members[0].patch("/v1/tables/item/rows/1", json!({ "n": 11 })).expect(200);
    master.sql("DELETE FROM item WHERE id = 2; INSERT INTO item VALUES (4, 40)");
    members.iter().chain([&relay]).for_each(|member| rig.await_items(member));
    assert!(relay.log().contains(SCANNED));
    assert!(members.iter().all(|it| it.log().contains(LOADED) && !it.log().contains(SCANNED)));

    let feeds = master.pick(
        "",
        "SELECT string_agg(slot_name, ' ') FROM pg_replication_slots",
        "SELECT count(*) FROM information_schema.processlist WHERE command = 'Binlog Dump'",
    );
    assert_eq!(master.sql(feeds), master.pick("", "nearcopy_fleet_default", "1"));

    // Whatever is left once the relay is gone is the members'.
    relay.kill();
    let connections = master.pick(
        "",
        "SELECT count(*) FROM pg_stat_activity WHERE usename = 'app'",
        "SELECT count(*) FROM information_schema.processlist WHERE user = 'app' AND command <> 'Binlog Dump'",
    );
    until("no member has a connection", || master.sql(connections) == "0");
}

async fn a_new_member_fills_while_the_master_is_down(kind: Kind) {
    let rig = Rig::new(kind, &format!("{ITEMS} CREATE TABLE nothing (id integer PRIMARY KEY)"));
    let mut relay = rig.join("");
    let mut witness = rig.join("relay = false");
    // These come after the snapshot, so only the log has them.
    rig.master.sql("UPDATE item SET n = 11 WHERE id = 1; DELETE FROM item WHERE id = 2");
    rig.await_items(&witness);
    rig.master.server().stop(Signal::KILL);
    let stopped = Some(std::time::SystemTime::now());

    let mut second = rig.start("");
    second.await_ready();
    assert_eq!(
        (second.rows("item", "id, n"), second.count("nothing")),
        ("1|11\n3|30".into(), json!(0))
    );
    until("it has the relay's word", || second.fleet()["has_relay"] == true);
    assert!(second.as_of("item") < stopped);

    // The broker alone is enough.
    [&mut relay, &mut witness, &mut second].into_iter().for_each(Member::kill);
    let third = rig.start("");
    third.await_ready();
    assert_eq!(third.rows("item", "id, n"), "1|11\n3|30");
    assert!(third.as_of("item") < stopped);

    rig.master.server().start();
    rig.master.sql("INSERT INTO item VALUES (4, 40)");
    rig.await_items(&third);
    assert!(third.is_relay() && !third.log().contains(SCANNED), "{}", third.log());
}

async fn so_does_one_that_fell_behind_the_log(kind: Kind) {
    let rig =
        Rig::new(kind, &format!("{ITEMS} CREATE TABLE bulk (id integer PRIMARY KEY, body text)"));
    let small_log = "fleet_log_size = '1 MiB'";
    let _relay = rig.join(small_log);
    let mut member = rig.join(small_log);
    let log = Log::at(&rig.nats.url()).await;
    assert_eq!(member.0.stop(Signal::TERM), Some(0));
    let left_at = log.info().await.state.last_sequence;

    rig.master.sql("DELETE FROM item WHERE id = 1");
    // One transaction that is several times the log.
    rig.master.generate("bulk", &format!("i, {}", noise("i")), 4000);
    let witness = rig.join(small_log);
    assert_eq!(witness.count("bulk"), 4000);
    assert!(log.info().await.state.first_sequence > left_at + 1);
    rig.master.server().stop(Signal::KILL);

    member.0.start();
    until("it has all", || member.count("bulk") == 4000 && member.count("item") == 2);
    assert!(member.log().contains("further behind than the log goes back"), "{}", member.log());
}

async fn a_member_takes_less_than_the_fleet_and_the_broker_gets_no_more(kind: Kind) {
    let rig = Rig::new(
        kind,
        "CREATE TABLE person (id text PRIMARY KEY, region integer, mail text, secret text, n integer);
         CREATE TABLE other (id integer PRIMARY KEY); CREATE TABLE vault (id text PRIMARY KEY);
         INSERT INTO person VALUES ('a', 1, 'Qm3xZ7-carried', 'Wv8kP2-column', 0), ('b', 2, 'b@', '', 0),
            ('Hj5tR9-key', 0, 'Ld4cN6-row', '', 0);
         INSERT INTO vault VALUES ('Ys1gB0-table')",
    );
    let filter = |more: &str| format!("[tables.person]\nfilter = 'region > ?{more}'\n");
    let fleet =
        format!("exclude = ['vault']\n{}params = [0]\nexclude_columns = ['secret']", filter(""));
    let mut relay = rig.join(&fleet);
    let heir = rig.join("");
    let narrow = format!(
        "include = ['pers*']\n{}params = [0, 2]\ncolumns = ['region', 'n']",
        filter(" & region = ?")
    );
    let narrow = rig.join(&narrow);

    heir.patch("/v1/tables/person/rows/Hj5tR9-key", json!({ "n": 1 })).expect(404);
    rig.master.sql(
        "UPDATE person SET n = 1, secret = 'Ek7uF3-column'; UPDATE person SET region = 2 WHERE id = 'a';
         UPDATE person SET region = 1 WHERE id = 'b'; DELETE FROM person WHERE region = 0",
    );
    until("rows enter and leave", || narrow.rows("person", "id, region, n") == "a|2|1");
    assert_eq!(narrow.row("person", "a"), json!({ "id": "a", "region": 2, "n": 1 }));
    narrow.get("/v1/tables/other/rows").refused(404, "unknown_table");
    narrow.patch("/v1/tables/person/rows/a", json!({ "n": 2 })).expect(200);
    assert_eq!(narrow.drift(), Some(0));

    // Only the member with all of it may take over, and it keeps to the fleet's selection.
    relay.kill();
    until("the heir relays", || heir.is_relay());
    rig.master.sql("UPDATE person SET n = 3, secret = 'Ek7uF3-column'");
    until("the change arrives", || narrow.rows("person", "id, n") == "a|3");
    assert_eq!(heir.row("person", "b"), json!({ "id": "b", "region": 1, "mail": "b@", "n": 3 }));
    heir.get("/v1/tables/vault/rows").refused(404, "unknown_table");

    // Text that does not repeat stays as it is under compression.
    let contents = Log::at(&rig.nats.url()).await.contents().await;
    let has = |text: &&str| contents.windows(text.len()).any(|window| window == text.as_bytes());
    let marks = ["Qm3xZ7", "Wv8kP2", "Hj5tR9", "Ld4cN6", "Ys1gB0", "Ek7uF3"];
    assert_eq!(Vec::from_iter(marks.into_iter().filter(has)), ["Qm3xZ7"]);
}

async fn a_lost_snapshot_is_taken_again(kind: Kind) {
    let rig = Rig::new(kind, ITEMS);
    let relay = rig.join("");
    drop(rig.join(""));
    Log::at(&rig.nats.url()).await.jetstream.delete_stream(OBJECTS).await.unwrap();

    rig.await_items(&rig.join(""));
    assert_eq!(relay.log().matches(SCANNED).count(), 1);

    // With no relay to take one, a member that has nothing must still take office.
    drop(relay);
    Log::at(&rig.nats.url()).await.jetstream.delete_stream(OBJECTS).await.unwrap();
    rig.await_items(&rig.join(""));
}

#[derive(Storable, Debug, PartialEq)]
#[nearcopy(table = "item")]
struct Item {
    #[nearcopy(key)]
    id: i64,
    #[nearcopy(index)]
    n: Option<i64>,
}

async fn a_program_joins_as_a_sidecar_does(kind: Kind) {
    let rig = Rig::new(kind, ITEMS);
    let relay = rig.join("fleet_member = 'sidecar'");
    let mut config = Config::new(&rig.master.url, rig.master.path("program"));
    config.set("fleet", &rig.nats.url()).unwrap();
    config.set("fleet_member", "program").unwrap();
    let stack = nearcopy::open(&config).await.unwrap();

    let fleet = stack.require::<dyn FleetCapability>().unwrap();
    let roles =
        async || Vec::from_iter(fleet.members().await.into_iter().map(|it| (it.name, it.role)));
    let expected = [("program".into(), FleetRole::Member), ("sidecar".into(), FleetRole::Relay)];
    eventually("both are listed", async || roles().await == expected).await;

    let items = Database::new(stack.clone()).storage::<Item>().await.unwrap();
    items.insert(&Item { id: 4, n: Some(40) }).await.unwrap();
    assert_eq!(items.load(4).await.unwrap().n, Some(40));
    let by_n = nearcopy::Query::parse("item", "n = ?").unwrap().bind([40]).unwrap();
    eventually("its own index is used", async || {
        stack.explain(&by_n).await.unwrap().plan.contains("index")
    })
    .await;

    rig.await_items(&relay);
    stack.require::<dyn ShutdownCapability>().unwrap().shutdown().await.unwrap();
}
