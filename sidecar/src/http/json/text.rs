//! Reading and writing JSON text.

use std::fmt;

use nearcopy_core::{Error, ErrorKind, Input, Result};
use serde::de::{self, Deserialize, DeserializeOwned};
use serde_json::value::RawValue;

pub(crate) fn to_json(value: &impl serde::Serialize) -> Result<String> {
    serde_json::to_string(value).map_err(|error| ErrorKind::Internal.because(error.to_string()))
}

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

/// The values of a key, which is an array, or the one value itself.
pub(crate) fn key_parts(key: &RawValue) -> Vec<Input> {
    let parts = serde_json::from_str::<Vec<&RawValue>>(key.get()).unwrap_or_else(|_| vec![key]);
    parts.iter().map(|part| Input::Json(part.get().to_owned())).collect()
}

/// `json` on one line. Line breaks can only be between the tokens of a JSON column.
pub(super) fn one_line(json: String) -> String {
    if json.contains(['\n', '\r']) { json.replace(['\n', '\r'], " ") } else { json }
}
