//! Reads: by key, by query, as a stream, and several from one snapshot.

use futures::StreamExt;
use hyper::StatusCode;
use hyper::header::{ACCEPT, ETAG, IF_NONE_MATCH};
use nearcopy_core::{Error, Input, Integers, Query, Result};
use serde_json::value::RawValue;

use crate::http::call::Call;
use crate::http::expand;
use crate::http::fields::Fields;
use crate::http::json::{Members, key_parts, rows, to_json};
use crate::http::reply::{self, Response, ResponseExt};
use crate::http::streaming::{chunks, impatient};
use crate::http::style::Style;
use crate::service::{Aged, Prepared, ReadRequest, Tagged};

const NDJSON: &str = "application/x-ndjson";

pub(in crate::http) async fn get_row(call: &mut Call<'_>) -> Result<Response> {
    let table = call.subject()?;
    let key = call.key()?;
    let mut fields = call.parameters()?;
    let is_bare = fields.is_empty();
    let style = Style::take(&mut fields)?;

    let reads = &call.context.service.reads;
    let Aged { value: row, age } = if fields.is_empty() {
        reads.get(&call.rights, &table, &key, style.freshness).await?
    } else {
        let request = take_request(&table, Some(key), &mut fields)?;
        fields.finish()?;
        // Boxed, so that the plain read does not carry its size.
        Box::pin(reads.get_shaped(&call.rights, request, style.freshness)).await?
    };

    let Tagged { found, etag } = match row {
        Ok(row) => row,
        Err(absent) => return Ok(reply::problem(&absent, Integers::Numbers).aged(age)),
    };
    let etag = etag.to_string();
    // Embedded rows can change while the row's own ETag stays.
    let is_known = is_bare && call.header(IF_NONE_MATCH).is_some_and(|tags| tags.contains(&etag));
    let response = match is_known {
        true => reply::empty(StatusCode::NOT_MODIFIED),
        false => reply::json(rows::found(&found, style.integers)?),
    };
    Ok(response.with(ETAG, etag).aged(age))
}

pub(in crate::http) async fn list_rows(call: &mut Call<'_>) -> Result<Response> {
    let fields = call.parameters()?;
    page_or_stream(call, fields).await
}

pub(in crate::http) async fn query(call: &mut Call<'_>) -> Result<Response> {
    let fields = call.fields().await?;
    page_or_stream(call, fields).await
}

async fn page_or_stream(call: &mut Call<'_>, fields: Fields) -> Result<Response> {
    let (read, style) = prepare_query(call, fields)?;
    let reads = &call.context.service.reads;

    if call.header(ACCEPT).is_some_and(|accepted| accepted.contains(NDJSON)) {
        let Aged { value: found, age } = reads.stream(read, style.freshness).await?;
        let lines = found.map(move |row| rows::line(&row?, style.integers));
        return Ok(reply::stream(NDJSON, impatient(chunks(lines.boxed()))).aged(age));
    }

    let Aged { value: page, age } = reads.page(&read, style.freshness).await?;
    Ok(reply::json(rows::page(&page, style.integers)?).aged(age))
}

pub(in crate::http) async fn count(call: &mut Call<'_>) -> Result<Response> {
    let fields = call.fields().await?;
    let (read, style) = prepare_query(call, fields)?;

    let Aged { value: count, age } =
        call.context.service.reads.count(&read, style.freshness).await?;
    Ok(reply::json(format!("{{\"count\":{count}}}")).aged(age))
}

pub(in crate::http) async fn explain(call: &mut Call<'_>) -> Result<Response> {
    let fields = call.fields().await?;
    let (read, style) = prepare_query(call, fields)?;

    let Aged { value: plan, age } =
        call.context.service.reads.explain(&read, style.freshness).await?;
    Ok(reply::json(to_json(&plan)?).aged(age))
}

pub(in crate::http) async fn reads(call: &mut Call<'_>) -> Result<Response> {
    let mut fields = call.fields().await?;
    let style = Style::take(&mut fields)?;
    let listed = fields.take::<Vec<Members>>("reads")?;
    fields.finish()?;
    let listed = listed.ok_or_else(|| {
        Error::invalid("give `reads`, a list of objects with a table, and a key or a query")
    })?;
    call.check_count(listed.len(), "reads")?;

    let mut reads = Vec::new();
    for (index, members) in listed.into_iter().enumerate() {
        let read = prepare_listed(call, members, style);
        reads.push(read.map_err(|error| error.context(format_args!("read {index}")))?);
    }
    let Aged { value: answers, age } =
        call.context.service.reads.together(&reads, style.freshness).await?;

    let with_etags = reads.iter().any(|read| read.wants_etags);
    Ok(reply::json(rows::answers(&answers, style.integers, with_etags)?).aged(age))
}

/// A query on the table in the path.
fn prepare_query(call: &Call<'_>, mut fields: Fields) -> Result<(Prepared, Style)> {
    let table = call.subject()?;
    let style = Style::take(&mut fields)?;
    let mut request = take_request(&table, None, &mut fields)?;
    request.wants_etags = style.etags;
    fields.finish()?;

    Ok((call.context.service.reads.prepare(&call.rights, request)?, style))
}

/// One of several reads, which names its own table.
fn prepare_listed(call: &Call<'_>, members: Members, style: Style) -> Result<Prepared> {
    let mut fields = Fields::default();
    fields.add_json(members);
    let table =
        fields.take::<String>("table")?.ok_or_else(|| Error::invalid("give its `table`"))?;
    let key = fields.take::<Box<RawValue>>("key")?.as_deref().map(key_parts);
    let mut request = take_request(&table, key, &mut fields)?;
    request.wants_etags = fields.flag("etags")? || style.etags;
    fields.finish()?;

    call.context.service.reads.prepare(&call.rights, request)
}

/// Takes what can be asked of the row with this key, or without one, of a query.
fn take_request(table: &str, key: Option<Vec<Input>>, fields: &mut Fields) -> Result<ReadRequest> {
    let select = fields.names("select")?.filter(|names| !names.is_empty());
    let expand = expand::take(fields)?;

    let mut query = Query::new(table);
    let mut limit = None;
    if key.is_none() {
        if let Some(filter) = fields.filter()? {
            query = query.and(filter);
        }
        if let Some(order) = fields.names("order")? {
            query = query.order_by(order);
        }
        if let Some(token) = fields.take::<String>("after")?.filter(|token| !token.is_empty()) {
            query = query.after(token.into());
        }
        if let Some(offset) = fields.count("offset")? {
            query = query.offset(offset);
        }
        limit = fields.count("limit")?;
    }
    Ok(ReadRequest { query, key, limit, select, expand, wants_etags: false })
}
