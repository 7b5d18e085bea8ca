//! The OpenAPI document, against real requests and replies.

use std::collections::BTreeSet;

use serde_json::{Value, json};

use super::music;

/// Why `body` does not fit `schema`, if it does not.
fn objection(components: &Value, schema: &Value, body: &Value) -> Option<String> {
    let (mut compiler, mut schemas) = (boon::Compiler::new(), boon::Schemas::new());
    compiler
        .add_resource("urn:nearcopy", json!({ "allOf": [schema], "components": components }))
        .unwrap();
    let index = compiler.compile("urn:nearcopy", &mut schemas).unwrap();
    schemas.validate(body, index).err().map(|error| format!("{error:#} in {body}"))
}

/// Checks a reply against `schema`, refusing members that the document does not list.
#[track_caller]
fn validate(document: &Value, schema: &Value, body: &Value) {
    let closed = document["components"]
        .to_string()
        .replace("\"properties\":", "\"additionalProperties\":false,\"properties\":");
    assert_eq!(objection(&serde_json::from_str(&closed).unwrap(), schema, body), None);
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
            assert_eq!(
                objection(
                    &document["components"],
                    &request["content"]["application/json"]["schema"],
                    &body(name)
                ),
                None
            );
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

/// Each member of each body in turn gets values of every type. Names are left alone: a schema
/// cannot say which columns a table has.
#[test]
fn a_request_is_accepted_just_if_its_schema_says_so() {
    let (_master, sidecar) = music("");
    let document = sidecar.get("/openapi.json").json;
    let values =
        json!([null, true, 0, 1, -1, 0.5, 2.0, 4294967296_u64, "", "1", "string", [], [null], {}]);
    let read = json!({ "table": "album", "expand": [{ "join": "artist" }] });
    let operation = json!({ "op": "update", "table": "album", "key": [1], "row": {} });

    for (path, body, inside, members) in [
        (
            "/v1/tables/{table}/query",
            json!({}),
            "",
            "params select expand order limit offset etags integers max_stale min_position unknown",
        ),
        (
            "/v1/tables/{table}/aggregate",
            json!({ "group": ["id"] }),
            "",
            "group values order limit offset integers max_stale unknown",
        ),
        (
            "/v1/tables/{table}/update",
            json!({ "all": true, "set": { "title": "x" } }),
            "",
            "all set params unknown",
        ),
        ("/v1/tables/{table}/delete", json!({ "filter": "id is null" }), "", "all unknown"),
        ("/v1/reads", json!({ "reads": [read] }), "", "reads etags integers"),
        ("/v1/reads", json!({ "reads": [read] }), "/reads/0", "select offset etags unknown"),
        (
            "/v1/reads",
            json!({ "reads": [read] }),
            "/reads/0/expand/0",
            "select order limit offset unknown",
        ),
        (
            "/v1/transactions",
            json!({ "operations": [operation] }),
            "",
            "operations etags max_stale unknown",
        ),
        (
            "/v1/transactions",
            json!({ "operations": [operation] }),
            "/operations/0",
            "op row if_match unknown",
        ),
        (
            "/v1/resyncs",
            json!({ "wait": true }),
            "",
            "tables speed rows_per_second dry_run full unknown",
        ),
    ] {
        let schema = &document["paths"][path]["post"]["requestBody"]["content"]["application/json"]
            ["schema"];
        for (member, value) in members
            .split(' ')
            .flat_map(|member| values.as_array().unwrap().iter().map(move |value| (member, value)))
        {
            let mut body = body.clone();
            body.pointer_mut(inside).unwrap()[member] = value.clone();

            let reply = sidecar.post(&path.replace("{table}", "album"), body.clone());
            let lacks_filter = reply.text.contains("no filter");
            let is_described = objection(&document["components"], schema, &body).is_none();
            assert!(
                lacks_filter || is_described == (reply.status != 400),
                "{path} {body}: {}",
                reply.text
            );
        }
    }
}
