//! The parameters that every request for rows takes.

use std::time::Duration;

use nearcopy_core::{Error, Integers, Result};

use super::fields::Fields;
use crate::service::Freshness;

/// How fresh the rows of an answer must be, and how they are written.
#[derive(Clone, Copy, Default)]
pub(super) struct Style {
    pub(super) integers: Integers,
    pub(super) etags: bool,
    pub(super) freshness: Freshness,
}

impl Style {
    pub(super) fn take(fields: &mut Fields) -> Result<Self> {
        if fields.is_empty() {
            return Ok(Self::default());
        }

        let integers = match fields.take::<String>("integers")?.as_deref() {
            None | Some("number") => Integers::Numbers,
            Some("string") => Integers::Strings,
            Some(_) => return Err(Error::invalid("integers must be \"string\" or \"number\"")),
        };

        let duration = |given: serde_json::Value| {
            let text = given.as_str().map_or_else(|| given.to_string(), str::to_lowercase);
            let seconds = text
                .trim()
                .parse()
                .ok()
                .and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
            seconds
                .or_else(|| humantime::parse_duration(&text).ok())
                .ok_or_else(|| Error::invalid("max_stale must be a duration such as 5s, or 0"))
        };
        let max_stale = fields.take("max_stale")?.map(duration).transpose()?;
        let min_position =
            fields.take::<String>("min_position")?.map(|text| text.parse()).transpose();
        let min_position = min_position.map_err(|error: Error| error.context("min_position"))?;

        let freshness = Freshness { max_stale, min_position };
        Ok(Self { integers, etags: fields.flag("etags")?, freshness })
    }
}
