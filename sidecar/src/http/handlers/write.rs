//! Writes: one row, many, a transaction, or all that a filter matches.

use hyper::StatusCode;
use hyper::header::{ETAG, IF_MATCH, IF_NONE_MATCH, LOCATION};
use nearcopy_core::{Command, Error, Input, Receipt, Result, Written};
use serde::Deserialize;
use serde_json::value::RawValue;

use crate::http::call::Call;
use crate::http::fields::Fields;
use crate::http::json::{Members, from_json, items, key_parts, rows};
use crate::http::location::location;
use crate::http::reply::{self, JSON, Response, ResponseExt};
use crate::http::style::Style;
use crate::service::{Admitted, Precondition, Target, Verb, WriteRequest};

/// The most rows of one insert, unless a transaction may have more operations.
const MAX_ROWS: usize = 10_000;
/// Further ETags of one condition are read as a single one, which matches no row.
const MAX_TAGS: usize = 256;

pub(in crate::http) async fn insert_row(call: &mut Call<'_>) -> Result<Response> {
    write_rows(call, Verb::Insert).await
}

pub(in crate::http) async fn update_row(call: &mut Call<'_>) -> Result<Response> {
    write_rows(call, Verb::Update).await
}

pub(in crate::http) async fn upsert_row(call: &mut Call<'_>) -> Result<Response> {
    write_rows(call, Verb::Upsert).await
}

pub(in crate::http) async fn delete_row(call: &mut Call<'_>) -> Result<Response> {
    write_rows(call, Verb::Delete).await
}

/// Runs `command`, whose reply has this `form`, under the request's idempotency key.
async fn run(call: &Call<'_>, command: Admitted, form: &str) -> Result<Receipt> {
    let key = call.idempotency_key(form)?;
    call.context.service.writes.run(&call.rights, command, key, call.meter.clone()).await
}

async fn write_rows(call: &mut Call<'_>, verb: Verb) -> Result<Response> {
    let mut parameters = call.parameters()?;
    let body = call.json().await?;
    let style = Style::take(&mut parameters)?;
    parameters.finish()?;

    match body {
        Some(list) if verb == Verb::Insert && list.trim_start().starts_with('[') => {
            insert_list(call, &list, style).await
        }
        None if verb != Verb::Delete => {
            Err(Error::invalid("send the row's columns as a JSON object"))
        }
        row => write_row(call, verb, row.as_deref().map(from_json).transpose()?, style).await,
    }
}

async fn write_row(
    call: &Call<'_>,
    verb: Verb,
    row: Option<Members>,
    style: Style,
) -> Result<Response> {
    let mut preconditions = preconditions(call.header(IF_MATCH));
    match call.header(IF_NONE_MATCH).filter(|_| verb == Verb::Upsert) {
        Some("*") => preconditions.push(Precondition::Absent),
        Some(_) => return Err(Error::invalid("on a write, If-None-Match can only be *")),
        None => {}
    }
    let key = (verb != Verb::Insert).then(|| call.key()).transpose()?;
    let request =
        WriteRequest { verb, table: call.subject()?, key, values: values(row), preconditions };

    let receipt = run(call, call.context.service.writes.one(&call.rights, request)?, "row").await?;

    let [Written { old, new: Some(row), .. }] = &receipt.written[..] else {
        return Ok(reply::empty(StatusCode::NO_CONTENT).committed(&receipt));
    };
    let json = rows::row(row, style.integers);
    let response = match old {
        None => reply::text(StatusCode::CREATED, JSON, json).with(LOCATION, location(row)),
        Some(_) => reply::json(json),
    };
    Ok(response.with(ETAG, row.etag().to_string()).committed(&receipt))
}

async fn insert_list(call: &Call<'_>, list: &str, style: Style) -> Result<Response> {
    let writes = &call.context.service.writes;
    let table = writes.table(&call.rights, &call.subject()?)?;
    let most = MAX_ROWS.max(call.context.config.max_operations);

    let request = |row: &RawValue| {
        Ok(WriteRequest {
            verb: Verb::Insert,
            table: table.name.clone(),
            key: None,
            values: values(Some(from_json(row.get())?)),
            preconditions: preconditions(call.header(IF_MATCH)),
        })
    };
    let command = writes.many(&call.rights, items(list, most, "rows")?.into_iter().map(request))?;
    let receipt = run(call, command, "rows").await?;

    let json = rows::written("rows", &receipt.written, style.integers, style.etags)?;
    Ok(reply::text(StatusCode::CREATED, JSON, json).committed(&receipt))
}

fn values(row: Option<Members>) -> Vec<(String, Input)> {
    let members = row.into_iter().flat_map(|Members(members)| members);
    members.map(|(column, value)| (column, Input::Json(Box::<str>::from(value).into()))).collect()
}

fn preconditions(if_match: Option<&str>) -> Vec<Precondition> {
    let precondition = |tag: &str| {
        let Ok(etag) = tag.parse();
        if tag.trim() == "*" { Precondition::AnyVersion } else { Precondition::Etag(etag) }
    };
    if_match.iter().flat_map(|tags| tags.splitn(MAX_TAGS, ',')).map(precondition).collect()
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
    Upsert,
    Delete,
}

impl Operation {
    fn into_request(self) -> Result<WriteRequest> {
        Ok(WriteRequest {
            verb: self.op,
            table: self.table,
            key: self.key.as_deref().map(key_parts).transpose()?,
            values: values(self.row),
            preconditions: preconditions(self.if_match.as_deref()),
        })
    }
}

pub(in crate::http) async fn transaction(call: &mut Call<'_>) -> Result<Response> {
    let mut fields = call.fields().await?;
    let style = Style::take(&mut fields)?;
    let operations = fields.list("operations", call.context.config.max_operations)?;
    fields.finish()?;
    let operations = operations.ok_or_else(|| {
        Error::invalid("give `operations`, a list of inserts, updates, upserts and deletes")
    })?;

    let requests =
        operations.into_iter().map(|json| from_json::<Operation>(json.get())?.into_request());
    let receipt =
        run(call, call.context.service.writes.many(&call.rights, requests)?, "results").await?;

    let json = rows::written("results", &receipt.written, style.integers, style.etags)?;
    Ok(reply::json(json).committed(&receipt))
}

pub(in crate::http) async fn update_rows(call: &mut Call<'_>) -> Result<Response> {
    let mut fields = call.fields().await?;
    let target = take_target(call, &mut fields)?;
    let set = fields.take::<Members>("set")?;
    fields.finish()?;
    let set =
        set.ok_or_else(|| Error::invalid("give `set`, an object with the columns to change"))?;

    count_rows(
        call,
        call.context.service.writes.update_where(&call.rights, target, values(Some(set)))?,
        "updated",
    )
    .await
}

pub(in crate::http) async fn delete_rows(call: &mut Call<'_>) -> Result<Response> {
    let mut fields = call.fields().await?;
    let target = take_target(call, &mut fields)?;
    fields.finish()?;

    count_rows(call, call.context.service.writes.delete_where(&call.rights, target)?, "deleted")
        .await
}

fn take_target(call: &Call<'_>, fields: &mut Fields) -> Result<Target> {
    Ok(Target { table: call.subject()?, filter: fields.filter()?, all: fields.flag("all")? })
}

async fn count_rows(call: &Call<'_>, command: Command, member: &str) -> Result<Response> {
    let receipt = run(call, command.into(), member).await?;
    Ok(reply::json(format!("{{\"{member}\":{}}}", receipt.rows)).committed(&receipt))
}
