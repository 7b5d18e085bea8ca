//! The values of terms, in SQL's logic of three.

use std::cmp::Ordering;
use std::ops::ControlFlow;

use nearcopy_core::backend::Pattern;
use nearcopy_core::{Column, Type, Value};

use super::{Machine, literal};
use crate::plan::{Assignment, Select, Slot, Term};
use crate::reason::{Cause, Reason};
use crate::sql::syntax::Operator;

/// A value that is not copied if it is in the frame.
enum Operand {
    Slot(Slot),
    Computed(Value),
}

fn holds(operator: Operator, order: Ordering) -> bool {
    match operator {
        Operator::Eq => order.is_eq(),
        Operator::Ne => order.is_ne(),
        Operator::Lt => order.is_lt(),
        Operator::Le => order.is_le(),
        Operator::Gt => order.is_gt(),
        Operator::Ge => order.is_ge(),
    }
}

/// `sorted` has its nulls last.
fn any(operator: Operator, value: &Value, sorted: &[Value]) -> Option<bool> {
    let (elements, nulls) = sorted.split_at(sorted.partition_point(|element| !element.is_null()));
    if value.is_null() {
        return sorted.is_empty().then_some(false);
    }
    let is_found = match operator {
        Operator::Eq => elements.binary_search_by(|element| element.compare(value)).is_ok(),
        _ => elements
            .first()
            .into_iter()
            .chain(elements.last())
            .any(|end| holds(operator, value.compare(end))),
    };
    (is_found || nulls.is_empty()).then_some(is_found)
}

/// The same pattern with a backslash as its escape.
fn with_backslash(pattern: &str, escape: &str) -> Option<String> {
    let mut escapes = escape.chars();
    let escape = escapes.next();
    let mut letters = pattern.chars();
    let mut rewritten = String::new();
    while let Some(letter) = letters.next() {
        match letter {
            _ if Some(letter) == escape => rewritten.extend(['\\', letters.next()?]),
            '\\' => rewritten.push_str("\\\\"),
            _ => rewritten.push(letter),
        }
    }
    escapes.next().is_none().then_some(rewritten)
}

impl<'a> Machine<'a> {
    pub(super) fn compute_constants(&mut self) -> Result<(), Reason> {
        for Assignment { slot, term } in &self.request.plan.constants {
            let value = self.value(term)?;
            if let (Term::Pattern(_), Value::Text(text)) = (term, &value) {
                let pattern = Pattern::new(text, &Column::new("", Type::Text), false);
                self.patterns.push((*slot, pattern.map_err(|_| Cause::Size)?));
            }
            // One parameter may be named many times.
            self.hold(value.weight())?;
            self.frame[*slot] = value;
        }
        Ok(())
    }

    pub(super) fn pattern(&self, slot: Slot) -> Option<&Pattern> {
        self.patterns.iter().find(|(known, _)| *known == slot).map(|(_, pattern)| pattern)
    }

    fn operand(&mut self, term: &'a Term) -> Result<Operand, Reason> {
        match term {
            Term::Slot(slot) => Ok(Operand::Slot(*slot)),
            _ => self.value(term).map(Operand::Computed),
        }
    }

    fn get<'v>(&'v self, operand: &'v Operand) -> &'v Value {
        match operand {
            Operand::Slot(slot) => &self.frame[*slot],
            Operand::Computed(value) => value,
        }
    }

    fn with<T>(
        &mut self,
        term: &'a Term,
        read: impl FnOnce(&Self, &Value) -> T,
    ) -> Result<T, Reason> {
        let operand = self.operand(term)?;
        Ok(read(self, self.get(&operand)))
    }

    fn with_both<T>(
        &mut self,
        [a, b]: &'a [Term; 2],
        read: impl FnOnce(&Value, &Value) -> T,
    ) -> Result<T, Reason> {
        let (a, b) = (self.operand(a)?, self.operand(b)?);
        Ok(read(self.get(&a), self.get(&b)))
    }

    pub(super) fn values(
        &mut self,
        terms: impl IntoIterator<Item = &'a Term>,
    ) -> Result<Vec<Value>, Reason> {
        terms.into_iter().map(|term| self.value(term)).collect()
    }

