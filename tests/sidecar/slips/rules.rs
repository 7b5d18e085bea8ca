//! Rules for tables that are not there.

use serde_json::json;

use super::check;
use crate::harness::{Kind, Master, Sidecar, until};

on_masters!([sqlite, postgres, mariadb]:
    a_misspelt_rule_serves_no_secret,
    a_rule_may_name_the_schema,
    a_new_rule_hides_from_the_start,
);

const SHOP: &str = "
    CREATE TABLE customers (id integer PRIMARY KEY, password_hash WORDS);
    CREATE TABLE orders (id integer PRIMARY KEY, note WORDS);
    CREATE VIEW v_orders AS SELECT id FROM orders;
    INSERT INTO customers VALUES (1, 'HASH');
    INSERT INTO orders VALUES (1, 'soon');";

async fn a_misspelt_rule_serves_no_secret(kind: Kind) {
    let master = Master::new(kind, SHOP);
    for (config, slip) in [
        ("[tables.custmers]\nexclude_columns = ['password_hash']", "custmers"),
        ("[tables.Customers]\ncolumns = ['id']", "Customers"),
        ("[tables.customer]\nfilter = 'id > ?'\nparams = [1]", "customer"),
        ("[tables.customer_accounts]\nexclude_columns = ['password_hash']", "customer_accounts"),
        ("[tables.'pubic.customers']\nexclude_columns = ['password_hash']", "pubic.customers"),
        ("[tables.customers]\nexclude_columns = ['pasword_hash']", "pasword_hash"),
        ("[tables.clients]\nexclude_columns = ['password_hash']", "clients"),
        ("exclude = ['shop.public.customers']", "shop.public.customers"),
        ("exclude = ['customers, vault']", "customers, vault"),
        ("exclude = ['cust%']", "cust%"),
        ("exclude = ['costumers']", "costumers"),
        ("exclude = ['custmer*']", "custmer*"),
    ] {
        let (exit, printed) = check(&master, config);
        assert!(exit == 1 && printed.contains(slip), "{config}: {printed}");

        let sidecar = Sidecar::ready(&master, config);
        for path in ["rows/1", "rows?max_stale=0"] {
            let reply = sidecar.get(&format!("/v1/tables/customers/{path}"));
            assert!(reply.refused(503, "not_ready").contains(slip), "{config}: {}", reply.text);
        }
        assert_eq!(sidecar.row("orders", 1)["note"], "soon");
    }
}

async fn a_rule_may_name_the_schema(kind: Kind) {
    let master = Master::new(kind, SHOP);
    let schema = master.pick("main", "public", &master.name);
    let section = format!("[tables.'{schema}.customers']\nexclude_columns = ['password_hash']");
    for tables in [
        format!("include = ['{schema}.customers']"),
        format!("include = ['{schema}.*']\nexclude = ['{schema}.orders']"),
        format!("exclude = ['{schema}.ord*']"),
    ] {
        let config = format!("{tables}\n{section}");
        let (exit, printed) = check(&master, &config);
        assert_eq!(exit, 0, "{config}: {printed}");

        let sidecar = Sidecar::ready(&master, &config);
        assert_eq!(sidecar.row("customers", 1), json!({ "id": 1 }));
        sidecar.get("/v1/tables/orders/rows/1").refused(404, "unknown_table");
    }

    // A view that is excluded is there, though it would not be copied anyway.
    assert_eq!(check(&master, "exclude = ['v_orders']").0, 0);

    let twice = format!("{section}\n[tables.customers]\nindexes = [['password_hash']]");
    Sidecar::ready(&master, &twice).get("/v1/tables/customers/rows/1").refused(503, "not_ready");
}

