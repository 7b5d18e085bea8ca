//! The master decides who gets in, and what each role sees.

use super::{FIRST, ITEMS, PASSWORD, create_role, failed, log_in, serving};
use crate::harness::{Front, Kind, Master, Wire, hand_over, until};

on_masters!([postgres, postgres18]: privileges_hold_for_local_answers, a_copy_with_other_rows_does_not_answer);
on_masters!([postgres]: a_client_has_none_of_nearcopys_credentials, a_search_path_finds_the_same_table);

const DENIED: &str = "42501";

async fn privileges_hold_for_local_answers(kind: Kind) {
    let master = Master::new(kind, ITEMS);
    let role = create_role(&master);
    let (front, mut admin) = serving(&master, "");
    assert_eq!(log_in(&front, &master, "a guess").err().unwrap(), "28P01");
    let mut wire = log_in(&front, &master, PASSWORD).unwrap();
    assert_eq!(wire.sql("SELECT current_user"), role);
    assert_eq!(
        [wire.try_sql(FIRST), wire.try_sql("SELECT count(*) FROM item")],
        [failed(DENIED), failed(DENIED)]
    );

    admin.sql(&format!("GRANT SELECT (id, stock) ON item TO {role}"));
    assert_eq!(front.await_local(&mut wire, FIRST), "10");
    for query in [
        "SELECT * FROM item",
        "SELECT id FROM item WHERE secret = 'hidden'",
        "SELECT count(secret) FROM item",
        "SELECT id FROM (SELECT * FROM item) everything",
        "SELECT EXISTS (SELECT 1 FROM item WHERE secret IS NULL)",
    ] {
        front.await_local(&mut admin, query);
        assert_eq!(wire.try_sql(query), failed(DENIED), "{query}");
    }

    // However the role is taken on, it is the one that counts.
    let secret = "SELECT secret FROM item WHERE id = 1";
    let demotion = format!("set_config('role', '{role}', false)");
    admin.sql(&format!(
        "CREATE FUNCTION demote() RETURNS text LANGUAGE sql AS $$ SELECT {demotion} $$;
        CREATE VIEW demoting AS SELECT {demotion};
        CREATE TABLE by_default (said text DEFAULT {demotion});
        CREATE TABLE by_check (said text CHECK ({demotion} <> ''));
        CREATE TABLE by_rule (said text);
        CREATE RULE demote AS ON INSERT TO by_rule DO ALSO SELECT {demotion}"
    ));
    for (change, back) in [
        (format!("SET ROLE {role}"), "RESET ROLE"),
        (format!("SET SESSION AUTHORIZATION {role}"), "DISCARD ALL"),
        (format!("BEGIN; SET LOCAL ROLE {role}"), "ROLLBACK"),
        ("SELECT demote()".into(), "RESET ROLE"),
        ("SELECT * FROM demoting".into(), "RESET ROLE"),
        ("INSERT INTO by_default DEFAULT VALUES".into(), "RESET ROLE"),
        ("INSERT INTO by_check DEFAULT VALUES".into(), "RESET ROLE"),
        ("INSERT INTO by_rule DEFAULT VALUES".into(), "RESET ROLE"),
    ] {
        front.await_local(&mut admin, secret);
        admin.sql(&change);
        assert_eq!(admin.try_sql(secret), failed(DENIED), "{change}");
        admin.sql(back);
    }

    // What goes through the front holds at once, and what goes past it soon.
    front.await_local(&mut wire, FIRST);
    admin.sql(&format!("REVOKE ALL ON item FROM {role}"));
    assert_eq!(wire.try_sql(FIRST), failed(DENIED));
    admin.sql(&format!(
        "GRANT SELECT ON item TO {role};
        CREATE FUNCTION expel() RETURNS void LANGUAGE sql AS 'REVOKE ALL ON item FROM {role}';
        PREPARE later AS SELECT expel()"
    ));
    front.await_local(&mut wire, FIRST);
    admin.sql("EXECUTE later");
    assert_eq!(wire.try_sql(FIRST), failed(DENIED));
    admin.sql(&format!("ALTER ROLE {role} SUPERUSER"));
    front.await_local(&mut wire, secret);
    master.sql(&format!("ALTER ROLE {role} NOSUPERUSER"));
    until("the role is refused", || wire.try_sql(secret) == failed(DENIED));

    admin.sql(&format!("GRANT SELECT ON item TO {role}"));
    front.await_local(&mut wire, "SELECT id FROM public.item");
    admin.sql("REVOKE USAGE ON SCHEMA public FROM PUBLIC");
    assert_eq!(
        [wire.try_sql("SELECT id FROM public.item"), wire.try_sql(FIRST)],
        [failed(DENIED), failed("42P01")]
    );
}

