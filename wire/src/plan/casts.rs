//! Expressions that make one value of others: casts, arrays, signs, `||` and aggregates.

use nearcopy_core::Value;

use super::binder::Binder;
use super::typed::{Lineage, Typed};
use super::{Aggregate, Key, Term};
use crate::reason::{Cause, Reason};
use crate::sql::syntax::{Expr, Function, TypeName};
use crate::types::{Conversion, Type};

/// What the master adds to the number in a type's modifier.
const MODIFIER_BASE: i32 = 4;

/// The type that the values of a list take.
pub(super) fn common_type<'v>(values: impl IntoIterator<Item = &'v Typed>) -> Result<Type, Reason> {
    let mut types = values.into_iter().filter_map(|value| value.ty.as_ref());
    let first = types.next().cloned().unwrap_or(Type::Text);
    types.try_fold(first, |common, ty| common.common(ty).ok_or_else(|| mismatch(&common, ty)))
}

pub(super) fn mismatch(a: &Type, b: &Type) -> Reason {
    Cause::Type.about(format!("a comparison of {} with {}", a.name(), b.name()))
}

pub(super) fn refuse_overloaded(value: &Typed) -> Result<(), Reason> {
    match &value.lineage {
        Some(column) if column.is_overloaded => {
            Err(Cause::Type
                .about(format!("a user's operator, cast or aggregate for {}", column.name)))
        }
        _ => Ok(()),
    }
}

impl Binder<'_> {
    pub(super) fn cast(&mut self, inner: &Expr, name: &TypeName) -> Result<Typed, Reason> {
        let refusal = || Cause::Type.about(format!("a cast to {}", name.name.name));
        let scalar = self.scope.type_named(&name.name).ok_or_else(refusal)?;
        let to = if name.is_array { scalar.array().ok_or_else(refusal)? } else { scalar.clone() };
        let (fit, modifier) = fitting(&to, &name.modifiers).ok_or_else(refusal)?;

        let value = match inner {
            // Each element is then cast by itself.
            Expr::Array(items) if name.is_array => {
                let items = self.scalars(items)?;
                Typed::new(self.array_of(items, &scalar)?, to.clone())
            }
            _ => self.expression(inner)?,
        };
        refuse_overloaded(&value)?;

        let is_domain = value.lineage.as_ref().is_some_and(|column| column.is_domain);
        if value.ty.as_ref() == Some(&to) && value.modifier == modifier && !is_domain {
            return Ok(value);
        }
        // Only a text keeps its collation. Another value that becomes one has the database's.
        let is_text = value.ty.as_ref().is_some_and(Type::is_string);
        let keeps_collation = is_text || !to.is_string();
        let lineage = value.lineage.clone().map(|column| Lineage {
            is_domain: false,
            collation: if keeps_collation { column.collation } else { 0 },
            sorts_by_code_point: is_text && column.sorts_by_code_point,
            ..column
        });
        let term = self.coerce(value, &to)?.converted(fit);
        Ok(Typed { modifier, lineage, ..Typed::new(term, to) })
    }

    /// Constants that are no arrays.
    pub(super) fn scalars(&mut self, items: &[Expr]) -> Result<Vec<Typed>, Reason> {
        let scalar = |item| {
            let value = self.expression(item)?;
            let is_plain = value.lineage.is_none() && !matches!(value.ty, Some(Type::Array(_)));
            match is_plain && self.is_constant(&value.term) {
                true => Ok(value),
                false => Err(Cause::Syntax.about("a list with a column or an array in it")),
            }
        };
        items.iter().map(scalar).collect()
    }

    pub(super) fn array_of(&mut self, items: Vec<Typed>, element: &Type) -> Result<Term, Reason> {
        let items =
            items.into_iter().map(|item| self.coerce(item, element)).collect::<Result<_, _>>()?;
        Ok(self.fold(Term::Array(items)))
    }

    pub(super) fn array(&mut self, items: &[Expr]) -> Result<Typed, Reason> {
        let items = self.scalars(items)?;
        let element = common_type(&items)?;
        let ty = element.array().filter(|_| !items.is_empty()).ok_or(Cause::Described)?;
        Ok(Typed::new(self.array_of(items, &element)?, ty))
    }

    pub(super) fn negation(&mut self, inner: &Expr) -> Result<Typed, Reason> {
        let value = self.expression(inner)?;
        match value.ty.filter(|ty| ty.common(&Type::Int2).is_some() && value.lineage.is_none()) {
            Some(ty) => Ok(Typed::new(value.term.converted(Conversion::Negate(ty.clone())), ty)),
            None => Err(Cause::Syntax.about("a minus before what is no constant number")),
        }
    }

    pub(super) fn concatenation(&mut self, [left, right]: &[Expr; 2]) -> Result<Typed, Reason> {
        let pair = [self.expression(left)?, self.expression(right)?];
        if !pair
            .iter()
            .all(|value| value.lineage.is_none() && value.ty.as_ref().is_none_or(Type::is_string))
        {
            return Err(Cause::Syntax.about("|| on what is no constant text"));
        }
        let [left, right] = pair.map(|value| self.coerce(value, &Type::Text));
        Ok(Typed::new(Term::Concat([left?, right?].into()), Type::Text))
    }

    pub(super) fn aggregate(
        &mut self,
        function: Function,
        argument: Option<&Expr>,
        is_distinct: bool,
    ) -> Result<Typed, Reason> {
        // It may stand in no other aggregate.
        let mut aggregates = self.level()?.aggregates.take().ok_or(Cause::Described)?;
        let value = match argument {
            Some(argument) => self.expression(argument)?,
            None => Typed::new(Term::Value(Value::Bool(true)), Type::Bool),
        };
        refuse_overloaded(&value)?;
        let depth = self.levels.len();
        if value.term.reads(&|slot| (1..depth).contains(&self.owners[slot].depth)) {
            return Err(Cause::Syntax.about("an aggregate of an outer query's column"));
        }

        let ty = value.ty.clone().ok_or(Cause::Described)?;
        let refusal = || Cause::Type.about(format!("{} of {}", function.name(), ty.name()));
        let result = result_type(function, &ty).ok_or_else(refusal)?;
        let is_extreme = matches!(function, Function::Min | Function::Max);
        let argument = match is_extreme || is_distinct {
            true => self.key(&value, is_extreme)?,
            false => Key { value: value.term.clone(), compared: value.term },
        };

        // One that is written twice is one column to ORDER BY.
        let is_same = |known: &&Aggregate| {
            (known.function, &known.argument, known.is_distinct)
                == (function, &argument, is_distinct)
        };
        let slot = aggregates.iter().find(is_same).map(|known| known.slot).unwrap_or_else(|| {
            let slot = self.slot(depth, None);
            aggregates.push(Aggregate {
                function,
                argument,
                is_distinct,
                result: result.clone(),
                slot,
            });
            slot
        });
        self.level()?.aggregates = Some(aggregates);

        let lineage = value
            .lineage
            .filter(|_| is_extreme)
            .map(|column| Lineage { is_domain: false, ..column });
        Ok(Typed { lineage, ..Typed::new(Term::Slot(slot), result) })
    }
}

