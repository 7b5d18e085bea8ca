//! Binary columns that hold text.

use serde_json::json;

use crate::harness::{Kind, Master, Sidecar};

on_masters!([postgres, mariadb]: bytes_can_be_given_as_text);

async fn bytes_can_be_given_as_text(kind: Kind) {
    let binary = if kind.is_postgres() { "bytea" } else { "varbinary(255)" };
    let master = Master::new(
        kind,
        &format!("CREATE TABLE page (title {binary} PRIMARY KEY, views integer)"),
    );
    let sidecar = Sidecar::ready(&master, "");
    let title = json!({ "$text": "Café" });

    sidecar.post("/v1/tables/page/rows", json!({ "title": title, "views": 1 })).expect(201);
    let path = "/v1/tables/page/rows/%7B%22$text%22:%22Caf%C3%A9%22%7D";
    sidecar.patch(path, json!({ "views": 2 })).expect(200);

    assert_eq!(master.sql("SELECT views FROM page WHERE title = 'Café'"), "2");
    assert_eq!(*sidecar.get(path).expect(200), json!({ "title": "Q2Fmw6k=", "views": 2 }));
    let listed = json!({ "filter": "title in ?", "params": [[title]] });
    assert_eq!(sidecar.post("/v1/tables/page/count", listed).json["count"], 1);
    assert!(
        sidecar.get("/v1/tables/page/rows/Main_Page").refused(400, "invalid").contains("$text")
    );
}
