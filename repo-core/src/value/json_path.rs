//! Finding a value inside a JSON document, without building the document.

use std::fmt;

use serde::de::{Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;

use super::json::items;
use crate::Value;

/// One step into a document.
#[derive(Clone, Debug, PartialEq)]
pub enum Step {
    /// The member of an object.
    Key(String),
    /// The element of an array, from zero.
    Index(u16),
}

impl Step {
    /// `[0]` is an index, and any other name a key.
    pub(crate) fn named(name: &str) -> Self {
        let index = name.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')?.parse().ok());
        index.map_or_else(|| Self::Key(name.to_owned()), Self::Index)
    }
}

impl fmt::Display for Step {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Key(key) => write!(f, ".{key}"),
            Self::Index(index) => write!(f, "[{index}]"),
        }
    }
}

/// Which counts, where an object has a key twice.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Repeated {
    /// As in SQLite and MariaDB.
    First,
    /// As in PostgreSQL.
    Last,
}

/// The text of what `steps` lead to in `document`, unless that is nothing or null.
pub(crate) fn find<'a>(document: &'a str, steps: &[Step], repeated: Repeated) -> Option<&'a str> {
    let step = |text: &'a str, step: &Step| match step {
        Step::Index(index) => Some(items(text)?.get(usize::from(*index))?.get()),
        Step::Key(key) => {
            let mut parser = serde_json::Deserializer::from_str(text);
            let member = parser.deserialize_map(Member { key, repeated }).ok()?;
            member.filter(|_| parser.end().is_ok()).map(RawValue::get)
        }
    };
    steps.iter().try_fold(document, step).filter(|found| *found != "null")
}

/// The boolean, decimal, text or null that `text` is, unless it is an array, an object or no JSON.
pub(crate) fn scalar(text: &str) -> Option<Value> {
    match serde_json::from_str::<&RawValue>(text).ok()?.get() {
        "null" => Some(Value::Null),
        truth @ ("true" | "false") => Some(Value::Bool(truth == "true")),
        string if string.starts_with('"') => serde_json::from_str(string).ok().map(Value::Text),
        number => number.parse().ok().map(Value::Decimal),
    }
}

struct Member<'k> {
    key: &'k str,
    repeated: Repeated,
}

impl<'de> Visitor<'de> for Member<'_> {
    type Value = Option<&'de RawValue>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut members: A) -> Result<Self::Value, A::Error> {
        let mut found = None;
        while let Some((key, value)) = members.next_entry::<&RawValue, &RawValue>()? {
            // A key with half of a surrogate pair is no string, and must not hide the others.
            let is_wanted =
                serde_json::from_str::<String>(key.get()).is_ok_and(|key| key == self.key);
            if is_wanted && (found.is_none() || self.repeated == Repeated::Last) {
                found = Some(value);
            }
        }
        Ok(found)
    }
}
