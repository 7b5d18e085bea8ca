//! Members that do not fit their fleet.

use rustix::process::Signal;

use super::log::Log;
use super::rig::{ITEMS, Member, Rig};
use crate::harness::{Kind, Master, Nats, Sidecar, until};

on_masters!([postgres]:
    one_that_asks_for_something_else_is_told_what,
    a_fleets_mistyped_table_costs_no_member_its_copy,
    a_members_misspelt_rule_serves_no_secret,
    a_rule_for_a_table_outside_the_fleet_holds_back_nothing,
    a_members_new_rule_hides_from_the_start,
    another_master_is_found_out_once_it_is_up,
    dropping_a_table_that_a_member_hides_withholds_no_other,
    a_newer_format_is_refused_both_ways,
    a_namesake_on_another_broker_leaves_the_slot_alone,
);

async fn a_members_new_rule_hides_from_the_start(kind: Kind) {
    let rig = Rig::new(kind, ITEMS);
    let _relay = rig.join("");
    let mut member = rig.join("");

    member.0.restart_with(&rig.master.url, &rig.config("[tables.item]\nexclude_columns = ['n']"));
    rig.master.sql("INSERT INTO item VALUES (4, 40)");
    until("its new copy is current", || {
        assert!(member.row("item", 1)["n"].is_null());
        member.row("item", 4) == serde_json::json!({ "id": 4 })
    });
}

async fn a_members_misspelt_rule_serves_no_secret(kind: Kind) {
    let rig = Rig::new(kind, &format!("{ITEMS} CREATE TABLE items_old (id integer PRIMARY KEY)"));
    let _relay = rig.join("include = ['public.*']\nexclude = ['items_old']");

    let qualified = rig.join("[tables.'public.item']\nexclude_columns = ['n']");
    assert_eq!(qualified.row("item", 1), serde_json::json!({ "id": 1 }));

    for config in ["[tables.itme]\nexclude_columns = ['n']", "exclude = ['itme']"] {
        let member = rig.start(config);
        until("the table is skipped", || member.table_status("item")["state"] == "skipped");
        assert!(member.get("/v1/tables/item/rows/1").refused(503, "not_ready").contains("itme"));
        let (exit, printed) = rig.command("check", &rig.master.url, config);
        assert!(exit == 1 && printed.contains("itme"), "{printed}");
    }
}

async fn a_rule_for_a_table_outside_the_fleet_holds_back_nothing(kind: Kind) {
    let others = "CREATE TABLE stock (id integer PRIMARY KEY, n integer);
        CREATE SCHEMA archive; CREATE TABLE archive.item (id integer PRIMARY KEY)";
    let rig = Rig::new(kind, &format!("{ITEMS} {others}"));
    let _relay = rig.join("include = ['item']\nexclude = ['archive.*']");

    for config in ["[tables.stock]\nexclude_columns = ['n']", "exclude = ['archive.item']"] {
        assert_eq!(rig.join(config).row("item", 1)["n"], 10, "{config}");
        let (exit, printed) = rig.command("check", &rig.master.url, config);
        assert_eq!(exit, 0, "{config}: {printed}");
    }

    let misspelt = rig.start("[tables.itme]\nexclude_columns = ['n']");
    until("the table is skipped", || misspelt.table_status("item")["state"] == "skipped");
}

