//! Reads: by key, by query, as a stream, and several from one snapshot.

use futures::StreamExt;
use hyper::StatusCode;
use hyper::header::{ACCEPT, ETAG, IF_NONE_MATCH};
use nearcopy_core::backend::{Lent, Template};
use nearcopy_core::{Error, Expand, Input, Integers, PageToken, Result};
use serde_json::value::RawValue;

use crate::http::call::Call;
use crate::http::expand;
use crate::http::fields::Fields;
use crate::http::json::rows::PageWriter;
use crate::http::json::{from_json, key_parts, rows, to_json};
use crate::http::reply::{self, Response, ResponseExt};
use crate::http::streaming::{claim_stream, from_snapshot};
use crate::http::style::Style;
use crate::service::{Aged, Encoded, Prepared, QueryRequest, QueryText, ReadRequest, Tagged};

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
        let request = Asked::take(table, true, &mut fields)?.into_request(Some(key), false)?;
        fields.finish()?;
        // Boxed, so that the plain read does not carry its size.
        Box::pin(reads.get_shaped(&call.rights, request, style.freshness, &call.meter)).await?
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
    let (asked, mut style) = take_query(call, fields)?;
    let is_stream = call.header(ACCEPT).is_some_and(|accepted| accepted.contains(NDJSON));
    let reads = &call.context.service.reads;

    if !is_stream && !style.etags && asked.expand.is_empty() {
        let mut page = PageWriter::new(style.integers, &call.meter);
        let encode = |template: &Template, row: &[Lent<'_>]| page.row(template, row);
        match reads.encode_page(&call.rights, &asked.query, style.freshness, encode).await? {
            Encoded::Page(Aged { value: next, age }) => {
                return Ok(reply::json(page.finish(next)?).aged(age));
            }
            Encoded::Nothing(freshness) => style.freshness = freshness,
        }
    }

    let read = reads.prepare(&call.rights, asked.into_request(None, style.etags)?)?;
    // Boxed, so that the short way does not carry its size.
    Box::pin(answer(call, read, style, is_stream)).await
}

async fn answer(
    call: &Call<'_>,
    read: Prepared,
    style: Style,
    is_stream: bool,
) -> Result<Response> {
    let reads = &call.context.service.reads;
    if is_stream {
        let (freshness, holds_rows) = reads.foresee_stream(&read, style.freshness).await?;
        let claim = claim_stream(call, holds_rows)?;
        let Aged { value: found, age } = reads.stream(read, freshness, call.meter.clone()).await?;
        let lines = found.map(move |row| rows::line(&row?, style.integers));
        return Ok(reply::stream(NDJSON, from_snapshot(call, claim, lines.boxed())).aged(age));
    }

    let Aged { value: page, age } = reads.page(&read, style.freshness, &call.meter).await?;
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
    let listed = fields.list("reads", call.context.config.max_operations)?;
    fields.finish()?;
    let listed = listed.ok_or_else(|| {
        Error::invalid("give `reads`, a list of objects with a table, and a key or a query")
    })?;

    let mut reads = Vec::new();
    for (index, asked) in listed.iter().enumerate() {
        let read = prepare_listed(call, asked, style);
        reads.push(read.map_err(|error| error.context(format_args!("read {index}")))?);
    }
    let Aged { value: answers, age } =
        call.context.service.reads.together(&reads, style.freshness, &call.meter).await?;

    let with_etags = reads.iter().any(|read| read.wants_etags);
    Ok(reply::json(rows::answers(&answers, style.integers, with_etags)?).aged(age))
}

/// A query on the table in the path.
fn take_query(call: &Call<'_>, mut fields: Fields) -> Result<(Asked, Style)> {
    let table = call.subject()?;
    let style = Style::take(&mut fields)?;
    let asked = Asked::take(table, false, &mut fields)?;
    fields.finish()?;
    Ok((asked, style))
}

fn prepare_query(call: &Call<'_>, fields: Fields) -> Result<(Prepared, Style)> {
    let (asked, style) = take_query(call, fields)?;
    let request = asked.into_request(None, style.etags)?;
    Ok((call.context.service.reads.prepare(&call.rights, request)?, style))
}

/// One of several reads, which names its own table.
fn prepare_listed(call: &Call<'_>, asked: &RawValue, style: Style) -> Result<Prepared> {
    let mut fields = Fields::default();
    fields.add_json(from_json(asked.get())?);
    let table =
        fields.take::<String>("table")?.ok_or_else(|| Error::invalid("give its `table`"))?;
    let key = fields.take::<Box<RawValue>>("key")?.as_deref().map(key_parts).transpose()?;
    let asked = Asked::take(table, key.is_some(), &mut fields)?;
    let wants_etags = fields.flag("etags")? || style.etags;
    fields.finish()?;

    call.context.service.reads.prepare(&call.rights, asked.into_request(key, wants_etags)?)
}

/// The rows that a request is for.
struct Asked {
    query: QueryRequest,
    expand: Vec<Expand>,
}

impl Asked {
    /// Takes what can be asked of a query, or if the request `has_key`, of that row.
    fn take(table: String, has_key: bool, fields: &mut Fields) -> Result<Self> {
        let select = fields.names("select")?.filter(|names| !names.is_empty());
        let expand = expand::take(fields)?;

        let text = QueryText { table, select, ..QueryText::default() };
        let mut query = QueryRequest { text, ..QueryRequest::default() };
        if !has_key {
            (query.text.filter, query.parameters) = fields.filter_parts()?;
            query.text.order = fields.names("order")?.unwrap_or_default();
            let token = fields.take::<String>("after")?.filter(|token| !token.is_empty());
            query.after = token.map(PageToken::from);
            query.offset = fields.count("offset")?.unwrap_or(0);
            query.limit = fields.count("limit")?;
        }
        Ok(Self { query, expand })
    }

    fn into_request(self, key: Option<Vec<Input>>, wants_etags: bool) -> Result<ReadRequest> {
        Ok(ReadRequest { key, expand: self.expand, wants_etags, ..ReadRequest::new(self.query)? })
    }
}
