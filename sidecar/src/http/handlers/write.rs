//! Writes: one row, a transaction, or all that a filter matches.

use hyper::StatusCode;
use hyper::header::{ETAG, IF_MATCH, LOCATION};
use nearcopy_core::{Error, Input, Result};
use serde::Deserialize;
use serde_json::value::RawValue;

use crate::http::call::Call;
use crate::http::json::{Members, key_parts, rows};
use crate::http::location::location;
use crate::http::reply::{self, JSON, Response, ResponseExt};
use crate::http::style::Style;
use crate::service::{Precondition, Verb, WriteRequest};

pub(in crate::http) async fn insert_row(call: &mut Call<'_>) -> Result<Response> {
    write_row(call, Verb::Insert).await
}

pub(in crate::http) async fn update_row(call: &mut Call<'_>) -> Result<Response> {
    write_row(call, Verb::Update).await
}

pub(in crate::http) async fn delete_row(call: &mut Call<'_>) -> Result<Response> {
    write_row(call, Verb::Delete).await
}

async fn write_row(call: &mut Call<'_>, verb: Verb) -> Result<Response> {
    let mut parameters = call.parameters()?;
    let body = call.body().await?;
    let style = Style::take(&mut parameters)?;
    parameters.finish()?;
    if body.is_none() && verb != Verb::Delete {
        return Err(Error::invalid("send the row's columns as a JSON object"));
    }
    let request = WriteRequest {
        verb,
        table: call.subject()?,
        key: (verb != Verb::Insert).then(|| call.key()).transpose()?,
        values: values(body),
        preconditions: preconditions(call.header(IF_MATCH)),
    };

    let written = call.context.service.writes.write(&call.rights, request).await?;

    let Some(row) = written.value else {
        return Ok(reply::empty(StatusCode::NO_CONTENT).committed(written.commit));
    };
    let json = rows::row(&row, style.integers);
    let response = match verb {
        Verb::Insert => reply::text(StatusCode::CREATED, JSON, json).with(LOCATION, location(&row)),
        _ => reply::json(json),
    };
    Ok(response.with(ETAG, row.etag().to_string()).committed(written.commit))
}

fn values(row: Option<Members>) -> Vec<(String, Input)> {
    let members = row.into_iter().flat_map(|Members(members)| members);
    members.map(|(column, value)| (column, Input::Json(value.get().to_owned()))).collect()
}

fn preconditions(if_match: Option<&str>) -> Vec<Precondition> {
    let precondition = |tag: &str| {
        let Ok(etag) = tag.parse();
        if tag.trim() == "*" { Precondition::AnyVersion } else { Precondition::Etag(etag) }
    };
    if_match.iter().flat_map(|tags| tags.split(',')).map(precondition).collect()
}

/// One write of a transaction.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Operation {
    #[serde(with = "VerbName")]
    op: Verb,
    table: String,
    key: Option<Box<RawValue>>,
    row: Option<Members>,
    if_match: Option<String>,
}

#[derive(Deserialize)]
#[serde(remote = "Verb", rename_all = "snake_case")]
enum VerbName {
    Insert,
    Update,
    Delete,
}

impl Operation {
    fn into_request(self) -> WriteRequest {
        WriteRequest {
            verb: self.op,
            table: self.table,
            key: self.key.as_deref().map(key_parts),
            values: values(self.row),
            preconditions: preconditions(self.if_match.as_deref()),
        }
    }
}

pub(in crate::http) async fn transaction(call: &mut Call<'_>) -> Result<Response> {
    let mut fields = call.fields().await?;
    let style = Style::take(&mut fields)?;
    let operations = fields.take::<Vec<Operation>>("operations")?;
    fields.finish()?;
    let operations = operations.ok_or_else(|| {
        Error::invalid("give `operations`, a list of inserts, updates and deletes")
    })?;
    call.check_count(operations.len(), "operations")?;

    let requests = operations.into_iter().map(Operation::into_request).collect();
    let written = call.context.service.writes.transact(&call.rights, requests).await?;

    let json = rows::written(&written.value, style.integers, style.etags)?;
    Ok(reply::json(json).committed(written.commit))
}

pub(in crate::http) async fn delete_rows(call: &mut Call<'_>) -> Result<Response> {
    let mut fields = call.fields().await?;
    let table = call.subject()?;
    let filter = fields.filter()?;
    let all = fields.flag("all")?;
    fields.finish()?;

    let deleted =
        call.context.service.writes.delete_where(&call.rights, &table, filter, all).await?;
    Ok(reply::json(format!("{{\"deleted\":{}}}", deleted.value)).committed(deleted.commit))
}
