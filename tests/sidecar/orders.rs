//! An order flow over HTTP.

use std::thread;

use serde_json::{Value, json};

use crate::harness::{Kind, Master, Sidecar};

on_masters!([sqlite, postgres, mariadb]: an_order_is_placed_in_one_request);
on_masters!([postgres]: json_columns_compute_nothing);

const SHOP: &str = "
    CREATE TABLE product (id integer PRIMARY KEY, kind WORDS, stock integer NOT NULL CHECK (stock >= 0), version integer NOT NULL);
    CREATE TABLE sale (id AUTO, items integer);
    CREATE TABLE line (id AUTO, sale_id integer NOT NULL, product_id integer NOT NULL, quantity integer,
        FOREIGN KEY (sale_id) REFERENCES sale (id), FOREIGN KEY (product_id) REFERENCES product (id));";

fn order(quantities: [i32; 2]) -> Value {
    let mut operations = vec![json!({ "op": "insert", "table": "sale", "row": {} })];
    for (product, quantity) in (1..).zip(quantities) {
        operations.extend([
            json!({ "op": "update", "table": "product", "key": [product], "row": { "stock": { "$add": -quantity } } }),
            json!({ "op": "insert", "table": "line", "row": { "sale_id": { "$ref": [0, "id"] }, "product_id": product, "quantity": quantity } }),
            json!({ "op": "upsert", "table": "sale", "key": [{ "$ref": [0, "id"] }], "row": { "items": { "$add": quantity } } }),
        ]);
    }
    json!({ "operations": operations })
}

async fn an_order_is_placed_in_one_request(kind: Kind) {
    let master = Master::new(kind, SHOP);
    let sidecar = Sidecar::ready(&master, "version_column = 'version'");
    let put = |id: i32, headers: &[(&str, &str)], row: Value| {
        sidecar.send("PUT", &format!("/v1/tables/product/rows/{id}"), headers, row.to_string())
    };

    let stocked = sidecar.post(
        "/v1/tables/product/rows?etags=true",
        json!([{ "id": 1, "kind": "mug", "stock": 50 }, { "id": 3, "stock": 0 }]),
    );
    assert_eq!(
        stocked.expect(201)["rows"][1],
        json!({ "id": 3, "kind": null, "stock": 0, "version": 1 })
    );
    assert_eq!(
        stocked.json["etags"][0].as_str(),
        sidecar.get("/v1/tables/product/rows/1").header("etag")
    );
    assert_eq!(
        put(2, &[], json!({ "stock": 5 })).header("location"),
        Some("/v1/tables/product/rows/2")
    );
    assert_eq!(
        *put(2, &[], json!({ "kind": "mug", "stock": { "$add": 15 } })).expect(200),
        json!({ "id": 2, "kind": "mug", "stock": 20, "version": 2 })
    );
    put(2, &[("if-none-match", "*")], json!({ "stock": 0 })).refused(412, "precondition_failed");
    put(4, &[("if-match", "*")], json!({ "stock": 0 })).refused(404, "not_found");
    assert!(
        sidecar
            .post(
                "/v1/tables/product/rows",
                json!([{ "id": 5, "stock": 1 }, { "id": 1, "stock": 1 }])
            )
            .refused(409, "duplicate_key")
            .contains("operation 1")
    );

    // The second product runs out after ten of them.
    let statuses = thread::scope(|scope| {
        let buyers = Vec::from_iter(
            (0..16).map(|_| scope.spawn(|| sidecar.post("/v1/transactions", order([1, 2])).status)),
        );
        Vec::from_iter(buyers.into_iter().map(|buyer| buyer.join().unwrap()))
    });
    assert_eq!(
        [200, 409].map(|wanted| statuses.iter().filter(|status| **status == wanted).count()),
        [10, 6],
        "{statuses:?}"
    );
    assert_eq!(master.sql("SELECT stock, version FROM product ORDER BY id"), "40|11\n0|12\n0|1");

    let totals = json!({ "group": ["product.kind"], "values": { "lines": "count", "sold": "sum(quantity)" } });
    assert_eq!(
        sidecar.post("/v1/tables/line/aggregate", totals).text,
        r#"{"rows":[{"product.kind":"mug","lines":20,"sold":30}]}"#
    );
    let largest = json!({ "join": "lines", "select": ["quantity", "product.stock"], "order": ["-quantity"], "limit": 1 });
    let last = sidecar.post(
        "/v1/tables/sale/query",
        json!({ "select": ["items"], "expand": [largest], "offset": 9 }),
    );
    assert_eq!(
        last.text,
        r#"{"rows":[{"items":3,"lines":[{"quantity":2,"product.stock":0}]}],"next":null}"#
    );

    let restock = json!({ "filter": "stock < ? & kind is not null", "params": [5], "set": { "stock": { "$add": 7 } } });
    assert_eq!(
        *sidecar.post("/v1/tables/product/update", restock).expect(200),
        json!({ "updated": 1 })
    );
    assert_eq!(
        sidecar.row("product", 2),
        json!({ "id": 2, "kind": "mug", "stock": 7, "version": 13 })
    );
    assert!(
        sidecar
            .post("/v1/tables/product/update", json!({ "set": { "stock": 0 } }))
            .refused(400, "invalid")
            .contains("needs a filter")
    );
    assert_eq!(sidecar.drift(), Some(0));
}

