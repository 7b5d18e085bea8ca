//! A `--table` that matches nothing.

use rustix::process::Signal;

use crate::harness::{Kind, Master, Sidecar, nearcopy, until};

on_masters!([sqlite, postgres, mariadb]: a_mistyped_table_costs_no_copy);

const SHOP: &str = "
    CREATE TABLE product (id integer PRIMARY KEY);
    CREATE TABLE customer (id integer PRIMARY KEY);
    INSERT INTO product VALUES (1);
    INSERT INTO customer VALUES (1);";

fn serve(master: &Master, url: &str, data: &str, tables: &[&str]) -> Sidecar {
    let mut command = nearcopy(master.directory.path());
    command.args(["serve", "--listen", "127.0.0.1:0", "--follow", "--master", url, "--data", data]);
    command.args(tables.iter().flat_map(|table| ["--table", table]));
    Sidecar::spawn(command, master.directory.path().into())
}

/// The rows of both tables that `data` has, by a sidecar whose master is away.
fn stored(master: &Master, data: &str) -> [serde_json::Value; 2] {
    let mut sidecar = serve(master, &master.absent_url(), data, &[]);
    let counts = ["product", "customer"].map(|table| sidecar.count(table));
    assert_eq!(sidecar.stop(Signal::TERM), Some(0));
    counts
}

async fn a_mistyped_table_costs_no_copy(kind: Kind) {
    let master = Master::new(kind, SHOP);
    let both = ["product", "customer"];
    let mut first = serve(&master, &master.url, "data", &both);
    first.await_ready();
    first.stop(Signal::TERM);

    for mistyped in ["prodcut", "nothing*"] {
        let mut sidecar = serve(&master, &master.url, "data", &[mistyped]);
        until("the slip is noticed", || sidecar.get("/readyz").text.contains("--table"));
        sidecar.get("/readyz").refused(503, "not_ready");
        sidecar.get("/v1/tables/product/rows/1").refused(404, "unknown_table");
        assert!(sidecar.cli(&["status"]).1.contains(mistyped));

        let (exit, printed) = sidecar.cli(&["verify"]);
        assert!(exit == 2 && printed.contains("no table to compare"), "{printed}");
        assert_eq!(sidecar.cli(&["backup", &format!("saved-{mistyped}")]).0, 0);
        sidecar.stop(Signal::TERM);
        assert_eq!(stored(&master, &format!("saved-{mistyped}")), [1, 1]);
    }

    // The copy that is kept misses this row, and must not count as current without it.
    let mut partly = serve(&master, &master.url, "data", &["product", "clients"]);
    partly.await_ready();
    master.sql("INSERT INTO customer VALUES (2); INSERT INTO product VALUES (2)");
    until("the other table goes on", || partly.count("product") == 2);
    partly.stop(Signal::TERM);
    assert_eq!(stored(&master, "data"), [2, 1]);

    let mut offline = serve(&master, &master.absent_url(), "data", &["product", "clients"]);
    assert!(offline.count("customer").is_null(), "it is not served, even without the master");
    offline.stop(Signal::TERM);

    let mut corrected = serve(&master, &master.url, "data", &both);
    until("the kept copy catches up", || corrected.count("customer") == 2);
    corrected.stop(Signal::TERM);

    let mut narrowed = serve(&master, &master.url, "data", &["product"]);
    narrowed.await_ready();
    narrowed.stop(Signal::TERM);
    assert!(stored(&master, "data")[1].is_null(), "a table that is left out on purpose goes");
}
