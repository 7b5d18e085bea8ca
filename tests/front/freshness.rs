//! No read is older than what a client has been told, or shows a part of a transaction.

use rustix::process::Signal;
use serde_json::json;

use super::{FIRST, ITEMS, failed, run, serving};
use crate::harness::{Fault, Front, Kind, Master, Message, Proxy, Reply, Sidecar, until};

on_masters!([postgres, postgres18]: each_kind_of_write_is_seen_on_all_connections);
on_masters!([postgres]: a_stalled_feed_sends_reads_to_the_master, a_transaction_reads_the_copy_until_it_writes);
on_masters!([postgres]: rows_that_came_ahead_of_the_feed_are_not_read, a_resync_brings_no_rows_from_a_master_that_has_died);

const INDIRECT: &str = "
    CREATE FUNCTION bump() RETURNS integer LANGUAGE sql AS 'UPDATE item SET stock = stock + 1 WHERE id = 1 RETURNING stock';
    CREATE FUNCTION sly() RETURNS integer STABLE LANGUAGE plpgsql AS 'BEGIN RETURN bump(); END';
    CREATE VIEW bumping AS SELECT bump();
    CREATE PROCEDURE bump_then_fail() LANGUAGE plpgsql AS 'BEGIN PERFORM bump(); COMMIT; RAISE ''no''; END';
    CREATE TABLE sale (id serial PRIMARY KEY);
    CREATE FUNCTION on_sale() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN PERFORM bump(); RETURN NULL; END';
    CREATE TRIGGER sold AFTER INSERT ON sale FOR EACH ROW EXECUTE FUNCTION on_sale();";
const BUMP: &str = "UPDATE item SET stock = stock + 1 WHERE id = 1";

fn behind_a_proxy(master: &Master, config: &str) -> (Proxy, Front) {
    let proxy = Proxy::new(master.server().port);
    let front = Front::at(master, &master.url_at(proxy.port), config);
    (proxy, front)
}

/// Each is made while the feed is stalled, so a read that the copy answers is wrong.
async fn each_kind_of_write_is_seen_on_all_connections(kind: Kind) {
    let master = Master::new(kind, &format!("{ITEMS}{INDIRECT}"));
    let (proxy, front) = behind_a_proxy(&master, "");
    let (mut writer, mut reader) = (front.connect(), front.connect());

    let query = |text: &str| vec![Message::query(text)];
    let mut stock = 10;
    for (messages, acknowledgement) in [
        (query(BUMP), b"C"),
        (query(&format!("SET LOCAL synchronous_commit = off; {BUMP}")), b"Z"),
        (query(&format!("WITH done AS ({BUMP}) SELECT 1")), b"C"),
        (query("INSERT INTO sale DEFAULT VALUES"), b"C"),
        (query("SELECT sly()"), b"C"),
        (query("SELECT * FROM bumping"), b"C"),
        (query("CALL bump_then_fail()"), b"Z"),
        (query("DO 'BEGIN PERFORM bump(); END'"), b"C"),
        (query(&format!("BEGIN; {BUMP}; COMMIT; SELECT 1 / 0")), b"E"),
        ([run(BUMP), vec![Message::sync()]].concat(), b"Z"),
        (
            [run("BEGIN"), run(BUMP), run("COMMIT"), run("SHOW port"), vec![Message::flush()]]
                .concat(),
            b"D",
        ),
    ] {
        assert_eq!(front.await_local(&mut reader, FIRST), stock.to_string());
        proxy.set(Fault::StallFeed);
        writer.send(&messages);
        writer.receive_until(acknowledgement);
        stock += 1;
        assert_eq!(reader.sql(FIRST), stock.to_string(), "{messages:?}");

        proxy.set(Fault::None);
        writer = front.connect();
    }

    // With a feed that keeps up, the copy has them by the time of the reply.
    front.await_local(&mut reader, FIRST);
    let before = front.local_reads();
    writer.sql("SET synchronous_commit = off");
    for stock in stock + 1..stock + 50 {
        writer.sql("INSERT INTO sale DEFAULT VALUES");
        assert_eq!(reader.sql(FIRST), stock.to_string());
    }
    assert!(front.local_reads() > before);
}

async fn a_stalled_feed_sends_reads_to_the_master(kind: Kind) {
    let master = Master::private(kind, ITEMS);
    let (proxy, front) = behind_a_proxy(&master, "");
    let [mut plain, mut locker, mut listener] = [(); 3].map(|()| front.connect());
    listener.sql("LISTEN news");
    for wire in [&mut plain, &mut locker, &mut listener] {
        front.await_local(wire, FIRST);
    }

    proxy.set(Fault::StallFeed);
    master.sql(&format!("{BUMP}; NOTIFY news"));
    locker.sql("SELECT pg_advisory_lock(1)");
    listener.receive_until(b"A");
    assert_eq!([plain.sql(FIRST), locker.sql(FIRST), listener.sql(FIRST)], ["10", "11", "11"]);

    // A write that was acknowledged, and that the copy lacks, ends reading if the master dies.
    locker.sql(BUMP);
    master.server().stop(Signal::QUIT);
    assert_eq!(plain.try_sql(FIRST), failed("57P03"));
    proxy.set(Fault::None);
    master.server().start();
    until("the session recovers", || plain.try_sql(FIRST).is_ok());
    assert_eq!(front.await_local(&mut plain, FIRST), "12");
    drop(front);

    let (proxy, front) = behind_a_proxy(&master, "pg_max_stale = '1s'");
    let mut wire = front.connect();
    front.await_local(&mut wire, FIRST);
    proxy.set(Fault::StallFeed);
    master.sql(BUMP);
    until("the copy is too old", || wire.sql(FIRST) == "13");
}

