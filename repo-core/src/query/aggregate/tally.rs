//! One value of one group, while its rows arrive. The result never depends on their order.

use std::cmp::Ordering;

use serde::{Deserialize, Serialize};

use super::plan::{Argument, Function};
use crate::backend::Ranking;
use crate::query::comparison::collate;
use crate::value::total::Total;
use crate::{Error, Result, Row, Type, Value};

#[derive(Serialize, Deserialize)]
pub(super) enum Tally {
    Count(u64),
    /// The best value so far, or null.
    Best(Value),
    Sum(Sum),
}

/// A float counts as the shortest decimal that reads back the same, so only the result is rounded.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct Sum {
    terms: u64,
    total: Total,
    has_floats: bool,
}

impl Function {
    pub(super) fn start(&self) -> Tally {
        match self {
            Self::CountRows | Self::Count(_) => Tally::Count(0),
            Self::Group(_) | Self::Min(_) | Self::Max(_) => Tally::Best(Value::Null),
            Self::Sum(_) | Self::Mean(_) => Tally::Sum(Sum::default()),
        }
    }

    pub(super) fn add(&self, tally: &mut Tally, row: &Row) -> Result<()> {
        match (self, tally) {
            (Self::Count(argument), Tally::Count(count)) => {
                *count += u64::from(!argument.of(row).is_null())
            }
            (_, Tally::Count(count)) => *count += 1,
            (
                Self::Group(argument) | Self::Min(argument) | Self::Max(argument),
                Tally::Best(best),
            ) => self.keep_better(argument, best, argument.of(row))?,
            (Self::Sum(argument) | Self::Mean(argument), Tally::Sum(sum)) => {
                sum.add(argument, argument.of(row))?
            }
            _ => {}
        }
        Ok(())
    }

    /// Takes in the tally of other rows of the same group.
    pub(super) fn merge(&self, tally: &mut Tally, other: Tally) -> Result<()> {
        match (self, tally, other) {
            (_, Tally::Count(count), Tally::Count(more)) => *count += more,
            (
                Self::Group(argument) | Self::Min(argument) | Self::Max(argument),
                Tally::Best(best),
                Tally::Best(other),
            ) => self.keep_better(argument, best, &other)?,
            (_, Tally::Sum(sum), Tally::Sum(more)) => {
                sum.terms += more.terms;
                sum.total.merge(more.total);
                sum.has_floats |= more.has_floats;
            }
            _ => {}
        }
        Ok(())
    }

    fn keep_better(&self, argument: &Argument, best: &mut Value, value: &Value) -> Result<()> {
        if value.is_null() || best == value {
            return Ok(());
        }
        let measure = argument.measure(value)?;
        let order = match (self, &argument.column.ranking) {
            _ if best.is_null() => None,
            // MySQL takes an enum's least and greatest as text.
            (Self::Min(_) | Self::Max(_), Some(Ranking::SortedLabels(_))) => {
                Some(collate(&argument.column, value, best)?)
            }
            _ => Some(measure.compare(&*argument.measure(best)?)),
        };

        let is_better = match order {
            None => true,
            Some(Ordering::Equal) => value.to_string() < best.to_string(),
            Some(order) => order.is_gt() == matches!(self, Self::Max(_)),
        };
        if is_better {
            *best = value.clone();
        }
        Ok(())
    }

    /// The value of a column of type `ty`.
    pub(super) fn finish(&self, tally: Tally, ty: &Type) -> Result<Value> {
        match tally {
            Tally::Count(count) => Ok(count.into()),
            Tally::Best(best) => Ok(best),
            Tally::Sum(sum) => sum.finish(ty, matches!(self, Self::Mean(_))),
        }
    }

    /// What one of its results is sorted by.
    pub(super) fn sort_value(&self, value: &Value) -> Result<Value> {
        match self {
            Self::Group(argument) | Self::Min(argument) | Self::Max(argument) => {
                Ok(argument.measure(value)?.into_owned())
            }
            _ => Ok(value.clone()),
        }
    }
}

impl Tally {
    /// About how many bytes of memory it takes.
    pub(super) fn weight(&self) -> usize {
        size_of::<Self>()
            + match self {
                Self::Count(_) => 0,
                Self::Best(best) => best.weight(),
                Self::Sum(sum) => sum.total.weight() + 32,
            }
    }
}

impl Sum {
    fn add(&mut self, argument: &Argument, value: &Value) -> Result<()> {
        match &*argument.measure(value)? {
            Value::Null => return Ok(()),
            Value::Int(int) => self.total.add_integer(*int),
            Value::Decimal(decimal) => self.total.add(decimal),
            Value::Float(float) => {
                self.total.add(&float.to_string().parse()?);
                self.has_floats = true;
            }
            _ => return Err(argument.refusal(value, "no number")),
        }
        self.terms += 1;
        Ok(())
    }

    fn finish(self, ty: &Type, is_mean: bool) -> Result<Value> {
        if self.terms == 0 {
            return Ok(Value::Null);
        }
        let exact = if is_mean { self.total.mean(self.terms)? } else { self.total.to_decimal()? };
        let value = match ty {
            Type::Decimal => return Ok(exact.into()),
            _ if is_mean || self.has_floats => exact
                .as_str()
                .parse()
                .ok()
                .filter(|float: &f64| float.is_finite() == exact.is_finite())
                .map(Value::Float),
            _ => exact.as_str().parse().ok().map(Value::Int),
        };
        value.ok_or_else(|| Error::invalid("a sum is too large for a float"))
    }
}
