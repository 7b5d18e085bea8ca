//! The OpenAPI document, made from the table of routes.

use nearcopy_core::Result;
use serde_json::{Value, json};

use super::json::{from_json, to_json};
use super::reply::{CODES, JSON, PROBLEM};
use super::routes::{ROUTES, Route};

fn reference(kind: &str, name: &str) -> Value {
    json!({ "$ref": format!("#/components/{kind}/{name}") })
}

fn operation(route: &Route, components: &Value) -> Value {
    let in_path =
        route.path.split('/').filter_map(|part| part.strip_prefix('{')?.strip_suffix('}'));
    let parameters: Vec<_> = in_path
        .chain(route.parameters.iter().copied())
        .map(|name| reference("parameters", name))
        .collect();
    let problem = json!({ "description": "An error", "content": { PROBLEM: { "schema": reference("schemas", "Problem") } } });
    let mut operation = json!({ "operationId": route.name, "summary": route.summary.trim(), "parameters": parameters, "responses": { "default": problem } });
    for (status, reply) in route.replies {
        let response = &mut operation["responses"][status.to_string()];
        response["description"] = hyper::StatusCode::from_u16(*status)
            .ok()
            .and_then(|status| status.canonical_reason())
            .into();
        match *reply {
            "" => {}
            media if media.contains('/') => {
                response["content"][media] = json!({ "schema": { "type": "string" } })
            }
            schema => response["content"][JSON] = json!({ "schema": reference("schemas", schema) }),
        }
    }
    if let Some(schema) = route.body {
        let is_required = components["schemas"][schema].get("default").is_none();
        operation["requestBody"] = json!({ "required": is_required, "content": { JSON: { "schema": reference("schemas", schema) } } });
    }
    operation["security"] = route
        .scope
        .map_or(json!([]), |scope| json!([{ "token": [format!("{scope:?}").to_lowercase()] }, {}]));
    operation
}

pub(crate) fn document() -> Result<String> {
    let mut document = json!({
        "openapi": "3.1.0",
        "info": { "title": "nearcopy", "version": env!("CARGO_PKG_VERSION"), "license": { "name": env!("CARGO_PKG_LICENSE") } },
        "paths": {},
        "components": from_json::<Value>(include_str!("components.json"))?,
    });
    let codes: std::collections::BTreeSet<_> =
        CODES.iter().map(|(_, code, _)| *code).chain(["unauthorized", "internal"]).collect();
    document["components"]["schemas"]["Problem"]["properties"]["code"]["enum"] = json!(codes);
    for route in ROUTES {
        document["paths"][route.path][route.method.to_lowercase()] =
            operation(route, &document["components"]);
    }
    to_json(&document)
}
