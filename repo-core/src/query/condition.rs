//! A filter whose names are looked up, and that has no values yet.

use super::comparison::compare;
use super::expr::{Expr, Field, Hop};
use super::json::Inside;
use super::scope::{Named, Scope};
use super::times;
use crate::filter::{Node, Operator};
use crate::value::json_path::Step;
use crate::{Error, ErrorKind, Input, Result, Table};

pub(super) enum Condition {
    Compare(Comparing),
    /// Passes if some related row does, or with `false` if none does.
    Exists(Vec<Hop>, Box<Condition>, bool),
    All(Vec<Condition>),
    Any(Vec<Condition>),
}

pub(super) struct Comparing {
    /// The table that `field` starts from.
    table: Table,
    field: Field,
    /// The steps into its JSON.
    steps: Vec<Step>,
    /// Whether it is a SQLite column that is compared as times.
    is_time: bool,
    operator: Operator,
    wanted: bool,
}

impl Condition {
    /// The condition that `filter` is `wanted`: true or false, never unknown.
    pub(super) fn new(filter: &Node, wanted: bool, scope: Scope<'_>) -> Result<Self> {
        match filter {
            Node::Refused(why) => Err(Error::invalid(why)),
            Node::Not(inner) => Self::new(inner, !wanted, scope),
            Node::And(parts) | Node::Or(parts) => {
                let all = matches!(filter, Node::And(_)) == wanted;
                let parts = parts.iter().map(|part| Self::new(part, wanted, scope));
                parts.collect::<Result<_>>().map(if all { Self::All } else { Self::Any })
            }
            Node::Exists(names, inner) => {
                let hops = scope.hops(names)?;
                let inner = Self::new(inner, true, scope.beyond(&hops))?;
                Ok(Self::Exists(hops, inner.into(), wanted))
            }
            Node::Compare(names, operator, _) => {
                let Named { mut field, steps } = scope.path(names)?;
                let is_time = scope.is_time(&field);
                // Across a to-many join, a comparison asks whether any of the rows passes it.
                let through = field.path.iter().rposition(|hop| hop.many).map_or(0, |at| at + 1);
                let hops: Vec<_> = field.path.drain(..through).collect();
                let compare = Self::Compare(Comparing {
                    table: scope.beyond(&hops).table.clone(),
                    field,
                    steps,
                    is_time,
                    operator: *operator,
                    wanted: wanted || through > 0,
                });
                Ok(if through == 0 { compare } else { Self::Exists(hops, compare.into(), wanted) })
            }
        }
    }

    /// Gives each comparison the next of `values`.
    pub(super) fn bind(&self, values: &mut std::slice::Iter<'_, &Input>) -> Result<Expr> {
        match self {
            Self::All(parts) | Self::Any(parts) => {
                let parts = parts.iter().map(|part| part.bind(values));
                let parts = parts.collect::<Result<Vec<_>>>()?;
                Ok(if matches!(self, Self::All(_)) { Expr::all(parts) } else { Expr::any(parts) })
            }
            Self::Exists(hops, inner, wanted) => {
                let wrap = |inner: Expr, (index, hop): (usize, &Hop)| {
                    Expr::Exists(hop.clone(), inner.into(), *wanted || index > 0)
                };
                Ok(hops.iter().enumerate().rev().fold(inner.bind(values)?, wrap))
            }
            Self::Compare(Comparing { table, field, steps, is_time, operator, wanted }) => {
                let missing = || ErrorKind::Internal.because("a comparison has no value");
                let input = values.next().ok_or_else(missing)?;
                let column = field.source(table);
                match steps.as_slice() {
                    [] if *is_time => {
                        times::compare(field.clone(), column, *operator, input, *wanted)
                    }
                    [] => compare(field.clone(), column, *operator, input, *wanted),
                    steps => Inside { field: field.clone(), column, steps }
                        .compare(*operator, input, *wanted),
                }
            }
        }
    }

    /// Whether it reads any other row than the one that it tests.
    pub(super) fn joins(&self) -> bool {
        match self {
            Self::Compare(comparing) => !comparing.field.path.is_empty(),
            Self::Exists(..) => true,
            Self::All(parts) | Self::Any(parts) => parts.iter().any(Self::joins),
        }
    }
}
