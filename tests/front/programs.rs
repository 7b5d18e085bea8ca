//! PostgreSQL's own programs, over each kind of connection.

use super::{FIRST, ITEMS, PASSWORD, create_role, serving};
use crate::harness::{Kind, Master, Sidecar, certificate, output, postgres_program};

on_masters!([postgres]: psql_and_pg_dump_work, clients_connect_by_tls_and_by_a_socket);

async fn psql_and_pg_dump_work(kind: Kind) {
    let master = Master::new(kind, ITEMS);
    let (front, _) = serving(&master, "");
    let commands = [
        ("psql", &["-X", "-c", "\\d item", "-c", "\\dt", "-c", "TABLE item", "-c", FIRST][..]),
        ("pg_dump", &[]),
    ];
    for (program, arguments) in commands {
        let [ours, theirs] = [front.url(), master.url.clone()].map(|url| {
            let printed = output(postgres_program(program).args(arguments).arg(url));
            // Each dump has a key of its own.
            Vec::from_iter(
                printed.lines().filter(|line| !line.contains("restrict ")).map(str::to_owned),
            )
        });
        assert_eq!(ours, theirs);
        assert!(ours.iter().any(|line| line.contains("hidden")));
    }

    let other = front.url().replace(&master.name, "postgres");
    assert_eq!(
        output(postgres_program("psql").args(["-XAtc", "SELECT current_database()", &other])),
        "postgres"
    );
}

async fn clients_connect_by_tls_and_by_a_socket(kind: Kind) {
    let master = Master::new(kind, ITEMS);
    let name = create_role(&master);
    master.sql(&format!("GRANT SELECT ON item TO {name}"));
    let directory = master.directory.path();
    certificate(directory);

    let shown = directory.display();
    let config = format!(
        "follow = true\npg_listen = ['127.0.0.1:0', 'unix:{shown}/.s.PGSQL.6432']\n\
         tls_cert = '{shown}/cert.pem'\ntls_key = '{shown}/key.pem'"
    );
    let sidecar = Sidecar::at(&master, &master.url, &format!("listen = '127.0.0.1:0'\n{config}"));
    let log = sidecar.log();
    let port = log.split_once("connect to 127.0.0.1:").unwrap().1.lines().next().unwrap();

    for place in [
        format!(
            "host=localhost hostaddr=127.0.0.1 port={port} sslmode=verify-full sslrootcert={shown}/ca.pem"
        ),
        format!("host={shown} port=6432"),
    ] {
        let target = format!("{place} user={name} dbname={name} password='{PASSWORD}'");
        assert_eq!(output(postgres_program("psql").args(["-XAtc", FIRST, &target])), "10");
    }
}
