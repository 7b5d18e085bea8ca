//! The parts of a request, whether they came as JSON or as the text of a URL.

use std::fmt;
use std::time::Duration;

use nearcopy_core::backend::unknown;
use nearcopy_core::capability::Position;
use nearcopy_core::{Error, Filter, Input, Integers, Query, Result};
use serde::de::{self, Deserialize, DeserializeOwned};
use serde_json::value::RawValue;

/// Reads a JSON body. No body is taken for an empty object.
pub(crate) fn from_json<T: DeserializeOwned>(text: &str) -> Result<T> {
    let text = if text.trim().is_empty() { "{}" } else { text };
    serde_json::from_str(text)
        .map_err(|error| Error::invalid(format!("the JSON is not as expected: {error}")))
}

/// The members of a JSON object as they were written, so that no digit is lost.
pub(crate) struct Members(pub(crate) Vec<(String, Box<RawValue>)>);

impl<'de> Deserialize<'de> for Members {
    fn deserialize<D: de::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Visitor;
        impl<'de> de::Visitor<'de> for Visitor {
            type Value = Members;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("an object")
            }

            fn visit_map<A: de::MapAccess<'de>>(self, mut map: A) -> Result<Members, A::Error> {
                let mut members: Vec<(String, Box<RawValue>)> = Vec::new();
                while let Some(name) = map.next_key::<String>()? {
                    if members.len() >= 4096 || members.iter().any(|(earlier, _)| *earlier == name)
                    {
                        return Err(de::Error::custom(format_args!(
                            "{name:?} is given twice, or is one of too many"
                        )));
                    }
                    members.push((name, map.next_value()?));
                }
                Ok(Members(members))
            }
        }
        deserializer.deserialize_map(Visitor)
    }
}

/// Named values. Each is taken by the code that knows it, and one that is left over is an error.
#[derive(Default)]
pub(crate) struct Fields {
    given: Vec<(String, Input)>,
    known: Vec<&'static str>,
}

impl Fields {
    pub(crate) fn add_text(&mut self, name: &str, value: String) {
        self.given.push((name.to_owned(), Input::Text(value)));
    }

    pub(crate) fn add_json(&mut self, Members(members): Members) {
        let present = members.into_iter().filter(|(_, value)| value.get() != "null");
        self.given.extend(present.map(|(name, value)| (name, Input::Json(value.get().to_owned()))));
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.given.is_empty()
    }

    /// The values of a parameter that repeats in a URL.
    pub(crate) fn texts(&mut self, name: &'static str) -> Vec<String> {
        let text = |value| if let Input::Text(text) = value { Some(text) } else { None };
        self.all(name).into_iter().filter_map(text).filter(|text| !text.is_empty()).collect()
    }

    fn all(&mut self, name: &'static str) -> Vec<Input> {
        if !self.given.is_empty() {
            self.known.push(name);
        }
        self.given.extract_if(.., |(given, _)| given == name).map(|(_, value)| value).collect()
    }

    /// A value that is JSON, or in a URL either that or bare text.
    pub(crate) fn take<T: DeserializeOwned>(&mut self, name: &'static str) -> Result<Option<T>> {
        let mut values = self.all(name);
        let parsed = match values.pop() {
            _ if !values.is_empty() => {
                return Err(Error::invalid(format!("{name} is given twice")));
            }
            Some(Input::Json(text)) => serde_json::from_str(&text),
            Some(Input::Text(text)) => serde_json::from_value(text.as_str().into())
                .or_else(|_| serde_json::from_str(&text)),
            _ => return Ok(None),
        };
        parsed.map_err(|error| {
            Error::invalid(format!(
                "{name}: {}",
                error.to_string().split(" at line").next().unwrap_or_default()
            ))
        })
    }

    pub(crate) fn flag(&mut self, name: &'static str) -> Result<bool> {
        match self
            .take::<serde_json::Value>(name)?
            .map(|value| value.to_string())
            .as_deref()
            .map(|text| text.trim_matches('"'))
        {
            Some("" | "1" | "true") => Ok(true),
            None | Some("0" | "false") => Ok(false),
            Some(_) => Err(Error::invalid(format!("{name} must be true or false"))),
        }
    }

    /// An array of names, which in a URL are separated by commas outside of quotes.
    pub(crate) fn names(&mut self, name: &'static str) -> Result<Option<Vec<String>>> {
        let mut names = None::<Vec<String>>;
        for value in self.all(name) {
            let names = names.get_or_insert_default();
            match value {
                Input::Json(text) => names
                    .extend(from_json::<Vec<String>>(&text).map_err(|error| error.context(name))?),
                Input::Text(text) => {
                    let mut quoted = false;
                    let ends = |letter| {
                        quoted ^= letter == '"';
                        letter == ',' && !quoted
                    };
                    names.extend(
                        text.split(ends)
                            .map(str::trim)
                            .filter(|part| !part.is_empty())
                            .map(str::to_owned),
                    );
                }
                _ => {}
            }
        }
        Ok(names)
    }

    /// The filter, with its parameters bound.
    pub(crate) fn filter(&mut self) -> Result<Option<Filter>> {
        let mut parameters = self.all("param");
        let listed = self.take::<Vec<Box<RawValue>>>("params")?.into_iter().flatten();
        parameters.extend(listed.map(|value| Input::Json(value.get().to_owned())));
        match self.take::<String>("filter")?.filter(|text| !text.trim().is_empty()) {
            Some(text) => Filter::parse(&text)?.bind(parameters).map(Some),
            None if parameters.is_empty() => Ok(None),
            None => Err(Error::invalid("there are parameters, but no filter")),
        }
    }

    pub(crate) fn finish(&self) -> Result<()> {
        self.given.first().map_or(Ok(()), |(name, _)| {
            Err(Error::invalid(unknown("parameter", name, self.known.iter().copied())))
        })
    }
}

/// How fresh the rows of an answer must be, and how they are written.
#[derive(Clone, Copy, Default)]
pub(crate) struct Style {
    pub(crate) integers: Integers,
    pub(crate) etags: bool,
    pub(crate) max_stale: Option<Duration>,
    pub(crate) min_position: Option<Position>,
}

impl Style {
    pub(crate) fn take(fields: &mut Fields) -> Result<Self> {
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
        Ok(Self { integers, etags: fields.flag("etags")?, max_stale, min_position })
    }
}

/// A query, and what is done with its rows.
pub(crate) struct QuerySpec {
    /// Without the limit and the selection.
    pub(crate) query: Query,
    pub(crate) limit: Option<u64>,
    pub(crate) select: Option<Vec<String>>,
    pub(crate) expand: Vec<String>,
}

impl QuerySpec {
    /// What can be asked of one row.
    pub(crate) fn for_row(table: &str, fields: &mut Fields) -> Result<Self> {
        let select = fields.names("select")?.filter(|names| !names.is_empty());
        Ok(Self {
            query: Query::new(table),
            limit: None,
            select,
            expand: fields.names("expand")?.unwrap_or_default(),
        })
    }

    pub(crate) fn take(table: &str, fields: &mut Fields) -> Result<Self> {
        let mut spec = Self::for_row(table, fields)?;
        if let Some(filter) = fields.filter()? {
            spec.query = spec.query.and(filter);
        }
        if let Some(order) = fields.names("order")? {
            spec.query = spec.query.order_by(order);
        }
        if let Some(token) = fields.take::<String>("after")?.filter(|token| !token.is_empty()) {
            spec.query = spec.query.after(token.into());
        }
        spec.limit = fields.take("limit")?;
        Ok(spec)
    }
}
