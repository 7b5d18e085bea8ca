//! Comparing a SQLite column whose values a type takes for times.

use super::comparison::{compare as compare_as_stored, in_list};
use super::expr::{Comparison, Expr, Field, Test};
use super::lens::Lens;
use crate::filter::Operator;
use crate::value::sqlite_time::{day_after, spell};
use crate::{Column, DateTime, Input, Result, Type, Value};

/// The condition that a comparison of `field`, whose values are those of `column`, is `wanted`.
pub(super) fn compare(
    field: Field,
    column: &Column,
    operator: Operator,
    input: &Input,
    wanted: bool,
) -> Result<Expr> {
    let subject = Subject { lens: Lens::times(column), field };
    let given = || input.to_value(&Type::TimestampTz).map_err(|error| column.blame(error));
    let range = |comparison, opposite| {
        let Value::TimestampTz(at) = given()? else { return Ok(Expr::Const(false)) };
        Ok(subject.range(if wanted { comparison } else { opposite }, at))
    };

    match operator {
        Operator::Eq | Operator::Ne => {
            let wanted = wanted == (operator == Operator::Eq);
            Ok(match given()? {
                Value::Null => Expr::Test(subject.field, Test::Null(wanted)),
                value => subject.among(&[value], wanted),
            })
        }
        Operator::Refers => Ok(match given() {
            Ok(Value::Null) | Err(_) => Expr::Const(false),
            Ok(value) => subject.among(&[value], wanted),
        }),
        Operator::In => {
            let values = input.to_list(&Type::TimestampTz).map_err(|error| column.blame(error))?;
            in_list(values, wanted, |values| Ok(subject.among(&values, wanted)))
        }
        Operator::Lt => range(Comparison::Lt, Comparison::Ge),
        Operator::Le => range(Comparison::Le, Comparison::Gt),
        Operator::Gt => range(Comparison::Gt, Comparison::Le),
        Operator::Ge => range(Comparison::Ge, Comparison::Lt),
        _ => compare_as_stored(subject.field, column, operator, input, wanted),
    }
}

struct Subject {
    field: Field,
    lens: std::sync::Arc<Lens>,
}

impl Subject {
    fn test(&self, test: Test) -> Expr {
        Expr::Test(Field { lens: Some(self.lens.clone()), ..self.field.clone() }, test)
    }

    fn among(&self, values: &[Value], wanted: bool) -> Expr {
        let times = || {
            values.iter().filter_map(|value| match value {
                Value::TimestampTz(at) => Some(*at),
                _ => None,
            })
        };
        let spelled = times().map(|at| spell(at).into()).collect();
        let is_listed = self.test(Test::one_of(&self.lens.column, spelled, !wanted));
        match wanted {
            true => Expr::all([self.near(times().min(), times().max()), is_listed]),
            false => is_listed,
        }
    }

    fn range(&self, comparison: Comparison, at: DateTime) -> Expr {
        let near = match comparison {
            Comparison::Gt | Comparison::Ge => self.near(Some(at), None),
            _ => self.near(None, Some(at)),
        };
        Expr::all([near, self.test(Test::Compare(comparison, spell(at).into()))])
    }

    /// A test of the stored value that all times from `first` to `last` pass, and that an index can
    /// serve. A text begins with a day that is at most one off, and numbers sort before all text.
    fn near(&self, first: Option<DateTime>, last: Option<DateTime>) -> Expr {
        if !self.field.path.is_empty() {
            return Expr::Const(true);
        }
        let stored = |comparison, text: String| {
            Expr::Test(self.field.clone(), Test::Compare(comparison, text.into()))
        };
        let before = last.and_then(|at| day_after(at, 2)).map(|day| stored(Comparison::Lt, day));
        let Some(from) = first.and_then(|at| day_after(at, -1)) else { return Expr::all(before) };

        let is_number = stored(Comparison::Lt, String::new());
        Expr::any([is_number, Expr::all([stored(Comparison::Ge, from)].into_iter().chain(before))])
    }
}
