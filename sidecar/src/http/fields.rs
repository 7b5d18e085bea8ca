//! The parts of a request, whether they came as JSON or as the text of a URL.

use nearcopy_core::backend::unknown;
use nearcopy_core::{Error, Filter, Input, Result};
use serde::de::DeserializeOwned;
use serde_json::value::RawValue;

use super::json::{Members, from_json, items};

/// Named values. Each is taken by the code that knows it, and one that is left over is an error.
#[derive(Default)]
pub(super) struct Fields {
    given: Vec<(String, Input)>,
    known: Vec<&'static str>,
}

impl Fields {
    pub(super) fn add_text(&mut self, name: String, value: String) {
        self.given.push((name, Input::Text(value)));
    }

    pub(super) fn add_json(&mut self, Members(members): Members) {
        let present = members.into_iter().filter(|(_, value)| value.get() != "null");
        self.given.extend(present.map(|(name, value)| (name, Input::Json(value.get().to_owned()))));
    }

    pub(super) fn is_empty(&self) -> bool {
        self.given.is_empty()
    }

    /// The values of a parameter that repeats in a URL.
    pub(super) fn texts(&mut self, name: &'static str) -> Vec<String> {
        let text = |value| if let Input::Text(text) = value { Some(text) } else { None };
        self.all(name).into_iter().filter_map(text).filter(|text| !text.is_empty()).collect()
    }

    pub(super) fn all(&mut self, name: &'static str) -> Vec<Input> {
        self.extract(name).collect()
    }

    fn one(&mut self, name: &'static str) -> Result<Option<Input>> {
        self.know(name);
        let mut places = (0..self.given.len()).filter(|at| self.given[*at].0 == name);
        match (places.next(), places.next()) {
            (_, Some(_)) => Err(Error::invalid(format!("{name} is given twice"))),
            (place, None) => Ok(place.map(|at| self.given.remove(at).1)),
        }
    }

    fn extract(&mut self, name: &'static str) -> impl Iterator<Item = Input> {
        self.know(name);
        self.given.extract_if(.., move |(given, _)| given == name).map(|(_, value)| value)
    }

    /// Keeps `name` to suggest for a misspelt one, if there can be any.
    fn know(&mut self, name: &'static str) {
        if !self.given.is_empty() {
            self.known.push(name);
        }
    }

    /// A value that is JSON, or in a URL either that or bare text.
    pub(super) fn take<T: DeserializeOwned>(&mut self, name: &'static str) -> Result<Option<T>> {
        let parsed = match self.one(name)? {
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

    /// A list of at most `most`, whose items are left to be read one at a time.
    pub(super) fn list(
        &mut self,
        name: &'static str,
        most: usize,
    ) -> Result<Option<Vec<Box<RawValue>>>> {
        let (Some(Input::Json(text)) | Some(Input::Text(text))) = self.one(name)? else {
            return Ok(None);
        };
        let items = items(&text, most, name).map_err(|error| error.context(name))?;
        Ok(Some(items.into_iter().map(ToOwned::to_owned).collect()))
    }

    /// A whole number, which JSON may also write as `5.0`.
    pub(super) fn count(&mut self, name: &'static str) -> Result<Option<u64>> {
        // In a URL it is no string either, and trying to read it as one would cost an error.
        for (_, value) in self.given.iter_mut().filter(|(given, _)| given == name) {
            if let Input::Text(text) = value {
                *value = Input::Json(std::mem::take(text));
            }
        }
        let Some(number) = self.take::<serde_json::Number>(name)? else { return Ok(None) };
        let whole = number
            .as_f64()
            .filter(|float| float.fract() == 0.0 && (0.0..u64::MAX as f64).contains(float));
        let count = number.as_u64().or(whole.map(|float| float as u64));
        count
            .map(Some)
            .ok_or_else(|| Error::invalid(format!("{name} must be a whole number, 0 or more")))
    }

    pub(super) fn flag(&mut self, name: &'static str) -> Result<bool> {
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

    /// An array of names, or in a URL a list of them.
    pub(super) fn names(&mut self, name: &'static str) -> Result<Option<Vec<String>>> {
        let mut names = None::<Vec<String>>;
        for value in self.extract(name) {
            let names = names.get_or_insert_default();
            match value {
                Input::Json(text) => names
                    .extend(from_json::<Vec<String>>(&text).map_err(|error| error.context(name))?),
                Input::Text(text) => names.extend(split_names(&text).map(str::to_owned)),
                _ => {}
            }
        }
        Ok(names)
    }

    /// The filter, with its parameters bound.
    pub(super) fn filter(&mut self) -> Result<Option<Filter>> {
        let (text, parameters) = self.filter_parts()?;
        text.map(|text| Filter::parse(&text)?.bind(parameters)).transpose()
    }

    /// The filter's text, and its parameters.
    pub(super) fn filter_parts(&mut self) -> Result<(Option<String>, Vec<Input>)> {
        let mut parameters = self.all("param");
        let listed = self.take::<Vec<Box<RawValue>>>("params")?.into_iter().flatten();
        parameters.extend(listed.map(|value| Input::Json(value.get().to_owned())));
        match self.take::<String>("filter")?.filter(|text| !text.trim().is_empty()) {
            None if !parameters.is_empty() => {
                Err(Error::invalid("there are parameters, but no filter"))
            }
            text => Ok((text, parameters)),
        }
    }

    pub(super) fn finish(&self) -> Result<()> {
        self.given.first().map_or(Ok(()), |(name, _)| {
            Err(Error::invalid(unknown("parameter", name, self.known.iter().copied())))
        })
    }
}

/// Names that are separated by commas outside of quotes.
pub(super) fn split_names(text: &str) -> impl Iterator<Item = &str> {
    let mut quoted = false;
    let ends = move |letter| {
        quoted ^= letter == '"';
        letter == ',' && !quoted
    };
    text.split(ends).map(str::trim).filter(|part| !part.is_empty())
}
