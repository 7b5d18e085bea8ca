//! One request, as a handler reads it.

use std::borrow::Cow;

use bytes::Bytes;
use hyper::Request;
use hyper::body::Incoming;
use hyper::header::{AsHeaderName, CONTENT_TYPE};
use nearcopy_core::{Error, ErrorKind, IdempotencyKey, Input, Integers, Result};

use super::body;
use super::context::Context;
use super::fields::Fields;
use super::json::{Members, count_values, from_json};
use crate::service::{Meter, Rights};

/// The most JSON values in a body, apart from rows to write, unless it may have very many reads.
const MAX_VALUES: usize = 250_000;
const VALUES_PER_READ: usize = 100;

pub(super) struct Call<'a> {
    pub(super) context: &'a Context,
    pub(super) rights: Rights,
    pub(super) meter: Meter,
    /// The route's path, with its placeholders.
    pattern: &'static str,
    request: &'a mut Request<Incoming>,
    /// The body, which a read needs again if it starts over.
    received: Option<Bytes>,
}

fn decoded(text: impl AsRef<[u8]>, what: &str) -> Result<String> {
    let text = percent_encoding::percent_decode(text.as_ref()).decode_utf8();
    text.map(Into::into).map_err(|_| Error::invalid(format!("{what} is not percent-encoded UTF-8")))
}

/// In the parameters of a URL, `+` stands for a space.
fn with_spaces(text: &[u8]) -> Cow<'_, [u8]> {
    match text.contains(&b'+') {
        true => text.iter().map(|byte| if *byte == b'+' { b' ' } else { *byte }).collect(),
        false => text.into(),
    }
}

impl<'a> Call<'a> {
    pub(super) fn new(
        context: &'a Context,
        rights: Rights,
        pattern: &'static str,
        request: &'a mut Request<Incoming>,
    ) -> Self {
        Self { context, rights, meter: context.meter(), pattern, request, received: None }
    }

    pub(super) fn header(&self, name: impl AsHeaderName) -> Option<&str> {
        self.request.headers().get(name).map(|value| value.to_str().unwrap_or("?"))
    }

    /// The request's key, for a reply of this `form`.
    pub(super) fn idempotency_key(&self, form: &str) -> Result<Option<IdempotencyKey>> {
        let mut given = self.request.headers().get_all("idempotency-key").iter();
        match (given.next(), given.next()) {
            (None, _) => Ok(None),
            (Some(key), None) => Ok(Some(IdempotencyKey::new(key.as_bytes())?.in_context(form))),
            (Some(_), Some(_)) => Err(Error::invalid("Idempotency-Key is given twice")),
        }
    }

    /// The segments of the path, from the route's `nth` placeholder on.
    fn segments(&self, nth: usize) -> impl Iterator<Item = Result<String>> {
        let parts = self.pattern.as_bytes().split(|byte| *byte == b'/');
        let place = parts.enumerate().filter(|(_, part)| part.starts_with(b"{")).nth(nth);
        let segments = self.request.uri().path().as_bytes().split(|byte| *byte == b'/');
        segments
            .skip(place.map_or(usize::MAX, |(at, _)| at))
            .map(|segment| decoded(segment, "the path"))
    }

    /// The table's name, or the job's id.
    pub(super) fn subject(&self) -> Result<String> {
        self.segments(0).next().unwrap_or(Ok(String::new()))
    }

    pub(super) fn key(&self) -> Result<Vec<Input>> {
        self.segments(1).map(|part| part.map(Input::Text)).collect()
    }

    /// The parameters in the URL.
    pub(super) fn parameters(&self) -> Result<Fields> {
        let mut fields = Fields::default();
        let query = self.request.uri().query().unwrap_or_default().as_bytes();
        for pair in query.split(|byte| *byte == b'&').filter(|pair| !pair.is_empty()) {
            let mut parts = pair.splitn(2, |byte| *byte == b'=');
            let (name, value) = (parts.next().unwrap_or(pair), parts.next().unwrap_or_default());
            let name = decoded(with_spaces(name), "a parameter's name")?;
            let value = decoded(with_spaces(value), &name)?;
            fields.add_text(name, value);
        }
        Ok(fields)
    }

    /// How the URL asks for integers to be written.
    pub(super) fn integers(&self) -> Integers {
        let asked = self
            .request
            .uri()
            .query()
            .is_some_and(|query| query.split('&').any(|pair| pair == "integers=string"));
        if asked { Integers::Strings } else { Integers::Numbers }
    }

    /// The parameters in the URL together with the members of the body.
    pub(super) async fn fields(&mut self) -> Result<Fields> {
        let mut fields = self.parameters()?;
        let Some(members) = self.body().await? else { return Ok(fields) };

        // The rows of a write may hold documents of any size.
        let asking = members.0.iter().filter(|(name, _)| name != "set" && name != "operations");
        let most = MAX_VALUES.max(VALUES_PER_READ * self.context.config.max_operations);
        if asking.map(|(_, value)| count_values(value.get())).sum::<usize>() > most {
            let message = format!("a query may have at most {most} values in all");
            return Err(ErrorKind::TooLarge.because(message));
        }

        fields.add_json(members);
        Ok(fields)
    }

    /// The JSON object in the body, unless that is empty.
    pub(super) async fn body(&mut self) -> Result<Option<Members>> {
        self.json().await?.as_deref().map(from_json).transpose()
    }

    /// The text of the body, which is said to be JSON, unless that is empty.
    pub(super) async fn json(&mut self) -> Result<Option<String>> {
        // A form, which any page can submit, cannot have this type.
        let media = self
            .header(CONTENT_TYPE)
            .map(|media| media.split(';').next().unwrap_or_default().trim().to_ascii_lowercase());
        let is_json = media.as_ref().is_some_and(|media| {
            media == "application/json"
                || (media.starts_with("application/") && media.ends_with("+json"))
        });
        let bytes = match &mut self.received {
            Some(bytes) => bytes,
            none => none
                .insert(body::receive(self.request.body_mut(), self.context, &self.meter).await?),
        };
        match (bytes.is_empty(), is_json) {
            (true, _)
                if is_json || media.is_none() || self.request.method() != hyper::Method::POST =>
            {
                Ok(None)
            }
            (_, false) => {
                Err(Error::invalid("send the body with the header Content-Type: application/json"))
            }
            _ => Ok(Some(nearcopy_config::decode(bytes)?.into_owned())),
        }
    }
}
