//! A URL means what it means to the server's own client.

use nearcopy::{Reader, Repository, SqlOptions, Write};
use serde_json::json;

use super::{ONE_ROW, assert_follows, objections, open, refusal};
use crate::harness::{Fault, Kind, Master, Proxy, eventually, json, nearcopy, output};

on_masters!([postgres, mariadb, mysql84]: sockets_and_lists_of_hosts_work, a_password_need_not_be_ascii);
on_masters!([postgres, mariadb]: an_unknown_option_is_named, no_option_changes_the_values);
on_masters!([postgres]: target_session_attrs_chooses_the_host, a_refused_login_moves_nothing, no_request_for_tls_is_dropped);

async fn sockets_and_lists_of_hosts_work(kind: Kind) {
    let master = Master::private(kind, ONE_ROW);
    let (server, name) = (master.server(), &master.name);
    let (port, directory) = (server.port, server.directory.display());
    let by_socket = if kind.is_postgres() {
        let access = "local all all trust\nhost all all all trust\n";
        std::fs::write(server.directory.join("data/pg_hba.conf"), access).unwrap();
        server.restart_with(&[&format!("--unix_socket_directories={directory}")]);
        format!("postgres://postgres@/{name}?host={directory}&port={port}&sslmode=require")
    } else {
        // MySQL has not seen this password before, so it asks for the password itself.
        master
            .sql("CREATE USER app@localhost IDENTIFIED BY 'x'; GRANT ALL ON *.* TO app@localhost");
        format!("mysql://app:x@/{name}?socket={directory}/socket")
    };
    assert_follows(&master, &by_socket).await;

    let silent = Proxy::new(port);
    silent.set(Fault::Stall);
    let hosts = format!("@127.0.0.1:{},", silent.port);
    assert_follows(&master, &master.url.replace('@', &hosts)).await;
}

async fn target_session_attrs_chooses_the_host(kind: Kind) {
    let masters = [1, 2].map(|n| {
        let master = Master::private(kind, "");
        let table =
            format!("CREATE TABLE t AS SELECT {n} AS id; ALTER TABLE t ADD PRIMARY KEY (id)");
        output(&mut master.server().statement(None, &table));
        master
    });
    masters[0].sql("ALTER DATABASE postgres SET default_transaction_read_only = on");
    let [first, second] = masters.each_ref().map(|master| master.server().port);
    let url = |wanted| {
        format!(
            "postgres://postgres@127.0.0.1:{first},127.0.0.1:{second}/?target_session_attrs={wanted}"
        )
    };

    for (wanted, id) in [("any", 1), ("read-write", 2), ("read-only", 1), ("prefer-standby", 1)] {
        let sql = open(&url(wanted)).await.unwrap();
        assert!(sql.get("t", &id.into()).await.unwrap().is_some(), "{wanted}");
    }
    assert_eq!(refusal(&url("standby")).await.matches("no standby").count(), 2);

    // It keeps to the host that it has, also once an earlier one would do.
    let sql = open(&url("read-write")).await.unwrap();
    masters[0].sql("ALTER DATABASE postgres RESET default_transaction_read_only");
    sql.write(&Write::insert("t").set("id", 3)).await.unwrap();
    assert!(sql.get("t", &2.into()).await.unwrap().is_some());
}

async fn a_refused_login_moves_nothing(kind: Kind) {
    let (master, other) = (Master::private(kind, ONE_ROW), Master::private(kind, ""));
    let name = &master.name;
    other.sql(&format!("CREATE DATABASE {name}"));
    let second = format!(",127.0.0.1:{}/{name}", other.server().port);
    let sql = open(&master.url.replace(&format!("/{name}"), &second)).await.unwrap();
    let allow = |is_allowed: bool| {
        let statement = format!("ALTER DATABASE {name} ALLOW_CONNECTIONS {is_allowed}");
        output(&mut master.server().statement(None, &statement));
    };

    allow(false);
    let refused = sql.get("t", &1.into()).await.unwrap_err();
    assert!(refused.message().contains("not currently accepting"), "{refused}");
    allow(true);
    assert!(sql.get("t", &1.into()).await.unwrap().is_some());

    master.server().stop(rustix::process::Signal::INT);
    eventually("the other host answers", async || sql.execute("SELECT 1").await.is_ok()).await;
}

