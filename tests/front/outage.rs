//! Reads go on while the master is down, and sessions recover.

use rustix::process::Signal;

use super::{FIRST, ITEMS, PASSWORD, create_role, failed, log_in, run, serving};
use crate::harness::{Fault, Front, Kind, Master, Message, Proxy, until};

on_masters!([postgres, postgres18]: sessions_outlive_the_master, a_reply_about_definitions_lasts_until_they_change);
on_masters!([postgres]: a_session_that_would_lose_something_is_closed, a_transaction_sets_up_a_session_in_an_outage);
on_masters!([postgres]: a_silent_master_is_down_too, only_a_login_that_still_holds_is_remembered);

const DOWN: &str = "57P03";
const WRITE: &str = "UPDATE item SET stock = 11 WHERE id = 1";

/// Starts the master. A front that took it for silent needs a moment to try it again.
fn end_outage(master: &Master, front: &Front) {
    master.server().start();
    until("the master is found to be up", || front.sidecar.status()["master"]["state"] == "up");
    until("the front reaches it", || front.connect().try_sql("SELECT now()").is_ok());
}

async fn sessions_outlive_the_master(kind: Kind) {
    let master = Master::private(kind, ITEMS);
    let (front, mut wire) = serving(&master, "");
    let noon = "SELECT '2024-06-01 12:00Z'::timestamptz FROM item WHERE id = 1";
    let prepared = [Message::bind("", "first", &[], &[]), Message::execute("", 0), Message::sync()];
    wire.sql("SET TIME ZONE 'Europe/Berlin'");
    wire.sql("SET app.tenant = 'seven'");
    wire.exchange(&[Message::parse("first", FIRST, &[]), Message::sync()]);

    for signal in [Signal::INT, Signal::QUIT] {
        let holders = [
            "BEGIN; UPDATE item SET stock = 0",
            "LISTEN news",
            "SELECT pg_advisory_lock(1)",
            "CREATE TEMP TABLE mine ()",
        ]
        .map(|statement| {
            let mut holder = front.connect();
            holder.sql(statement);
            holder
        });
        let version = front.connect().sql("SELECT version()");
        assert_eq!(front.await_local(&mut wire, noon), "2024-06-01 14:00:00+02");
        master.server().stop(signal);

        assert_eq!(wire.sql(noon), "2024-06-01 14:00:00+02");
        assert_eq!(wire.sql("SELECT sum(stock), max(id) FROM item WHERE id > 3"), "90|5");
        assert!(wire.exchange(&prepared).iter().any(|reply| reply.tag == b'D'));
        for statement in
            [WRITE, "SELECT now()", "SELECT abs(stock) FROM item", "SET work_mem = '9MB'"]
        {
            assert_eq!(wire.try_sql(statement), failed(DOWN), "{statement}");
        }
        for mut holder in holders {
            assert_eq!(holder.receive().unwrap().field('C'), DOWN);
            assert_eq!(holder.receive(), None);
        }

        // A transaction whose write was refused must not seem to commit.
        let mut fresh = front.connect();
        assert_eq!(fresh.sql("SELECT version()"), version);
        fresh.sql("SET TIME ZONE 'Europe/Berlin'");
        fresh.sql("BEGIN");
        assert_eq!(fresh.sql(noon), "2024-06-01 14:00:00+02");
        assert_eq!([fresh.try_sql(WRITE), fresh.try_sql(FIRST)], [failed(DOWN), failed("25P02")]);
        assert_eq!(
            fresh.exchange(&[Message::query("COMMIT")])[0],
            Message::new(b'C', "ROLLBACK\0")
        );

        end_outage(&master, &front);
        assert_eq!(
            wire.sql("SELECT current_setting('app.tenant'), current_setting('TimeZone')"),
            "seven|Europe/Berlin"
        );
        assert_eq!(wire.sql("SELECT statement FROM pg_prepared_statements"), FIRST);
        fresh.sql(WRITE);
        assert_eq!(front.await_local(&mut wire, FIRST), "11");
    }
}

