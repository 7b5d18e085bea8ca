//! Responses, and the status code of each kind of error.

use std::time::Duration;

use bytes::Bytes;
use futures::{Stream, StreamExt, TryStreamExt};
use http_body_util::combinators::UnsyncBoxBody;
use http_body_util::{BodyExt, Either, StreamBody};
use hyper::StatusCode;
use hyper::body::Frame;
use hyper::header::{self, HeaderName, HeaderValue};
use nearcopy_core::{Error, ErrorKind, Integers, Receipt, Result};
use serde_json::json;

use super::portions::{Portions, next_portion};

pub(super) type Response = hyper::Response<Either<Portions, UnsyncBoxBody<Bytes, Error>>>;

pub(super) const JSON: &str = "application/json";
pub(super) const PROBLEM: &str = "application/problem+json";
const AGE: HeaderName = HeaderName::from_static("nearcopy-age");

/// Each stable `code` with its status.
pub(super) const CODES: [(ErrorKind, &str, u16); 18] = [
    (ErrorKind::NotFound, "not_found", 404),
    (ErrorKind::UnknownTable, "unknown_table", 404),
    (ErrorKind::Invalid, "invalid", 400),
    (ErrorKind::Unsupported, "invalid", 400),
    (ErrorKind::Forbidden, "forbidden", 403),
    (ErrorKind::DuplicateKey, "duplicate_key", 409),
    (ErrorKind::Constraint, "constraint", 409),
    (ErrorKind::VersionConflict, "version_conflict", 409),
    (ErrorKind::PreconditionFailed, "precondition_failed", 412),
    (ErrorKind::TooLarge, "too_large", 413),
    (ErrorKind::VersionRequired, "version_required", 428),
    (ErrorKind::MasterUnavailable, "master_unavailable", 503),
    (ErrorKind::NotReady, "not_ready", 503),
    (ErrorKind::SchemaChanged, "not_ready", 503),
    (ErrorKind::Ambiguous, "not_ready", 503),
    (ErrorKind::Busy, "busy", 503),
    (ErrorKind::OutcomeUnknown, "outcome_unknown", 504),
    (ErrorKind::Storage, "storage", 500),
];

pub(super) trait ResponseExt: Sized {
    /// Adds a header. Its value is of nearcopy's making, and so is valid.
    fn with(self, name: HeaderName, value: impl Into<Bytes>) -> Self;

    fn aged(self, age: Duration) -> Self {
        let mut buffer = itoa::Buffer::new();
        let seconds = buffer.format(age.as_secs());
        let digit = |unit: u32| b'0' + (age.subsec_millis() / unit % 10) as u8;
        self.with(AGE, [seconds.as_bytes(), &[b'.', digit(100), digit(10), digit(1)]].concat())
    }

    fn committed(mut self, Receipt { commit, is_repeat, .. }: &Receipt) -> Self {
        if *is_repeat {
            self = self.with(HeaderName::from_static("nearcopy-repeat"), "true");
        }
        if let Some(position) = commit.position {
            self = self.with(HeaderName::from_static("nearcopy-position"), position.to_string());
        }
        if commit.visible {
            self
        } else {
            self.with(HeaderName::from_static("nearcopy-visible"), "false")
        }
    }
}

impl ResponseExt for Response {
    fn with(mut self, name: HeaderName, value: impl Into<Bytes>) -> Self {
        if let Ok(value) = HeaderValue::from_maybe_shared(value.into()) {
            self.headers_mut().insert(name, value);
        }
        self
    }
}

pub(super) fn empty(status: StatusCode) -> Response {
    let mut response = Response::new(Either::Left(Portions::new(Bytes::new())));
    *response.status_mut() = status;
    response
}

pub(super) fn text(status: StatusCode, media: &'static str, body: impl Into<Bytes>) -> Response {
    let mut response = empty(status).map(|_| Either::Left(Portions::new(body.into())));
    response.headers_mut().insert(header::CONTENT_TYPE, HeaderValue::from_static(media));
    response
}

pub(super) fn json(body: String) -> Response {
    text(StatusCode::OK, JSON, body)
}

/// An error in the middle breaks the connection, so that the client cannot take it for the end.
pub(super) fn stream(
    media: &'static str,
    parts: impl Stream<Item = Result<String>> + Send + 'static,
) -> Response {
    let portions = |part: String| {
        let mut rest = Bytes::from(part);
        futures::stream::iter(std::iter::from_fn(move || next_portion(&mut rest))).map(Ok)
    };
    let frames = parts
        .inspect_err(|error| tracing::warn!(%error, "a stream was cut short"))
        .map_ok(portions)
        .try_flatten()
        .map_ok(Frame::data);
    text(StatusCode::OK, media, "")
        .map(|_| Either::Right(StreamBody::new(frames).boxed_unsync()))
        .with(header::CACHE_CONTROL, "no-store")
}

pub(super) fn page(status: StatusCode) -> Response {
    const PAGE: &str = concat!(
        include_str!("../../page/index.html"),
        "<style>\n",
        include_str!("../../page/style.css"),
        "</style>\n<script type=\"module\">\n",
        include_str!("../../page/page.js"),
        "</script>\n",
    );
    let policy = "default-src 'none'; connect-src 'self'; script-src 'unsafe-inline'; style-src 'unsafe-inline'; img-src data:; form-action 'none'; frame-ancestors 'none'";
    text(status, "text/html; charset=utf-8", PAGE).with(header::CONTENT_SECURITY_POLICY, policy)
}

fn document(status: u16, code: &str, detail: &str, more: &str) -> Response {
    let status = StatusCode::from_u16(status).unwrap_or_default();
    let mut body = json!({ "type": "about:blank", "title": status.canonical_reason(), "status": status.as_u16(), "code": code, "detail": detail }).to_string();
    body.insert_str(body.len() - 1, more);
    text(status, PROBLEM, body).with(header::X_CONTENT_TYPE_OPTIONS, "nosniff")
}

pub(super) fn problem(error: &Error, integers: Integers) -> Response {
    let (code, status) = CODES
        .iter()
        .find(|(kind, ..)| *kind == error.kind())
        .map_or(("internal", 500), |(_, code, status)| (*code, *status));
    if error.kind() == ErrorKind::Internal {
        tracing::error!(%error, "a request failed");
    }
    let mut more =
        error.table().map(|table| format!(",\"table\":{}", json!(table))).unwrap_or_default();
    if let Some(row) = error.current() {
        more += ",\"current\":";
        row.write_json(integers, &mut more);
    }
    let response = document(status, code, &error.to_string(), &more);
    match error.current() {
        Some(row) => response.with(header::ETAG, row.etag().to_string()),
        None if error.is_retryable() => response.with(header::RETRY_AFTER, "1"),
        None => response,
    }
}

pub(super) fn unauthorized() -> Response {
    document(401, "unauthorized", "send a valid token as Authorization: Bearer TOKEN", "")
        .with(header::WWW_AUTHENTICATE, "Bearer")
}

pub(super) fn no_route(allowed: &[&str]) -> Response {
    match allowed.join(", ") {
        methods if methods.is_empty() => {
            document(404, "not_found", "there is no such path; /openapi.json lists them", "")
        }
        methods => document(405, "invalid", &format!("this path takes {methods}"), "")
            .with(header::ALLOW, methods),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_age_is_given_in_seconds_with_three_decimals() {
        for (micros, text) in [(999, "0.000"), (7_000, "0.007"), (86_400_120_000, "86400.120")] {
            let response = empty(StatusCode::OK).aged(Duration::from_micros(micros));
            assert_eq!(response.headers()[AGE], text);
        }
    }
}
