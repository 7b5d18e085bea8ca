//! Whether a field's type holds a stored value whole.

use serde_json::Value as Json;

use crate::{Error, Result, Value};

/// Loads a value as the field's type, and stores that again.
pub(crate) type Reload = fn(&Value) -> Result<Value>;

/// Fails if `stored` cannot be loaded, or comes back with less in it.
///
/// It may come back otherwise spelled, in another order, or with more.
pub(crate) fn check(stored: &Value, reload: Reload) -> Result<()> {
    match parts(&reload(stored)?) < parts(stored) {
        true => Err(Error::invalid(format!(
            "it has no place for a part of `{:.60}`",
            stored.to_string()
        ))),
        false => Ok(()),
    }
}

/// How many values a collection or document is made of.
fn parts(value: &Value) -> usize {
    match value {
        Value::Array(items) => 1 + items.iter().map(parts).sum::<usize>(),
        Value::Json(text) => serde_json::from_str(text).map_or(1, |json| json_parts(&json)),
        _ => 1,
    }
}

fn json_parts(json: &Json) -> usize {
    1 + match json {
        Json::Array(items) => items.iter().map(json_parts).sum(),
        // A member that is null tells no more than one that is left out.
        Json::Object(members) => members.values().filter(|it| !it.is_null()).map(json_parts).sum(),
        _ => 0,
    }
}