async fn json_columns_compute_nothing(kind: Kind) {
    let master = Master::new(
        kind,
        "CREATE TABLE t (id integer PRIMARY KEY, j jsonb); INSERT INTO t VALUES (1, '5')",
    );
    let sidecar = Sidecar::ready(&master, "");
    for plain in [json!({ "$add": 1 }), json!({ "$ref": [0, "id"] })] {
        assert_eq!(
            sidecar.patch("/v1/tables/t/rows/1", json!({ "j": plain })).expect(200)["j"],
            plain
        );
    }
}

#[test]
fn a_token_reaches_no_other_table_by_the_new_ways() {
    let master = Master::new(Kind::Sqlite, SHOP);
    let tokens = "[[tokens]]\ntoken = 'lines'\nscope = 'write'\ntables = ['line']\n[[tokens]]\ntoken = 'reader'\nscope = 'read'";
    let mut sidecar = Sidecar::ready(&master, tokens);

    sidecar.token = Some("lines".into());
    for (path, body) in [
        ("line/aggregate", json!({ "group": ["product.kind"] })),
        ("line/aggregate", json!({ "values": { "most": "max(product.stock)" } })),
        ("product/aggregate", json!({ "values": { "n": "count" } })),
        ("line/query", json!({ "select": ["product.stock"] })),
        ("line/query", json!({ "select": ["product.stock"], "etags": true })),
        ("line/query", json!({ "expand": [{ "join": "sale", "limit": 1 }] })),
        (
            "line/update",
            json!({ "filter": "product.stock > ?", "params": [0], "set": { "quantity": 1 } }),
        ),
        ("product/update", json!({ "all": true, "set": { "stock": 1 } })),
        ("product/rows", json!([])),
    ] {
        sidecar.post(&format!("/v1/tables/{path}"), body).refused(403, "forbidden");
    }
    sidecar.send("PUT", "/v1/tables/sale/rows/1", &[], "{}").refused(403, "forbidden");

    sidecar.token = Some("reader".into());
    sidecar.send("PUT", "/v1/tables/sale/rows/1", &[], "{}").refused(403, "forbidden");
    sidecar
        .post("/v1/tables/sale/update", json!({ "all": true, "set": { "items": 1 } }))
        .refused(403, "forbidden");
    assert_eq!(
        sidecar.post("/v1/tables/sale/aggregate", json!({ "values": { "n": "count" } })).text,
        r#"{"rows":[{"n":0}]}"#
    );
}

#[test]
fn a_long_aggregate_arrives_whole() {
    let master = Master::new(Kind::Sqlite, "CREATE TABLE t (id integer PRIMARY KEY, word text)");
    master.generate("t", "i, printf('%0500d', i)", 5000);
    let groups = Sidecar::ready(&master, "").post(
        "/v1/tables/t/aggregate",
        json!({ "group": ["word"], "values": { "id": "max(id)" } }),
    );
    assert!(
        groups.expect(200)["rows"]
            .as_array()
            .unwrap()
            .iter()
            .map(|row| row["id"].as_u64().unwrap())
            .eq(1..=5000)
    );
}
