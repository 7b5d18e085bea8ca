//! Comparisons with what a path leads to in a JSON column.
//!
//! A value is compared only with those of its own kind: `5` neither equals `"5"` nor is below it.
//! A JSON null, and a path that leads nowhere, count as `NULL`.

use super::comparison::{compare, in_list};
use super::expr::{Expr, Field, Test};
use super::lens::{JsonKind, Lens};
use crate::filter::Operator;
use crate::value::json::{not_a_list, read_list};
use crate::value::json_path::{Step, scalar};
use crate::value::sqlite_number;
use crate::{Column, Error, Input, Result, Type, Value};

/// A place in a JSON column.
pub(super) struct Inside<'a> {
    pub(super) field: Field,
    pub(super) column: &'a Column,
    pub(super) steps: &'a [Step],
}

impl Inside<'_> {
    /// The values there that are of this kind.
    pub(super) fn of_kind(&self, kind: JsonKind) -> Field {
        Field { lens: Some(Lens::json(self.column, self.steps, kind)), ..self.field.clone() }
    }

    /// The condition that a comparison is `wanted`.
    pub(super) fn compare(&self, operator: Operator, input: &Input, wanted: bool) -> Result<Expr> {
        let blame = |error| self.column.blame(error);
        match operator {
            Operator::Eq | Operator::Ne | Operator::Refers => {
                let wanted = wanted == (operator != Operator::Ne);
                match parameter(input).map_err(blame)? {
                    Value::Null => Ok(self.is_null(JsonKind::Any, wanted)),
                    value => self.among(&[value], wanted),
                }
            }
            Operator::In => in_list(parameters(input).map_err(blame)?, wanted, |values| {
                self.among(&values, wanted)
            }),
            Operator::Lt | Operator::Le | Operator::Gt | Operator::Ge => {
                let (kind, bound) = self.classify(&parameter(input).map_err(blame)?);
                self.compare_kind(kind, operator, &bound.into(), wanted)
            }
            Operator::StartsWith | Operator::Like | Operator::Ilike => {
                self.compare_kind(JsonKind::Text, operator, input, wanted)
            }
            Operator::Contains | Operator::HasKey => Err(blame(Error::invalid(
                "a path into JSON cannot be searched with contains or has_key",
            ))),
        }
    }

    fn is_null(&self, kind: JsonKind, wanted: bool) -> Expr {
        Expr::Test(self.of_kind(kind), Test::Null(wanted))
    }

    fn compare_kind(
        &self,
        kind: JsonKind,
        operator: Operator,
        input: &Input,
        wanted: bool,
    ) -> Result<Expr> {
        let lens = Lens::json(self.column, self.steps, kind);
        compare(self.of_kind(kind), &lens.column, operator, input, wanted)
    }

    fn among(&self, values: &[Value], wanted: bool) -> Result<Expr> {
        let mut parts = Vec::new();
        for kind in JsonKind::SCALARS {
            let listed = Vec::from_iter(
                values
                    .iter()
                    .map(|value| self.classify(value))
                    .filter(|(of, _)| *of == kind)
                    .map(|(_, value)| value),
            );
            if !listed.is_empty() {
                let test = self.compare_kind(kind, Operator::In, &listed.into(), wanted)?;
                parts.push(if wanted { test } else { Expr::any([self.is_null(kind, true), test]) });
            }
        }
        Ok(if wanted {
            Expr::any(parts)
        } else {
            Expr::all(parts.into_iter().chain([self.is_null(JsonKind::Any, false)]))
        })
    }

    fn classify(&self, value: &Value) -> (JsonKind, Value) {
        match value {
            Value::Bool(truth) => (JsonKind::Truth, truth.to_string().into()),
            Value::Decimal(number) if matches!(self.column.ty, Type::Dynamic(_)) => {
                (JsonKind::Number, sqlite_number(number.as_str()).into())
            }
            Value::Decimal(_) => (JsonKind::Number, value.clone()),
            _ => (JsonKind::Text, value.clone()),
        }
    }
}

/// Bare text is JSON if it can be, and otherwise a string.
fn parameter(input: &Input) -> Result<Value> {
    let value = match input {
        Input::Text(text) => Some(scalar(text).unwrap_or_else(|| text.as_str().into())),
        Input::Json(text) | Input::Value(Value::Json(text)) => scalar(text),
        Input::Value(value @ (Value::Null | Value::Bool(_) | Value::Text(_))) => {
            Some(value.clone())
        }
        _ => input
            .to_value(&Type::Decimal)
            .ok()
            .filter(|number| matches!(number, Value::Decimal(number) if number.is_finite())),
    };
    value.ok_or_else(|| {
        Error::invalid("a path into JSON is compared with a number, a string, a boolean or null")
    })
}

fn parameters(input: &Input) -> Result<Vec<Value>> {
    match input {
        Input::Value(Value::Array(values)) => {
            values.iter().map(|value| parameter(&Input::Value(value.clone()))).collect()
        }
        Input::Json(text) | Input::Text(text) => {
            read_list(text, |item| parameter(&Input::Json(item.into())))
        }
        _ => Err(not_a_list()),
    }
}
