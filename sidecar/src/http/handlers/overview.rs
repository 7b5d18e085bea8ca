//! The status, descriptions of tables, probes and metrics.

use hyper::StatusCode;
use nearcopy_core::Result;
use serde_json::json;

use crate::http::call::Call;
use crate::http::json::{describe, to_json};
use crate::http::reply::{self, Response};

pub(in crate::http) async fn tables(call: &mut Call<'_>) -> Result<Response> {
    let tables = call.context.service.overview.tables(&call.rights);
    to_json(&json!({ "tables": Vec::from_iter(tables.iter().map(describe::table)) }))
        .map(reply::json)
}

pub(in crate::http) async fn table(call: &mut Call<'_>) -> Result<Response> {
    let table = call.context.service.overview.table(&call.rights, &call.subject()?)?;
    to_json(&describe::table(&table)).map(reply::json)
}

pub(in crate::http) async fn status(call: &mut Call<'_>) -> Result<Response> {
    let overview = &call.context.service.overview;
    let members = overview.members().await;
    let mut status = describe::status(&overview.report(&call.rights));
    if let Some(members) = members {
        status["fleet"]["members"] = json!(members);
    }
    to_json(&status).map(reply::json)
}

pub(in crate::http) async fn statements(call: &mut Call<'_>) -> Result<Response> {
    // They name the tables and columns of the whole database.
    call.rights.check_all()?;
    let front = call.context.front.as_ref();
    let mut report = json!(front.map(|front| front.statements()).unwrap_or_default());
    report["enabled"] = front.is_some().into();
    to_json(&report).map(reply::json)
}

pub(in crate::http) async fn healthz(_: &mut Call<'_>) -> Result<Response> {
    Ok(reply::text(StatusCode::OK, "text/plain", "ok\n"))
}

pub(in crate::http) async fn readyz(call: &mut Call<'_>) -> Result<Response> {
    call.context.service.overview.require_ready()?;
    Ok(reply::text(StatusCode::OK, "text/plain", "ready\n"))
}

pub(in crate::http) async fn metrics(call: &mut Call<'_>) -> Result<Response> {
    call.rights.check_all()?;
    let report = call.context.service.overview.report(&call.rights);
    Ok(reply::text(
        StatusCode::OK,
        "text/plain; version=0.0.4; charset=utf-8",
        call.context.metrics.render(&report, &call.context.budget),
    ))
}

pub(in crate::http) async fn openapi(call: &mut Call<'_>) -> Result<Response> {
    Ok(reply::json(call.context.openapi.clone()))
}

pub(in crate::http) async fn page(_: &mut Call<'_>) -> Result<Response> {
    Ok(reply::page(StatusCode::OK))
}