/// Each way brings the first row of a transfer, and leaves the second to a feed that cannot deliver it.
async fn rows_that_came_ahead_of_the_feed_are_not_read(kind: Kind) {
    let master = Master::private(kind, ITEMS);
    let (proxy, mut front) = behind_a_proxy(&master, "");
    let transfer = format!("{BUMP}; UPDATE item SET stock = stock - 1 WHERE id = 2");
    let total = "SELECT sum(stock) FROM item";
    let passed_total = |front: &Front| {
        let (mut wire, before) = (front.connect(), front.local_reads());
        for _ in 0..3 {
            assert_eq!(wire.sql(total), "150");
        }
        assert_eq!(front.local_reads(), before);
    };

    type Call = fn(&Sidecar) -> Reply;
    let ways: [(Fault, Call); 3] = [
        (Fault::StallFeed, |sidecar| sidecar.get("/v1/tables/item/rows/1?max_stale=0")),
        (Fault::CutFeed, |sidecar| {
            sidecar.patch("/v1/tables/item/rows/1", json!({ "secret": "told" }))
        }),
        (Fault::CutFeed, |sidecar| {
            let first =
                json!({ "tables": ["item"], "filter": "id = ?", "params": [1], "wait": true });
            sidecar.post("/v1/resyncs", first)
        }),
    ];
    for (stock, (fault, bring_first_row)) in (11..).zip(ways) {
        assert_eq!(front.await_local(&mut front.connect(), total), "150");
        proxy.set(fault);
        if fault == Fault::CutFeed {
            until("the feed is down", || front.sidecar.status()["feed"]["state"] == "down");
        }
        master.sql(&transfer);
        bring_first_row(&front.sidecar).expect(200);
        assert_eq!(front.sidecar.row("item", 1)["stock"], stock);
        passed_total(&front);
        proxy.set(Fault::None);
    }

    // A restart does not forget them, and no outage makes them good enough.
    front.await_local(&mut front.connect(), total);
    proxy.set(Fault::StallFeed);
    master.sql(&transfer);
    front.sidecar.get("/v1/tables/item/rows/1?max_stale=0").expect(200);
    proxy.set(Fault::CutFeed);
    front.sidecar.stop(Signal::TERM);
    front.sidecar.start();
    front.find_port();
    passed_total(&front);

    let mut wire = front.connect();
    master.server().stop(Signal::INT);
    assert_eq!(wire.try_sql(total), failed("57P03"));
}

/// The resync has read half of a transfer, and waits for the feed to get as far.
async fn a_resync_brings_no_rows_from_a_master_that_has_died(kind: Kind) {
    let master = Master::private(kind, ITEMS);
    let (proxy, front) = behind_a_proxy(&master, "");
    let (mut wire, total) = (front.connect(), "SELECT sum(stock) FROM item");
    front.await_local(&mut wire, total);

    proxy.set(Fault::StallFeed);
    master.sql(&format!("{BUMP}; UPDATE item SET stock = stock - 1 WHERE id = 2"));
    let first = json!({ "tables": ["item"], "filter": "id = ?", "params": [1] });
    let job = format!("/v1/resyncs/{}", front.sidecar.post("/v1/resyncs", first).expect(202)["id"])
        .replace('"', "");
    let is_running = || front.sidecar.get(&job).expect(200)["state"] == "running";
    until("the feed lags", || front.sidecar.status()["feed"]["state"] == "catching_up");
    assert!(is_running());

    master.server().stop(Signal::QUIT);
    until("the resync ends", || !is_running());
    assert_eq!(wire.try_sql(total), Ok("150".into()));
}

async fn a_transaction_reads_the_copy_until_it_writes(kind: Kind) {
    let master = Master::new(kind, ITEMS);
    let (front, mut wire) = serving(&master, "");
    let mut other = front.connect();
    wire.sql("BEGIN");
    assert_eq!(wire.sql("SELECT abs(stock) FROM item WHERE id = 1"), "10");
    other.sql(BUMP);
    assert_eq!(front.await_local(&mut wire, FIRST), "11");
    wire.sql(BUMP);
    assert_eq!([wire.sql(FIRST), other.sql(FIRST)], ["12", "11"]);
    wire.sql("ROLLBACK");

    let openings = [
        &["BEGIN ISOLATION LEVEL REPEATABLE READ"][..],
        &["BEGIN", "SET TRANSACTION ISOLATION LEVEL SERIALIZABLE"],
        &["SET default_transaction_isolation = 'repeatable read'", "BEGIN"],
    ];
    for (stock, opening) in (11..).zip(openings) {
        opening.iter().for_each(|statement| drop(wire.sql(statement)));
        assert_eq!(wire.sql(FIRST), stock.to_string());
        other.sql(BUMP);
        assert_eq!(wire.sql(FIRST), stock.to_string(), "{opening:?}");
        wire.sql("COMMIT");
    }
}
