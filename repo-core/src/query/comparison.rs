//! What one comparison of a filter means for a column.

use super::expr::{Comparison, Test};
use super::pattern::Pattern;
use crate::filter::Operator;
use crate::{Affinity, Column, Error, ErrorKind, Input, Members, Result, Type, Value};

const MAX_LIST: usize = 10_000;

/// The test that a comparison is `wanted`, or its outcome if that is the same for all values.
pub(super) fn test(
    column: &Column,
    operator: Operator,
    input: &Input,
    wanted: bool,
) -> Result<Result<Test, bool>> {
    let equality = |values: Vec<Value>, wanted: bool| match column.ty.has_equality() {
        true => Ok(Ok(Test::one_of(column, values, !wanted))),
        false => Err(unfaithful(column, "compared, except with null")),
    };
    let range = |comparison, opposite| match column.parse(input) {
        _ if !column.ty.has_order() => Err(unfaithful(column, "ordered")),
        Ok(Value::Null) => Ok(Err(false)),
        value => Ok(Ok(Test::Compare(if wanted { comparison } else { opposite }, value?))),
    };
    match operator {
        Operator::Eq | Operator::Ne => {
            let wanted = wanted == (operator == Operator::Eq);
            match column.parse(input)? {
                Value::Null => Ok(Ok(Test::Null(wanted))),
                value => equality(vec![value], wanted),
            }
        }
        Operator::Refers => Ok(match column.parse(input) {
            Ok(Value::Null) | Err(_) => Err(false),
            Ok(value) => Ok(Test::one_of(column, vec![value], !wanted)),
        }),
        Operator::In => {
            let mut values = input.to_list(&column.ty).map_err(|error| column.blame(error))?;
            let listed = values.len();
            if listed > MAX_LIST {
                return Err(
                    ErrorKind::TooLarge.because(format!("`in` takes at most {MAX_LIST} values"))
                );
            }
            values.retain(|value| !value.is_null());
            match (values.len(), wanted) {
                (count, false) if count < listed => Ok(Err(false)),
                (0, _) => Ok(Err(!wanted)),
                _ => equality(values, wanted),
            }
        }
        Operator::StartsWith if !matches!(column.ty, Type::Text | Type::Dynamic(_)) => {
            Err(unfaithful(column, "tested with starts_with"))
        }
        Operator::StartsWith => match input.to_value(&Type::Text).map_err(|e| column.blame(e))? {
            Value::Text(prefix) => Ok(Ok(Test::StartsWith(prefix, wanted))),
            _ => Ok(Err(false)),
        },
        Operator::Like | Operator::Ilike if !holds_text(column) => {
            Err(unfaithful(column, "matched with like or ilike"))
        }
        Operator::Like | Operator::Ilike => {
            match input.to_value(&Type::Text).map_err(|e| column.blame(e))? {
                Value::Text(text) => {
                    let pattern = Pattern::new(&text, column, operator == Operator::Ilike);
                    Ok(Ok(Test::Like(pattern.map_err(|error| column.blame(error))?, wanted)))
                }
                _ => Ok(Err(false)),
            }
        }
        Operator::Contains | Operator::HasKey => {
            let members =
                if operator == Operator::HasKey { Members::Keys } else { Members::Values };
            let ty = column.ty.member(members).filter(|ty| ty.has_equality());
            let ty = ty.ok_or_else(|| unfaithful(column, "searched for such a member"))?;
            Ok(match input.to_value(ty).map_err(|error| column.blame(error))? {
                Value::Null => Err(false),
                member => Ok(Test::Contains(members, member, wanted)),
            })
        }
        Operator::Lt => range(Comparison::Lt, Comparison::Ge),
        Operator::Le => range(Comparison::Le, Comparison::Gt),
        Operator::Gt => range(Comparison::Gt, Comparison::Le),
        Operator::Ge => range(Comparison::Ge, Comparison::Lt),
    }
}

/// SQLite keeps dates and JSON as text in columns that it takes for numeric.
fn holds_text(column: &Column) -> bool {
    matches!(
        column.ty,
        Type::Text | Type::Dynamic(Affinity::Text | Affinity::Numeric | Affinity::None)
    )
}

pub(super) fn unfaithful(column: &Column, what: &str) -> Error {
    column.blame(Error::invalid(format!("its type, {}, cannot be {what}", column.declared)))
}
