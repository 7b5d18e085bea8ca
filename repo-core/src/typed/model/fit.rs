//! Whether a field's type holds a stored value whole.

use serde_json::{Number, Value as Json};

use crate::{Error, Result, Value};

/// Loads a value as the field's type, and stores that again.
pub(crate) type Reload = fn(&Value) -> Result<Value>;

/// Fails if `stored` cannot be loaded, or comes back with something missing or changed.
///
/// It may come back in another order, or with more. An adapter may spell a single value otherwise.
pub(crate) fn check(stored: &Value, reload: Reload) -> Result<()> {
    let reloaded = reload(stored)?;
    if covers(&reloaded, stored) {
        return Ok(());
    }
    let (stored, reloaded) = (stored.to_string(), reloaded.to_string());
    Err(Error::invalid(format!("`{stored:.60}` would become `{reloaded:.60}`")))
}

fn covers(new: &Value, old: &Value) -> bool {
    match (new, old) {
        (Value::Array(new), Value::Array(old)) => covers_items(new, old, covers, Value::to_string),
        (Value::Json(new), Value::Json(old)) if new != old => {
            let parse = |text| serde_json::from_str::<Json>(text).ok();
            parse(new).zip(parse(old)).is_some_and(|(new, old)| covers_json(&new, &old))
        }
        _ => !new.is_null() || old.is_null(),
    }
}

fn covers_json(new: &Json, old: &Json) -> bool {
    match (new, old) {
        (Json::Array(new), Json::Array(old)) => {
            covers_items(new, old, covers_json, Json::to_string)
        }
        (Json::Object(new), Json::Object(old)) => {
            // A member that is null tells no more than one that is left out.
            let mut members = old.iter().filter(|(_, value)| !value.is_null());
            members.all(|(name, old)| new.get(name).is_some_and(|new| covers_json(new, old)))
        }
        (Json::Number(new), Json::Number(old)) => {
            new == old || whole(new).zip(whole(old)).is_some_and(|(a, b)| a == b)
        }
        _ => new == old,
    }
}

/// The integer that it is, also if it is written as `4.0`.
fn whole(number: &Number) -> Option<i128> {
    let is_whole = |float: &f64| float.fract() == 0.0 && float.abs() < 1e30;
    number.as_i128().or_else(|| Some(number.as_f64().filter(is_whole)? as i128))
}

/// In their own order or, as for a set, in any.
fn covers_items<T>(
    new: &[T],
    old: &[T],
    covers: fn(&T, &T) -> bool,
    text: fn(&T) -> String,
) -> bool {
    let sorted = |items| {
        let mut items = Vec::<&T>::from_iter(items);
        items.sort_by_cached_key(|item| text(item));
        items
    };
    new.len() == old.len()
        && (new.iter().zip(old).all(|(new, old)| covers(new, old))
            || sorted(new).into_iter().zip(sorted(old)).all(|(new, old)| covers(new, old)))
}