/// A sum of floats is left to the master, since it depends on the order of the rows.
fn result_type(function: Function, argument: &Type) -> Option<Type> {
    use Type::*;
    Some(match (function, argument) {
        (Function::Count, _) | (Function::Sum, Int2 | Int4) => Int8,
        (Function::Sum | Function::Avg, Int2 | Int4 | Int8 | Numeric) => Numeric,
        (Function::Sum | Function::Avg, _) | (_, Bool | Uuid | Bytea) => return None,
        (Function::Min | Function::Max, Varchar) => Text,
        (Function::Min | Function::Max, other) => other.clone(),
    })
}

/// What the modifiers in a type's name ask of a value, and the number that describes them.
fn fitting(ty: &Type, modifiers: &[u32]) -> Option<(Conversion, i32)> {
    let digits = |precision: u32, scale: u32| {
        let fit = Conversion::FitDigits { precision: precision as usize, scale: scale as usize };
        let is_valid = (1..=1000).contains(&precision) && scale <= precision;
        is_valid.then(|| (fit, (precision << 16 | scale) as i32 + MODIFIER_BASE))
    };
    match (ty, modifiers) {
        (_, []) => Some((Conversion::Keep, -1)),
        (Type::Varchar, [length @ 1..=10_485_760]) => {
            Some((Conversion::FitLength(*length as usize), *length as i32 + MODIFIER_BASE))
        }
        (Type::Numeric, [precision]) => digits(*precision, 0),
        (Type::Numeric, [precision, scale]) => digits(*precision, *scale),
        _ => None,
    }
}