async fn a_password_need_not_be_ascii(kind: Kind) {
    let master = Master::new(kind, ONE_ROW);
    // SASLprep changes the first, and refuses the second.
    for (number, password) in ["pa\u{a0}\u{fb01}ss\u{e9}", "p\u{1f511}ss"].iter().enumerate() {
        let user = format!("{}_{number}", master.name);
        master.sql(&master.pick(
            String::new(),
            format!("CREATE ROLE {user} SUPERUSER LOGIN PASSWORD '{password}'"),
            format!("CREATE USER {user} IDENTIFIED BY '{password}'; GRANT ALL ON *.* TO {user}"),
        ));
        let (_, place) = master.url.split_once('@').unwrap();
        let plain = format!("{}://{user}:{password}@{place}", master.pick("", "postgres", "mysql"));
        let encrypted = master.pick(
            String::new(),
            plain.replace("disable", "require&channel_binding=require"),
            plain.replace("disabled", "required"),
        );
        // MySQL asks for the password itself only the first time.
        assert_follows(&master, &encrypted).await;
        assert_follows(&master, &plain).await;
    }
}

async fn an_unknown_option_is_named(kind: Kind) {
    let master = Master::new(kind, ONE_ROW);
    let with = |option: &str| format!("{}&{option}", master.url);
    let told = objections(SqlOptions::new(with("pool_size=5"))).await;
    assert!(told.contains("Warning") && told.contains("pool_size"), "{told}");

    for name in ["sslmod", "useSSL", "tls", "sslcrl"] {
        assert!(refusal(&with(&format!("{name}=on"))).await.contains(name));
    }
    let unchecked = master.pick("", "sslmode=verify-ca", "ssl-mode=verify_ca");
    assert!(refusal(&with(unchecked)).await.contains("needs ssl"));
}

async fn no_request_for_tls_is_dropped(kind: Kind) {
    let master = Master::private_with(kind, &["--ssl=off"], ONE_ROW);
    assert!(refusal(&format!("{}&ssl=true", master.url)).await.contains("does not offer TLS"));

    let plain = master.url.split('?').next().unwrap();
    let passes = |variable, value| {
        let mut check = nearcopy(master.directory.path());
        check
            .args(["check", "--master", plain])
            .env(variable, value)
            .output()
            .unwrap()
            .status
            .success()
    };
    assert!(passes("PGSSLMODE", "prefer"));
    assert!(
        !passes("PGSSLMODE", "require")
            && !passes("PGREQUIRESSL", "1")
            && !passes("PGSERVICE", "shop")
    );
}

async fn no_option_changes_the_values(kind: Kind) {
    let (moment, span) = master_types(kind);
    let master = Master::new(
        kind,
        &format!(
            "CREATE TABLE t (id integer PRIMARY KEY, s WORDS, at {moment}, span {span});
             INSERT INTO t VALUES (1, 'é😀', '2024-01-01 00:00:00', '01:00:00')"
        ),
    );
    let options = master.pick(
        &[][..],
        &["client_encoding=latin1", "options=-c%20IntervalStyle%3Diso_8601%20--datestyle%3DSQL"],
        &["charset=latin1", "charset=utf8", "timezone=%2B09:00", "collation=latin1_bin"],
    );

    let expected = json!({ "id": 1, "s": "é😀", "at": "2024-01-01T00:00:00Z", "span": "01:00:00" });
    for option in options {
        let url = format!("{}&{option}", master.url);
        let row = open(&url).await.unwrap().get("t", &1.into()).await.unwrap().unwrap();
        assert_eq!(json(&row), expected, "{option}");
        assert!(objections(SqlOptions::new(url)).await.contains("is ignored"), "{option}");
    }
}

fn master_types(kind: Kind) -> (&'static str, &'static str) {
    if kind.is_postgres() { ("timestamptz", "interval") } else { ("timestamp NULL", "time") }
}
