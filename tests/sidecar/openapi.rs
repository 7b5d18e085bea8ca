//! The OpenAPI document, against real requests and replies.

use std::collections::BTreeSet;

use serde_json::{Value, json};

use super::music;

/// Checks `body` against `schema`, refusing members that the document does not list.
#[track_caller]
fn validate(document: &Value, schema: &Value, body: &Value) {
    let components = document["components"]
        .to_string()
        .replace("\"properties\":", "\"additionalProperties\":false,\"properties\":");
    let root = json!({ "allOf": [schema], "components": serde_json::from_str::<Value>(&components).unwrap() });
    let (mut compiler, mut schemas) = (boon::Compiler::new(), boon::Schemas::new());
    compiler.add_resource("urn:nearcopy", root).unwrap();
    let index = compiler.compile("urn:nearcopy", &mut schemas).unwrap();
    schemas.validate(body, index).unwrap_or_else(|error| panic!("{error:#} in {body}"));
}

#[test]
fn every_operation_answers_as_it_is_described() {
    let (master, sidecar) = music("");
    master.sql("UPDATE album SET title = 'Uno' WHERE id = 1");
    let document = sidecar.get("/openapi.json").json;
    let body = |operation: &str| match operation {
        "query" => {
            json!({ "filter": "id > ?", "params": [0], "order": ["-id"], "select": ["id"], "expand": ["artist"], "limit": 1, "etags": true })
        }
        "reads" => {
            json!({ "reads": [{ "table": "album", "key": [1] }, { "table": "album", "limit": 1 }], "etags": true, "max_stale": "1h" })
        }
        "aggregate" => json!({ "group": ["artist.name"], "values": { "n": "count" } }),
        "update_rows" => json!({ "set": { "title": "y" }, "all": true }),
        "insert_row" => json!({ "id": 9 }),
        "delete_rows" => json!({ "filter": "id = ?", "params": [9] }),
        "transaction" => {
            json!({ "operations": [{ "op": "update", "table": "album", "key": [3], "row": { "title": "x" }, "if_match": "*" }] })
        }
        "start_resync" => {
            json!({ "tables": ["album"], "speed": 1, "dry_run": true, "full": true, "wait": true })
        }
        "set_resync_speed" => json!({ "speed": 0.5 }),
        "backup" => json!({ "directory": master.path("backup") }),
        _ => json!({}),
    };
    let mut succeeded = BTreeSet::new();
    let mut operations = Vec::from_iter(document["paths"].as_object().unwrap().iter().flat_map(
        |(path, methods)| {
            methods
                .as_object()
                .unwrap()
                .iter()
                .map(move |(method, operation)| (method, path, operation))
        },
    ));
    operations.sort_by_key(|(method, ..)| std::cmp::Reverse(*method));
    for (table, (method, path, operation)) in ["album", "nothing"]
        .iter()
        .flat_map(|table| operations.iter().map(move |operation| (table, operation)))
    {
        let name = operation["operationId"].as_str().unwrap();
        for parameter in operation["parameters"].as_array().unwrap() {
            assert!(
                document.pointer(&parameter["$ref"].as_str().unwrap()[1..]).is_some(),
                "{parameter}"
            );
        }
        let sent = operation.get("requestBody").map(|request| {
            validate(&document, &request["content"]["application/json"]["schema"], &body(name));
            body(name).to_string()
        });
        let path = path.replace("{table}", table).replace("{key}", "2").replace("{id}", "1");
        let response = sidecar
            .open(&method.to_uppercase(), &path, &[], sent.unwrap_or_default().as_bytes())
            .unwrap();
        let described = &operation["responses"][if response.status().is_success() {
            response.status().as_str().to_owned()
        } else {
            "default".into()
        }];
        assert!(described.is_object(), "{name}: {}", response.status());
        succeeded.extend(response.status().is_success().then_some(name));
        let Some(media) = response.headers().get("content-type") else { continue };
        let media = media.to_str().unwrap().split(';').next().unwrap().to_owned();
        let schema = described["content"][&media].get("schema").expect(name);
        if media.ends_with("json") {
            validate(
                &document,
                schema,
                &serde_json::from_reader(response.into_body().into_reader()).unwrap(),
            );
        }
    }
    assert_eq!(succeeded.len(), operations.len(), "{succeeded:?}");
}