async fn a_silent_master_is_down_too(kind: Kind) {
    let master = Master::new(kind, ITEMS);
    let proxy = Proxy::new(master.server().port);
    let front = Front::at(&master, &master.url_at(proxy.port), "pg_max_stale = '1s'");
    let [mut reader, mut writer] = [(); 2].map(|()| front.connect());
    front.await_local(&mut reader, FIRST);

    proxy.set(Fault::Stall);
    writer.send(&[Message::query("UPDATE item SET stock = 0 WHERE id = 2")]);
    until("the master is found to be down", || {
        assert_eq!(reader.sql(FIRST), "10");
        front.sidecar.status()["master"]["state"] == "down"
    });
    assert_eq!(writer.receive().unwrap().field('C'), "08007");
    assert_eq!([reader.sql(FIRST), front.connect().sql(FIRST)], ["10", "10"]);
    assert_eq!(reader.try_sql(WRITE), failed(DOWN));

    proxy.set(Fault::None);
    until("the session recovers", || reader.try_sql(WRITE).is_ok());
    assert_eq!(front.await_local(&mut reader, FIRST), "11");
}

async fn only_a_login_that_still_holds_is_remembered(kind: Kind) {
    let master = Master::private(kind, ITEMS);
    let role = create_role(&master);
    master.sql(&format!("GRANT SELECT (id, stock) ON item TO {role}"));
    let (front, mut admin) = serving(&master, "");
    let mut in_an_outage = |change: &str, before: &dyn Fn(), during: &dyn Fn()| {
        admin.sql(&format!("ALTER ROLE {role} {change}"));
        before();
        front.await_local(&mut admin, FIRST);
        master.server().stop(Signal::INT);
        during();
        end_outage(&master, &front);
    };
    let error = |password| log_in(&front, &master, password).err().unwrap_or_default();

    in_an_outage("LOGIN", &|| {}, &|| assert_eq!(error(PASSWORD), DOWN));
    in_an_outage(
        "LOGIN",
        &|| assert_eq!([error(PASSWORD), error("a guess")], ["", "28P01"]),
        &|| {
            assert_eq!(error("a guess"), DOWN);
            let mut wire = log_in(&front, &master, PASSWORD).unwrap();
            assert_eq!(
                [wire.try_sql(FIRST), wire.try_sql("SELECT secret FROM item")],
                [Ok("10".into()), failed(DOWN)]
            );
        },
    );
    in_an_outage("PASSWORD 'new'", &|| assert_eq!(error(PASSWORD), "28P01"), &|| {
        assert_eq!(error(PASSWORD), DOWN)
    });
    in_an_outage("LOGIN", &|| assert_eq!(error("new"), ""), &|| assert_eq!(error("new"), ""));
    in_an_outage("NOLOGIN", &|| {}, &|| assert_eq!(error("new"), DOWN));
}

