//! The values of a write that are computed: `{"$add": 1}` and `{"$ref": [0, "id"]}`.

use nearcopy_core::{Column, Error, Input, Result, Table, Type};
use serde::Deserialize;
use serde_json::value::RawValue;

pub(super) enum Assignment {
    Set(Input),
    Add(Input),
}

#[derive(Deserialize)]
enum Tagged<'a> {
    #[serde(rename = "$add", borrow)]
    Add(&'a RawValue),
    #[serde(rename = "$ref", borrow)]
    Ref(&'a RawValue),
}

fn tagged(text: &str) -> Option<Tagged<'_>> {
    text.starts_with('{').then(|| serde_json::from_str(text).ok())?
}

fn holds_json(column: &Column) -> bool {
    column.ty == Type::Json || column.declared.eq_ignore_ascii_case("json")
}

/// What `value` does to the column with this name.
pub(super) fn assignment(table: &Table, name: &str, value: Input) -> Result<Assignment> {
    // The write itself tells of a column that is not known, or finds that it is new.
    let column = table.columns.iter().find(|column| column.name == name);
    let Some(column) = column.filter(|column| !holds_json(column)) else {
        return Ok(Assignment::Set(value));
    };

    if let Input::Json(text) = &value
        && let Some(Tagged::Add(amount)) = tagged(text)
    {
        return operand(column, Input::Json(amount.get().into())).map(Assignment::Add);
    }
    operand(column, value).map(Assignment::Set)
}

/// The parts of a key, which may refer to earlier results.
pub(super) fn key(table: &Table, parts: Vec<Input>) -> Result<Vec<Input>> {
    let mut columns = table.key_columns();
    let part = |part| match columns.next().filter(|column| !holds_json(column)) {
        Some(column) => operand(column, part),
        None => Ok(part),
    };
    parts.into_iter().map(part).collect()
}

fn operand(column: &Column, value: Input) -> Result<Input> {
    let Input::Json(text) = &value else { return Ok(value) };
    let Some(Tagged::Ref(target)) = tagged(text) else { return Ok(value) };

    let expected = |_| {
        Error::invalid(format!(
            r#"column {}: $ref takes an operation's number and a column, as in [0, "id"]"#,
            column.name
        ))
    };
    let (number, name): (usize, String) = serde_json::from_str(target.get()).map_err(expected)?;
    Ok(Input::result_of(number, name))
}