async fn one_that_asks_for_something_else_is_told_what(kind: Kind) {
    let rig = Rig::new(
        kind,
        &format!(
            "{ITEMS} ALTER TABLE item ADD cost integer; CREATE TABLE vault (id integer PRIMARY KEY)"
        ),
    );
    rig.master.sql("CREATE ROLE clerk SUPERUSER LOGIN");
    rig.master.sql("CREATE DATABASE second");
    let _relay = rig.join("include = ['item']\n[tables.item]\nexclude_columns = ['cost']\nfilter = 'n > ?'\nparams = [10]");
    drop(rig.join(""));

    let url = &rig.master.url;
    for (url, config, reason) in [
        (url, "include = ['item', 'vault']", r#"does not carry table "vault""#),
        (url, "include = ['v*']", r#"no table that matches "v*""#),
        (url, "[tables.item]\ncolumns = ['n', 'cost']", r#"does not carry column "cost""#),
        (url, "[tables.item]\nexclude_columns = ['nn']", r#"no column "nn""#),
        (
            url,
            "[tables.item]\nfilter = 'n > ?'\nparams = [0]",
            r#"only the rows that pass "n > ?""#,
        ),
        (url, "version_column = 'n'", "version_column"),
        (
            &url.replace("//postgres@", "//clerk@"),
            "",
            r#"as "postgres", and this member as "clerk""#,
        ),
        (&url.replace(&rig.master.name, "second"), "", "a copy of another master"),
    ] {
        for (command, code) in [("serve", 2), ("check", 1)] {
            let (exit, printed) = rig.command(command, url, config);
            assert!(
                exit == code && printed.contains("refused") && printed.contains(reason),
                "{command}: {printed}"
            );
        }
    }

    for (url, config, cause) in [
        ("sqlite:none.db", "", "PostgreSQL or MySQL"),
        (url, "slot = 'mine'", "remove `slot`"),
        (url, "fleet_name = 'Shop 1'", "lower-case letters"),
        (url, "fleet_credentials = 'none.creds'", "none.creds"),
    ] {
        let (exit, printed) = rig.command("serve", url, config);
        assert!(exit == 2 && printed.contains(cause), "{printed}");
    }
}

async fn a_fleets_mistyped_table_costs_no_member_its_copy(kind: Kind) {
    let rig = Rig::new(kind, ITEMS);
    let mut member = Sidecar::ready(&rig.master, "");

    let relay = rig.start("include = ['itme']");
    until("the fleet is there", || relay.get("/readyz").text.contains("--table"));
    member.restart_with(&rig.master.url, &rig.config(""));
    until("it has joined", || member.get("/readyz").text.contains("--table"));
    assert!(member.status()["rules"]["errors"].to_string().contains("itme"));
    member.get("/v1/tables/item/rows/1").refused(404, "unknown_table");

    member.restart_with(&rig.master.absent_url(), "");
    assert_eq!(member.count("item"), 3);
}

async fn another_master_is_found_out_once_it_is_up(kind: Kind) {
    let rig = Rig::new(kind, ITEMS);
    let mut relay = rig.join("");
    let twin = Master::private(kind, "");
    twin.sql(&format!("CREATE DATABASE {}", rig.master.name));
    twin.server().stop(Signal::INT);

    let url = rig.master.url_at(twin.server().port);
    let stranger = Member(Sidecar::at(&rig.master, &url, &rig.config("")));
    stranger.await_ready();
    twin.server().start();
    until("it is refused", || stranger.fleet()["role"] == "refused");
    assert!(stranger.fleet()["error"].as_str().unwrap().contains("another master"));
    assert_eq!(stranger.metric("fleet_refused"), 1.0);
    stranger
        .patch("/v1/tables/item/rows/1", serde_json::json!({ "n": 0 }))
        .refused(503, "master_unavailable");

    // Nor does it take the fleet over while that has no relay.
    relay.kill();
    rig.master.sql("UPDATE item SET n = 11 WHERE id = 1");
    relay.0.start();
    rig.await_items(&relay);
    assert!(!stranger.log().contains("now the relay") && stranger.row("item", 1)["n"] != 11);
}

async fn dropping_a_table_that_a_member_hides_withholds_no_other(kind: Kind) {
    let rig = Rig::new(kind, &format!("{ITEMS} CREATE TABLE item2 (id integer PRIMARY KEY)"));
    let _relay = rig.join("");
    let member = rig.join("exclude = ['item2']");

    rig.master.sql("DROP TABLE item2; CREATE TABLE later (id integer PRIMARY KEY)");
    until("both are noticed", || member.count("later") == 0);
    assert_eq!(member.count("item"), 3);
}

async fn a_newer_format_is_refused_both_ways(kind: Kind) {
    let rig = Rig::new(kind, ITEMS);
    let relay = rig.join("");
    let log = Log::at(&rig.nats.url()).await;
    let mut requests = log.client.subscribe("nearcopy.default.relay.*").await.unwrap();
    let member = rig.join("");
    let subject = futures::StreamExt::next(&mut requests).await.unwrap().subject;

    let reply = log.client.request(subject, "NC\x02 anything".into()).await.unwrap();
    let reply = String::from_utf8_lossy(&reply.payload).into_owned();
    assert!(reply.contains("member has message format 2"), "{reply}");

    // As if a newer relay had taken over.
    for subject in ["nearcopy.default.log.directory", "nearcopy.default.log.changes"] {
        log.jetstream.publish(subject, "NC\x02 anything".into()).await.unwrap().await.unwrap();
    }
    for member in [&relay, &member] {
        until("it is refused", || member.fleet()["role"] == "refused");
        assert!(
            member.fleet()["error"].as_str().unwrap().contains("format 2, and this member has 1")
        );
        assert_eq!(member.row("item", 1)["n"], 10);
    }
    let (exit, printed) = rig.command("serve", &rig.master.url, "");
    assert!(exit == 2 && printed.contains("upgrade this member"), "{printed}");
}

async fn a_namesake_on_another_broker_leaves_the_slot_alone(kind: Kind) {
    let rig = Rig::new(kind, ITEMS);
    let relay = rig.join("");
    let reader = || rig.master.sql("SELECT active_pid FROM pg_replication_slots");
    let before = reader();

    let other = Nats::new("");
    let namesake = Sidecar::ready(&rig.master, &format!("fleet = '{}'", other.url()));
    until("it says why", || {
        namesake.status()["feed"]["error"].to_string().contains("each fleet its own name")
    });
    relay.await_following();
    assert_eq!(reader(), before);
}