async fn a_session_that_would_lose_something_is_closed(kind: Kind) {
    let code = "
        CREATE FUNCTION enter() RETURNS void LANGUAGE plpgsql AS $$ BEGIN SET app.tenant = 'acme'; END $$;
        CREATE FUNCTION enter_parsed() RETURNS text RETURN set_config('app.tenant', 'acme', false);
        CREATE FUNCTION lock_parsed() RETURNS boolean RETURN pg_try_advisory_lock(1);
        CREATE VIEW locking AS SELECT pg_try_advisory_lock(2);
        CREATE TABLE visit (tenant text DEFAULT enter_parsed());
        CREATE FUNCTION arrive() RETURNS void BEGIN ATOMIC INSERT INTO visit DEFAULT VALUES; END";
    let master = Master::private(kind, &format!("{ITEMS} CREATE ROLE low; {code}"));
    let (front, mut busy) = serving(&master, "");
    let asked = "SELECT current_setting('app.tenant', true)";
    let queries = |texts: &[&str]| Vec::from_iter(texts.iter().map(|text| Message::query(text)));
    let sessions = [
        queries(&["SELECT enter()", asked]),
        queries(&["SELECT enter_parsed()"]),
        queries(&["SELECT lock_parsed()"]),
        queries(&["SELECT * FROM locking"]),
        queries(&["SELECT arrive()"]),
        queries(&["LISTEN news", "BEGIN", "UNLISTEN *", "ROLLBACK"]),
        queries(&["BEGIN", "SET ROLE low", "COMMIT AND CHAIN", "ROLLBACK"]),
        queries(&["UPDATE pg_settings SET setting = '9MB' WHERE name = 'work_mem'"]),
        [
            run("SELECT pg_advisory_unlock_all()"),
            run("SELECT pg_advisory_lock(7)"),
            vec![Message::sync()],
        ]
        .concat(),
    ];
    let sessions = sessions.map(|messages| {
        let mut wire = front.connect();
        assert!(wire.exchange(&messages).iter().all(|reply| reply.tag != b'E'), "{messages:?}");
        wire
    });
    for user in 0..100 {
        busy.sql(&format!("SET app.tenant = 'user {user}'"));
    }
    front.await_local(&mut busy, FIRST);

    master.server().stop(Signal::INT);
    for mut wire in sessions {
        assert_eq!(wire.receive().unwrap().field('C'), DOWN);
    }
    assert_eq!(front.connect().try_sql(asked), failed(DOWN));
    assert_eq!(busy.sql(FIRST), "10");

    // A transaction that failed here is one that has failed there.
    busy.sql("BEGIN");
    assert_eq!(busy.try_sql(WRITE), failed(DOWN));
    end_outage(&master, &front);
    assert_eq!(busy.try_sql(WRITE), failed("25P02"));
    assert_eq!(busy.sql(&format!("ROLLBACK; {asked}")), "user 99");
}

async fn a_transaction_sets_up_a_session_in_an_outage(kind: Kind) {
    let other =
        format!("CREATE SCHEMA other; SET search_path = other; {}", ITEMS.replace("10 *", "-1 *"));
    let master = Master::private(kind, &format!("{ITEMS} {other}"));
    let (front, _) = serving(&master, "");
    let read_after = |ending: &str| {
        let mut wire = front.connect();
        for statement in ["BEGIN", "SET work_mem = '9MB'", "SET search_path = other", ending] {
            wire.sql(statement);
        }
        front.await_local(&mut wire, FIRST)
    };
    assert_eq!(["COMMIT", "ROLLBACK"].map(read_after), ["-1", "10"]);
    master.server().stop(Signal::INT);
    assert_eq!(["COMMIT", "ROLLBACK"].map(read_after), ["-1", "10"]);
}

async fn a_reply_about_definitions_lasts_until_they_change(kind: Kind) {
    let schema =
        format!("{ITEMS} CREATE TYPE mood AS ENUM ('ok'); CREATE TABLE scratch (n integer)");
    let master = Master::private(kind, &schema);
    let (front, mut admin) = serving(&master, "");
    let questions = [
        "SELECT * FROM current_schema()",
        "SELECT 1 FROM pg_database WHERE datname = 'postgres'",
        "SELECT enumlabel FROM pg_enum e JOIN pg_type t ON t.oid = e.enumtypid",
        "SELECT attname, col_description(attrelid, attnum) FROM pg_attribute WHERE attrelid = 'item'::regclass",
    ];
    let ask = || questions.map(|question| front.connect().try_sql(question));

    for (change, lasting) in [
        ("TRUNCATE scratch", 4),
        ("COMMENT ON COLUMN item.stock IS 'pieces'", 3),
        ("ALTER TABLE scratch ADD more integer", 3),
        ("ALTER TYPE mood ADD VALUE 'glad'", 2),
    ] {
        front.await_local(&mut admin, FIRST);
        let mut expected = ask();
        assert!(expected.iter().all(Result::is_ok), "{expected:?}");
        admin.sql(change);
        front.await_local(&mut admin, FIRST);

        master.server().stop(Signal::INT);
        expected[lasting..].fill(failed(DOWN));
        assert_eq!(ask(), expected, "{change}");
        end_outage(&master, &front);
    }
}