async fn a_copy_with_other_rows_does_not_answer(kind: Kind) {
    let schema = "
        CREATE TABLE note (id integer PRIMARY KEY, hidden integer); INSERT INTO note VALUES (1, 5), (2, 6);
        CREATE TABLE some_rows AS TABLE note; ALTER TABLE some_rows ADD PRIMARY KEY (id);";
    let master = Master::new(kind, &format!("{ITEMS}{schema}"));
    let role = create_role(&master);
    master.sql(&format!("GRANT SELECT ON item TO {role}"));
    let rules = "[tables.note]\nexclude_columns = ['hidden']\n[tables.some_rows]\nfilter = 'id = ?'\nparams = [1]";
    let (front, mut admin) = serving(&master, rules);
    assert_eq!(admin.sql("SELECT count(*) FROM some_rows"), "2");
    assert_eq!(admin.sql("SELECT * FROM note ORDER BY id"), "1|5\n2|6");

    let mut wire = log_in(&front, &master, PASSWORD).unwrap();
    assert_eq!(front.await_local(&mut wire, "SELECT count(*) FROM item"), "5");
    admin.sql(
        "ALTER TABLE item ENABLE ROW LEVEL SECURITY; CREATE POLICY few ON item USING (id < 3)",
    );
    assert_eq!(wire.sql("SELECT count(*) FROM item"), "2");

    assert_eq!(front.await_local(&mut admin, "SELECT count(*) FROM note"), "2");
    admin.sql("CREATE TABLE later () INHERITS (note); INSERT INTO later VALUES (3, 7)");
    assert_eq!(admin.sql("SELECT count(*) FROM note"), "3");
}

async fn a_search_path_finds_the_same_table(kind: Kind) {
    let master = Master::new(
        kind,
        &format!(
            "{ITEMS} CREATE SCHEMA other; SET search_path = other; {}",
            ITEMS.replace("10 *", "-1 *")
        ),
    );
    let (front, mut wire) = serving(&master, "");
    wire.sql("UPDATE pg_settings SET setting = 'other' WHERE name = 'search_path'");
    assert_eq!(wire.sql(FIRST), "-1");
    wire.sql("SET search_path = missing, other, public");
    assert_eq!(front.await_local(&mut wire, FIRST), "-1");
    wire.sql("CREATE SCHEMA missing; CREATE VIEW missing.item AS SELECT 1 AS id, 99 AS stock");
    assert_eq!(wire.sql(FIRST), "99");
}

async fn a_client_has_none_of_nearcopys_credentials(kind: Kind) {
    let master = Master::private(kind, ITEMS);
    let server = master.server();
    let directory = server.directory.display();
    master.sql(
        "CREATE ROLE localhost LOGIN SUPERUSER; CREATE ROLE keeper LOGIN SUPERUSER PASSWORD 'own'",
    );
    let access = "hostssl all localhost all cert\nhost all keeper all scram-sha-256\nhost all postgres all trust\nlocal all all trust\n";
    std::fs::write(server.directory.join("data/pg_hba.conf"), access).unwrap();
    hand_over(&server.directory.join("ca.pem"));
    server.restart_with(&[
        &format!("--ssl_ca_file={directory}/ca.pem"),
        &format!("--unix_socket_directories={directory}/data"),
    ]);

    let (port, name) = (server.port, &master.name);
    for (user, url) in [
        ("keeper", format!("postgres://keeper:own@127.0.0.1:{port}/{name}")),
        (
            "localhost",
            format!(
                "postgres://localhost@127.0.0.1:{port}/{name}?sslmode=require&sslcert={directory}/cert.pem&sslkey={directory}/key.pem"
            ),
        ),
        ("keeper", format!("postgres://keeper@/{name}?host={directory}/data&port={port}")),
    ] {
        let front = Front::at(&master, &url, "");
        let refusal = Wire::log_in(front.port, &[("user", user), ("database", name)], "a guess")
            .err()
            .unwrap();
        assert!(refusal.field('C').starts_with("28"), "{url}: {refusal:?}");
    }
}
