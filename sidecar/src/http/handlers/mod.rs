//! One function for each route: it reads the request, asks the service, and shapes the response.

use std::time::Duration;

use futures::{StreamExt, stream};
use hyper::StatusCode;
use hyper::header::{ACCEPT, ETAG, IF_MATCH, IF_NONE_MATCH, LOCATION};
use nearcopy_core::capability::ResyncReport;
use nearcopy_core::{Error, ErrorKind, Integers, Result, Row};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

use super::call::Call;
use super::reply::{self, JSON, Response, ResponseExt};
use crate::service::{Aged, Fields, Notice, Order, Style, Verb, to_json};

const NDJSON: &str = "application/x-ndjson";
/// How often an idle change stream sends a comment, by which either side notices that the other is gone.
const KEEP_ALIVE: Duration = Duration::from_secs(15);
const STALL: Duration = Duration::from_secs(60);
const SEGMENT: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_');

fn aged(Aged(body, age): Aged<String>) -> Response {
    reply::json(body).aged(age)
}

pub(super) async fn get_row(call: &mut Call<'_>) -> Result<Response> {
    let Aged(found, age) = call
        .context
        .service
        .get(&call.rights, &call.subject()?, &call.key()?, &mut call.parameters()?)
        .await?;
    let response = match found.map(|(json, etag)| (json, etag.to_string())) {
        // Embedded rows can change while the row's own ETag stays.
        Ok((_, etag))
            if call.header(IF_NONE_MATCH).is_some_and(|tags| tags.contains(&etag))
                && call.parameters()?.is_empty() =>
        {
            reply::empty(StatusCode::NOT_MODIFIED).with(ETAG, etag)
        }
        Ok((json, etag)) => reply::json(json).with(ETAG, etag),
        Err(absent) => reply::problem(&absent, Integers::Numbers),
    };
    Ok(response.aged(age))
}

async fn rows(call: &mut Call<'_>, mut fields: Fields) -> Result<Response> {
    let (service, table) = (&call.context.service, call.subject()?);
    if call.header(ACCEPT).is_some_and(|accepted| accepted.contains(NDJSON)) {
        let Aged(lines, age) = service.stream(&call.rights, &table, &mut fields).await?;
        return Ok(reply::stream(NDJSON, impatient(lines)).aged(age));
    }
    service.page(&call.rights, &table, &mut fields).await.map(aged)
}

/// Lets go of `lines` if the client stops reading, since their snapshot holds memory.
fn impatient(
    mut lines: stream::BoxStream<'static, Result<String>>,
) -> impl futures::Stream<Item = Result<String>> {
    let (sender, mut receiver) = tokio::sync::mpsc::channel(1);
    let pump = tokio::spawn(async move {
        while let Some(line) =
            tokio::select! { line = lines.next() => line, () = sender.closed() => None }
        {
            let sent = sender.send_timeout(line?, STALL).await;
            sent.map_err(|_| Error::invalid(format!("the client read nothing for {STALL:?}")))?;
        }
        Ok(())
    });
    let end = stream::once(async { pump.await?.map(|()| String::new()) });
    stream::poll_fn(move |context| receiver.poll_recv(context)).map(Ok).chain(end)
}

pub(super) async fn list_rows(call: &mut Call<'_>) -> Result<Response> {
    let fields = call.parameters()?;
    rows(call, fields).await
}

pub(super) async fn query(call: &mut Call<'_>) -> Result<Response> {
    let fields = call.fields().await?;
    rows(call, fields).await
}

pub(super) async fn count(call: &mut Call<'_>) -> Result<Response> {
    let mut fields = call.fields().await?;
    call.context.service.count(&call.rights, &call.subject()?, &mut fields).await.map(aged)
}

pub(super) async fn explain(call: &mut Call<'_>) -> Result<Response> {
    let mut fields = call.fields().await?;
    call.context.service.explain(&call.rights, &call.subject()?, &mut fields).await.map(aged)
}

pub(super) async fn reads(call: &mut Call<'_>) -> Result<Response> {
    let mut fields = call.fields().await?;
    call.context.service.reads(&call.rights, &mut fields).await.map(aged)
}

async fn write(call: &mut Call<'_>, verb: Verb) -> Result<Response> {
    let (mut parameters, row) = (call.parameters()?, call.body().await?);
    let style = Style::take(&mut parameters)?;
    parameters.finish()?;
    if row.is_none() && verb != Verb::Delete {
        return Err(Error::invalid("send the row's columns as a JSON object"));
    }
    let (table, key) = (call.subject()?, call.key()?);
    let order = Order {
        verb,
        table: &table,
        key: (verb != Verb::Insert).then_some(&key),
        row,
        if_match: call.header(IF_MATCH),
    };
    let (row, commit) = call.context.service.write(&call.rights, order).await?;
    let Some(row) = row else { return Ok(reply::empty(StatusCode::NO_CONTENT).committed(commit)) };
    let mut json = String::new();
    row.write_json(style.integers, &mut json);
    let response = match verb {
        Verb::Insert => reply::text(StatusCode::CREATED, JSON, json).with(LOCATION, location(&row)),
        _ => reply::json(json),
    };
    Ok(response.with(ETAG, row.etag().to_string()).committed(commit))
}

/// A part of a key as it is typed, or tagged where SQLite would take that for another value.
fn key_text((column, part): (&nearcopy_core::Column, &nearcopy_core::Value)) -> String {
    let plain = part.to_string();
    match column.parse(&nearcopy_core::Input::Text(plain.clone())) {
        Ok(read) if read.compare(part).is_eq() => plain,
        _ if part.as_str().is_some() => serde_json::json!({ "$text": plain }).to_string(),
        _ => part.to_json(&column.ty),
    }
}