    pub(super) fn value(&mut self, term: &'a Term) -> Result<Value, Reason> {
        let request = self.request;
        Ok(match term {
            Term::Slot(slot) => self.frame[*slot].clone(),
            Term::Value(value) => value.clone(),
            Term::Literal(place) => literal(request.text, request.literals, *place)?,
            Term::Parameter(number) => {
                request.parameters.get(*number).ok_or(Cause::Described)?.clone()
            }
            Term::Convert(inner, conversion) => {
                self.with(inner, |_, value| conversion.apply(value, request.style))??
            }
            Term::Array(items) => Value::Array(self.values(items)?),
            Term::Concat(pair) => {
                self.with_both(pair, |a, b| Some([a.as_str()?, b.as_str()?].concat()))?.into()
            }
            Term::Pattern(pair) => {
                let rewritten =
                    self.with_both(pair, |a, b| Some(with_backslash(a.as_str()?, b.as_str()?)))?;
                let doubt = || Cause::Value.about("a pattern with an unfinished or a long escape");
                rewritten.map(|pattern| pattern.ok_or_else(doubt)).transpose()?.into()
            }
            Term::Scalar(select) => match &self.collect(select, 2)?[..] {
                [] => Value::Null,
                [only] => only.clone(),
                _ => return Err(Cause::Value.about("a subquery for one value that finds several")),
            },
            Term::Collect(select) => Value::Array(self.collect(select, usize::MAX)?),
            _ => self.truth(term)?.into(),
        })
    }

    /// The first value of each of a subquery's first rows.
    fn collect(&mut self, select: &'a Select, most: usize) -> Result<Vec<Value>, Reason> {
        let room = self.room;
        let mut values = Vec::new();
        _ = self.select(select, &mut |machine| {
            let value = machine.frame[select.outputs[0]].clone();
            machine.hold(value.weight())?;
            values.push(value);
            Ok(if values.len() < most { ControlFlow::Continue(()) } else { ControlFlow::Break(()) })
        })?;
        self.room = room;
        Ok(values)
    }

    /// Whether all of `conditions` are true.
    pub(super) fn passes(&mut self, conditions: &'a [Term]) -> Result<bool, Reason> {
        for condition in conditions {
            if self.truth(condition)? != Some(true) {
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn truth(&mut self, term: &'a Term) -> Result<Option<bool>, Reason> {
        Ok(match term {
            Term::Compare(operator, pair) => self.with_both(pair, |a, b| {
                (!a.is_null() && !b.is_null()).then(|| holds(*operator, a.compare(b)))
            })?,
            Term::Any(operator, pair) => {
                self.with_both(pair, |value, array| any(*operator, value, array.as_array()?))?
            }
            Term::Like(inner, pattern) => self.with(inner, |machine, value| {
                machine
                    .pattern(*pattern)
                    .filter(|_| !value.is_null())
                    .map(|pattern| pattern.matches(value))
            })?,
            Term::Is(inner, truth) => {
                Some(self.with(inner, |_, value| *value == Value::from(*truth))?)
            }
            Term::IsDistinct(pair) => Some(self.with_both(pair, |a, b| a.compare(b).is_ne())?),
            Term::Not(inner) => self.truth(inner)?.map(|truth| !truth),
            Term::And(parts) => self.decide(parts, false)?,
            Term::Or(parts) => self.decide(parts, true)?,
            Term::Exists(select) => Some(!self.collect(select, 1)?.is_empty()),
            _ => {
                self.with(term, |_, value| (!value.is_null()).then(|| *value == Value::Bool(true)))?
            }
        })
    }

    /// Tests `parts` until one is `decisive`.
    fn decide(&mut self, parts: &'a [Term], decisive: bool) -> Result<Option<bool>, Reason> {
        let mut outcome = Some(!decisive);
        for part in parts {
            match self.truth(part)? {
                Some(truth) if truth == decisive => return Ok(Some(decisive)),
                Some(_) => {}
                None => outcome = None,
            }
        }
        Ok(outcome)
    }
}
