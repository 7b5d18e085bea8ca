//! Reading and writing JSON text.

use std::fmt;

use nearcopy_core::{Error, ErrorKind, Input, Result};
use serde::de::{self, Deserialize, DeserializeOwned, IgnoredAny};
use serde_json::value::RawValue;

/// No master's key has more.
const MAX_KEY_PARTS: usize = 2000;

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

/// How many values `json` has at all depths, give or take one for each list or object. It is counted
/// without parsing, which takes many times the text's memory.
pub(crate) fn count_values(json: &str) -> usize {
    let mut count = 1;
    let mut is_in_string = false;
    let mut bytes = json.bytes();
    while let Some(byte) = bytes.next() {
        match byte {
            b'"' => is_in_string = !is_in_string,
            b'\\' => _ = bytes.next(),
            b',' | b'[' | b'{' if !is_in_string => count += 1,
            _ => {}
        }
    }
    count
}

/// The items of the list `json`, each as it was written. It fails before it keeps more than `most`.
pub(crate) fn items<'a>(json: &'a str, most: usize, what: &str) -> Result<Vec<&'a RawValue>> {
    if from_json::<Vec<IgnoredAny>>(json)?.len() > most {
        return Err(
            ErrorKind::TooLarge.because(format!("a request may have at most {most} {what}"))
        );
    }
    serde_json::from_str(json).map_err(|error| Error::invalid(error.to_string()))
}

/// The values of a key, which is an array, or the one value itself.
pub(crate) fn key_parts(key: &RawValue) -> Result<Vec<Input>> {
    let parts = match key.get().starts_with('[') {
        true => items(key.get(), MAX_KEY_PARTS, "values in a key")?,
        false => vec![key],
    };
    Ok(parts.iter().map(|part| Input::Json(part.get().to_owned())).collect())
}

/// `json` on one line. Line breaks can only be between the tokens of a JSON column.
pub(super) fn one_line(json: String) -> String {
    if json.contains(['\n', '\r']) { json.replace(['\n', '\r'], " ") } else { json }
}

#[cfg(test)]
mod tests {
    #[test]
    fn what_is_inside_a_string_is_not_counted() {
        assert_eq!(super::count_values(r#"[1, "a,\",[", {"b": [2]}]"#), 6);
    }
}
