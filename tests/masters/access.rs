use std::time::Duration;

use nearcopy::*;
use serde_json::json;
use sqlx::ConnectOptions;

use crate::harness::{Kind, Master, Sidecar, Stack, until};

// conda-forge's MySQL 5.7 has no TLS newer than 1.1, which rustls does not speak.
on_masters!([postgres, postgres18, mariadb, mysql84]: a_reading_role_works_over_tls_with_an_awkward_password);

const PASSWORD: &str = "p@ss/w:rd #?%20";

async fn a_reading_role_works_over_tls_with_an_awkward_password(kind: Kind) {
    let master = Master::new(
        kind,
        "CREATE TABLE t (id integer PRIMARY KEY); INSERT INTO t VALUES (1); CREATE TABLE hidden (id integer PRIMARY KEY)",
    );
    let (name, port, ca) =
        (&master.name, master.server().port, master.server().directory.join("ca.pem"));
    master.sql(&master.pick(
        String::new(),
        format!("CREATE ROLE {name} LOGIN REPLICATION PASSWORD '{PASSWORD}'; GRANT SELECT ON t TO {name}; CREATE PUBLICATION nearcopy FOR TABLE t"),
        format!("CREATE USER {name} IDENTIFIED BY '{PASSWORD}' REQUIRE SSL; GRANT SELECT ON t TO {name}; GRANT REPLICATION SLAVE, REPLICATION CLIENT ON *.* TO {name}"),
    ));
    let (scheme, verified) = master.pick(
        ("", ""),
        ("postgresql", "sslmode=verify-full&sslrootcert"),
        ("mariadb", "ssl-mode=verify_identity&ssl-ca"),
    );
    let url = |login: &str, host: &str| {
        format!("{scheme}://{login}@{host}:{port}/{name}?{verified}={}", ca.display())
    };
    std::fs::write(master.path("password"), format!("{PASSWORD}\r\n")).unwrap();
    let from_file = format!("follow = true\npassword_file = {}", json!(master.path("password")));

    let sidecar = Sidecar::at(&master, &url(name, "localhost"), &from_file);
    sidecar.await_ready();
    sidecar.post("/v1/tables/t/rows", json!({ "id": 2 })).refused(403, "forbidden");
    sidecar.patch("/v1/tables/t/rows/1", json!({ "id": 2 })).refused(403, "forbidden");
    master.sql("INSERT INTO t VALUES (3)");
    until("the feed delivers, with the least grants", || sidecar.count("t") == 2);
    assert_ne!(sidecar.table_status("hidden")["state"], "ready");

    for (url, config, expected) in [
        (url(name, "127.0.0.1"), from_file.as_str(), "certificate"),
        (url(&format!("{name}:hunter2"), "localhost"), "", "check the user and password"),
    ] {
        let sidecar = Sidecar::at(&master, &url, config);
        until(expected, || {
            sidecar.status()["master"]["error"]
                .as_str()
                .is_some_and(|error| error.contains(expected))
                && sidecar.log().contains(expected)
        });
        assert_eq!(sidecar.get("/readyz").status, 503);
        assert!(
            !format!("{}{}{}", sidecar.log(), sidecar.status(), sidecar.cli(&["check"]).1)
                .contains("hunter2")
        );
    }
    let (code, printed) =
        sidecar.cli(&["check", "--master", &url(&format!("{name}:hunter2/#"), "localhost")]);
    assert!(code == 2 && printed.contains("%2F") && !printed.contains("hunter2"), "{printed}");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_busy_sqlite_database_is_waited_for() {
    let master = Master::new(
        Kind::Sqlite,
        "PRAGMA journal_mode = DELETE; CREATE TABLE t (id integer PRIMARY KEY)",
    );
    let stack =
        Stack::with(&master, |_, options| options.probe_every = Duration::from_millis(10)).await;
    let mut other =
        master.url.parse::<sqlx::sqlite::SqliteConnectOptions>().unwrap().connect().await.unwrap();
    sqlx::raw_sql("BEGIN EXCLUSIVE; INSERT INTO t VALUES (1)").execute(&mut other).await.unwrap();
    let insert = Write::insert("t");
    let mut write = std::pin::pin!(stack.write(&insert));
    assert!(
        tokio::time::timeout(Duration::from_millis(500), &mut write).await.is_err(),
        "it neither fails nor gets through"
    );
    sqlx::raw_sql("COMMIT").execute(&mut other).await.unwrap();
    assert_eq!(write.await.unwrap().new.unwrap().key(), 2.into());
}

#[test]
fn a_master_that_became_another_database_is_copied_again() {
    let [master, other] = [1, 2].map(|id| Master::new(Kind::Sqlite, &format!("PRAGMA journal_mode = DELETE; CREATE TABLE t (id integer PRIMARY KEY); INSERT INTO t VALUES ({id})")));
    let sidecar = Sidecar::ready(&master, "watch = false");
    std::fs::rename(other.path("master.db"), master.path("master.db")).unwrap();
    until("the other's rows are served", || {
        sidecar.get("/v1/tables/t/rows").json["rows"] == json!([{ "id": 2 }])
    });
    assert!(sidecar.log().contains("different database"));
}