async fn a_new_rule_hides_from_the_start(kind: Kind) {
    let master = Master::new(kind, SHOP);
    let away = master.absent_url();
    let mut sidecar = Sidecar::ready(&master, "follow = true");
    let restart = |sidecar: &mut Sidecar, url: &str, rule: &str| {
        sidecar.restart_with(url, &format!("follow = true\n[tables.customers]\n{rule}"));
    };

    let rules =
        ["exclude_columns = ['password_hash']", "columns = []", "filter = 'id > ?'\nparams = [1]"];
    for rule in rules {
        restart(&mut sidecar, &away, rule);
        sidecar.get("/v1/tables/customers/rows").refused(503, "not_ready");
        assert_eq!(sidecar.count("orders"), 1, "{rule}");
    }

    // The copy is still there, and a rule that hides none of it does not hold it back.
    restart(&mut sidecar, &away, "columns = ['password_hash']");
    assert_eq!(sidecar.row("customers", 1)["password_hash"], "HASH");

    let both = "columns = []\nfilter = 'id > ?'\nparams = [0]";
    restart(&mut sidecar, &master.url, both);
    until("the new copy is served", || sidecar.row("customers", 1) == json!({ "id": 1 }));
    master.sql("INSERT INTO customers VALUES (2, 'HASH')");
    until("it is kept current", || sidecar.row("customers", 2) == json!({ "id": 2 }));
    restart(&mut sidecar, &away, both);
    assert_eq!(sidecar.row("customers", 1), json!({ "id": 1 }));
}

#[test]
fn check_fails_on_a_token_for_no_table() {
    let master = Master::new(Kind::Sqlite, SHOP);
    let token = |table| format!("[[tokens]]\ntoken = 'a'\nscope = 'read'\ntables = ['{table}']");
    let (exit, printed) = check(&master, &token("ordres"));
    assert!(exit == 1 && printed.contains("ordres"), "{printed}");
    assert_eq!(check(&master, &token("main.orders")).0, 0);

    // One file may serve hosts that each copy other tables.
    let (exit, printed) = check(&master, &format!("include = ['customers']\n{}", token("orders")));
    assert!(exit == 0 && printed.contains(r#""orders" is not included"#), "{printed}");
}

#[test]
fn a_rule_that_is_no_slip_fails_the_check_and_holds_back_nothing() {
    let master = Master::new(Kind::Sqlite, SHOP);
    for (config, rule) in [
        ("exclude = ['orders_old']", "orders_old"),
        ("exclude = ['orders_*']", "orders_*"),
        ("include = ['*s', 'invoice*']", "invoice*"),
        ("[tables.invoices]\nexclude_columns = ['iban']", "invoices"),
        ("[tables.orders_old]\nexclude_columns = ['note']", "orders_old"),
        ("[tables.ordres]\nindexes = [['note']]", "ordres"),
        ("[tables.orders]\njoins.buyer = { table = 'buyers' }", "buyers"),
    ] {
        let (exit, printed) = check(&master, config);
        assert!(exit == 1 && printed.contains(rule), "{config}: {printed}");

        let sidecar = Sidecar::ready(&master, config);
        assert_eq!([sidecar.count("customers"), sidecar.count("orders")], [1, 1], "{config}");
        assert!(sidecar.log().contains(rule), "{config}");
        let (exit, printed) = sidecar.cli(&["verify"]);
        assert!(exit == 0 && printed.contains(rule), "{config}: {printed}");
    }
}

#[test]
fn dropping_a_hidden_table_withholds_no_other_but_renaming_it_does() {
    let master =
        Master::new(Kind::Sqlite, &format!("{SHOP} CREATE TABLE orders2 (id integer PRIMARY KEY)"));
    let config = "exclude = ['orders2']\n[tables.customers]\nexclude_columns = ['password_hash']";
    let sidecar = Sidecar::ready(&master, config);

    master.sql("DROP TABLE orders2; ALTER TABLE customers RENAME TO customer");
    until("both are noticed", || sidecar.table_status("customer")["state"] == "skipped");
    assert_eq!(sidecar.count("orders"), 1);
}
