//! The `expand` of a read: paths of joins, or objects that also choose among the related rows.

use nearcopy_core::{Error, Expand, Input, Result};
use serde_json::value::RawValue;

use super::fields::{Fields, split_names};
use super::json::from_json;

const MAX_JOINS: usize = 100;

pub(super) fn take(fields: &mut Fields) -> Result<Vec<Expand>> {
    let mut joins = Vec::new();
    for given in fields.all("expand") {
        let listed = match given {
            Input::Text(text) if text.starts_with('{') => described(&text).map(|join| vec![join]),
            Input::Text(text) if !text.starts_with('[') => {
                Ok(split_names(&text).map(Expand::new).collect())
            }
            Input::Text(text) | Input::Json(text) => list(&text),
            _ => Ok(Vec::new()),
        };
        joins.extend(listed.map_err(|error| error.context("expand"))?);
    }
    if joins.len() > MAX_JOINS {
        return Err(Error::invalid(format!("expand takes at most {MAX_JOINS} joins")));
    }
    Ok(joins)
}

fn list(text: &str) -> Result<Vec<Expand>> {
    let expected =
        |_| Error::invalid(r#"give a list such as ["customer", {"join": "lines", "limit": 3}]"#);
    let items: Vec<Box<RawValue>> = from_json(text).map_err(expected)?;
    let join = |item: &RawValue| match serde_json::from_str::<String>(item.get()) {
        Ok(path) => Ok(Expand::new(path)),
        Err(_) => described(item.get()),
    };
    items.iter().take(MAX_JOINS + 1).map(|item| join(item)).collect()
}

fn described(text: &str) -> Result<Expand> {
    let mut fields = Fields::default();
    fields.add_json(from_json(text)?);

    let path = fields.take::<String>("join")?;
    let mut join =
        Expand::new(path.ok_or_else(|| Error::invalid("give `join`, the name or path of a join"))?);
    if let Some(filter) = fields.filter()? {
        join = join.and(filter);
    }
    if let Some(columns) = fields.names("select")?.filter(|columns| !columns.is_empty()) {
        join = join.select(columns);
    }
    if let Some(columns) = fields.names("order")? {
        join = join.order_by(columns);
    }
    if let Some(rows) = fields.count("limit")? {
        join = join.limit(rows);
    }
    if let Some(rows) = fields.count("offset")? {
        join = join.offset(rows);
    }
    fields.finish().map(|()| join)
}