fn location(row: &Row) -> String {
    let segment = |text: &str| utf8_percent_encode(text, SEGMENT).to_string();
    let key: Vec<_> = row
        .table()
        .key_columns()
        .zip(row.key().iter())
        .map(|part| segment(&key_text(part)))
        .collect();
    format!("/v1/tables/{}/rows/{}", segment(&row.table().name), key.join("/"))
}

pub(super) async fn insert_row(call: &mut Call<'_>) -> Result<Response> {
    write(call, Verb::Insert).await
}

pub(super) async fn update_row(call: &mut Call<'_>) -> Result<Response> {
    write(call, Verb::Update).await
}

pub(super) async fn delete_row(call: &mut Call<'_>) -> Result<Response> {
    write(call, Verb::Delete).await
}

pub(super) async fn delete_rows(call: &mut Call<'_>) -> Result<Response> {
    let mut fields = call.fields().await?;
    let (json, commit) =
        call.context.service.delete(&call.rights, &call.subject()?, &mut fields).await?;
    Ok(reply::json(json).committed(commit))
}

pub(super) async fn transaction(call: &mut Call<'_>) -> Result<Response> {
    let mut fields = call.fields().await?;
    let (json, commit) = call.context.service.transact(&call.rights, &mut fields).await?;
    Ok(reply::json(json).committed(commit))
}

pub(super) async fn changes(call: &mut Call<'_>) -> Result<Response> {
    let notices = call.context.service.changes(
        &call.rights,
        &mut call.parameters()?,
        call.header("last-event-id"),
    )?;
    let events = stream::unfold(notices.ready_chunks(64), |mut notices| async move {
        let event = |Notice(id, name, data)| format!("id: {id}\nevent: {name}\ndata: {data}\n\n");
        match tokio::time::timeout(KEEP_ALIVE, notices.next()).await {
            Ok(chunk) => Some((chunk?.into_iter().map(event).collect(), notices)),
            Err(_) => Some((": idle\n\n".to_owned(), notices)),
        }
    });
    let events = stream::iter([": subscribed\n\n".to_owned()])
        .chain(events)
        .take_until(call.context.closing.clone().cancelled_owned());
    Ok(reply::stream("text/event-stream", events.map(Ok)))
}

pub(super) async fn tables(call: &mut Call<'_>) -> Result<Response> {
    call.context.service.tables(&call.rights).map(reply::json)
}

pub(super) async fn table(call: &mut Call<'_>) -> Result<Response> {
    call.context.service.table(&call.rights, &call.subject()?).map(reply::json)
}

pub(super) async fn status(call: &mut Call<'_>) -> Result<Response> {
    call.context.service.status(&call.rights).map(reply::json)
}

fn job(report: &ResyncReport) -> Result<Response> {
    to_json(report).map(reply::json)
}

pub(super) async fn start_resync(call: &mut Call<'_>) -> Result<Response> {
    let mut fields = call.fields().await?;
    let (started, wait) = call.context.service.start_resync(&call.rights, &mut fields)?;
    if wait && let Some(report) = call.context.closing.run_until_cancelled(started.wait()).await {
        return job(&report);
    }
    let report = started.report();
    Ok(reply::text(StatusCode::ACCEPTED, JSON, to_json(&report)?)
        .with(LOCATION, format!("/v1/resyncs/{}", report.id)))
}

pub(super) async fn resyncs(call: &mut Call<'_>) -> Result<Response> {
    let reports: Vec<_> =
        call.context.service.resyncs(&call.rights)?.iter().map(|job| job.report()).collect();
    to_json(&serde_json::json!({ "resyncs": reports })).map(reply::json)
}

pub(super) async fn resync(call: &mut Call<'_>) -> Result<Response> {
    job(&call.context.service.resync(&call.rights, &call.subject()?)?.report())
}

pub(super) async fn set_resync_speed(call: &mut Call<'_>) -> Result<Response> {
    let (mut fields, found) =
        (call.fields().await?, call.context.service.resync(&call.rights, &call.subject()?)?);
    let speed = fields.take("speed")?;
    fields.finish()?;
    found.set_speed(speed.ok_or_else(|| Error::invalid("give `speed`, above 0 and at most 1"))?)?;
    job(&found.report())
}

pub(super) async fn cancel_resync(call: &mut Call<'_>) -> Result<Response> {
    let found = call.context.service.resync(&call.rights, &call.subject()?)?;
    found.cancel();
    job(&found.wait().await)
}

pub(super) async fn backup(call: &mut Call<'_>) -> Result<Response> {
    let mut fields = call.fields().await?;
    call.context.service.backup(&call.rights, &mut fields).await.map(reply::json)
}

pub(super) async fn healthz(_: &mut Call<'_>) -> Result<Response> {
    Ok(reply::text(StatusCode::OK, "text/plain", "ok\n"))
}

pub(super) async fn readyz(call: &mut Call<'_>) -> Result<Response> {
    match call.context.service.health.is_ready() {
        true => Ok(reply::text(StatusCode::OK, "text/plain", "ready\n")),
        false => {
            Err(ErrorKind::NotReady.because("the first copy is not whole yet; see /v1/status"))
        }
    }
}

pub(super) async fn metrics(call: &mut Call<'_>) -> Result<Response> {
    call.rights.check_all()?;
    Ok(reply::text(
        StatusCode::OK,
        "text/plain; version=0.0.4; charset=utf-8",
        call.context.metrics.render(&call.context.service),
    ))
}

pub(super) async fn openapi(call: &mut Call<'_>) -> Result<Response> {
    Ok(reply::json(call.context.openapi.clone()))
}

pub(super) async fn page(_: &mut Call<'_>) -> Result<Response> {
    Ok(reply::page(StatusCode::OK))
}
