//! Defaults and triggers see the server's time zone, and values keep their forms in UTC.

use nearcopy::Write;
use serde_json::json;

use crate::harness::{Kind, Master, Pooler, Stack, json};

on_masters!([postgres, postgres18, mariadb, mysql57, mysql84]: a_write_runs_in_the_servers_zone);
on_masters!([postgres]: late_triggers_see_it_too_also_behind_a_pooler);

/// A master in New York.
fn eastern(kind: Kind, schema: &str) -> Master {
    let zone = if kind.is_postgres() {
        "--timezone=America/New_York"
    } else {
        "--default-time-zone=SYSTEM"
    };
    Master::private_with(kind, &[zone], schema)
}

async fn a_write_runs_in_the_servers_zone(kind: Kind) {
    let schema = match kind.is_postgres() {
        true => "CREATE TABLE t (at timestamptz PRIMARY KEY, made timestamp DEFAULT now(), hour integer, n integer);
                 CREATE FUNCTION f() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN NEW.hour = extract(hour FROM NEW.at); RETURN NEW; END';
                 CREATE TRIGGER g BEFORE INSERT ON t FOR EACH ROW EXECUTE FUNCTION f()",
        false => "CREATE TABLE t (at timestamp(3) DEFAULT 0 PRIMARY KEY, made datetime DEFAULT now(), hour integer, n integer);
                  CREATE TRIGGER g BEFORE INSERT ON t FOR EACH ROW SET NEW.hour = hour(NEW.at)",
    };
    let master = eastern(kind, schema);
    let stack = Stack::with(&master, |sql, _| sql.connections = 1).await;

    // Summer, winter, and both instants of 01:30 on the night that the clocks go back. Then MySQL's limits.
    let instants = [
        ("2024-07-01T12:00:00.5Z", Some(8)),
        ("2024-01-01T12:00:00Z", Some(7)),
        ("2024-11-03T05:30:00Z", None),
        ("2024-11-03T06:30:00Z", None),
        ("1970-01-01T00:00:01Z", None),
        ("2038-01-19T03:14:07Z", None),
    ];
    for (at, hour) in instants {
        let row = json(&stack.write(&Write::insert("t").set("at", at)).await.unwrap().new.unwrap());
        assert_eq!(row["at"], at);
        assert!(hour.is_none_or(|hour| row["hour"] == hour), "{row}");
    }
    let minutes_off = master.pick(
        "",
        "SET timezone = 'America/New_York'; SELECT max(abs(extract(epoch FROM made - localtimestamp)))::int / 600 FROM t",
        "SET time_zone = SYSTEM; SELECT max(abs(timestampdiff(SECOND, made, now()))) DIV 600 FROM t",
    );
    assert_eq!(master.sql(minutes_off), "0");

    // A write that fails leaves the connection as it was.
    let [first, second] = [instants[2].0, instants[3].0];
    stack.write(&Write::insert("t").set("at", first)).await.unwrap_err();
    let updated = stack.write(&Write::update("t", second).set("n", 1)).await.unwrap();
    assert_eq!(json(&updated.old.unwrap())["at"], second);
    stack.write(&Write::delete("t", first)).await.unwrap();
    assert_eq!(master.sql("SELECT count(*), count(n) FROM t"), "5|1");
    assert_eq!(stack.repairs().await, [0; 3]);
}

async fn late_triggers_see_it_too_also_behind_a_pooler(kind: Kind) {
    let master = eastern(
        kind,
        "CREATE TABLE t (id integer PRIMARY KEY); CREATE TABLE seen (zone text);
         CREATE FUNCTION f() RETURNS trigger LANGUAGE plpgsql AS $$
             BEGIN INSERT INTO seen VALUES (current_setting('TimeZone')); RETURN NULL; END $$;
         CREATE TRIGGER soon AFTER INSERT OR DELETE ON t FOR EACH ROW EXECUTE FUNCTION f();
         CREATE CONSTRAINT TRIGGER late AFTER INSERT OR DELETE ON t INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION f();
         CREATE TABLE plain (id integer PRIMARY KEY, span tstzrange, version integer)",
    );
    let pooler = Pooler::new(master.server(), 2);
    for url in [master.url.clone(), master.url_at(pooler.port)] {
        let stack = Stack::with(&master, |sql, _| {
            sql.url = url;
            sql.selection.version_column = Some("version".into());
        });
        let stack = stack.await;
        stack.write(&Write::insert("t").set("id", 1)).await.unwrap();
        stack.write(&Write::delete("t", 1)).await.unwrap();

        let span = r#"["2024-01-01 00:00:00+00",)"#;
        stack.write(&Write::insert("plain").set("id", 1).set("span", span)).await.unwrap();
        assert_eq!(stack.row("plain", 1).await["span"], span);
        stack.write(&Write::update("plain", 1).set("version", 1)).await.unwrap();
        assert_eq!(stack.row("plain", 1).await, json!({ "id": 1, "span": span, "version": 2 }));
        stack.write(&Write::delete("plain", 1)).await.unwrap();
        stack.close().await;
    }
    assert_eq!(master.sql("SELECT zone, count(*) FROM seen GROUP BY 1"), "America/New_York|8");
}
