//! Tests, with the operators that the master would choose for them.

use super::binder::Binder;
use super::casts::{common_type, mismatch, refuse_overloaded};
use super::typed::Typed;
use super::{Key, Term};
use crate::reason::{Cause, Reason};
use crate::sql::syntax::{Expr, Operator};
use crate::types::{Conversion, Type};

/// The type that an operand without one takes beside `other`. There are no operators for `varchar`.
fn beside(other: Option<&Type>) -> Type {
    other.filter(|ty| **ty != Type::Varchar).cloned().unwrap_or(Type::Text)
}

/// What makes values of `ty` compare in the copy's order as they do on the master.
fn comparing(ty: &Type, needs_order: bool) -> Conversion {
    match ty {
        Type::Bpchar => Conversion::Trim,
        Type::Enum(of) if needs_order => Conversion::Rank(of.clone()),
        _ => Conversion::Keep,
    }
}

/// Fails unless the front compares `values` as `ty` just as the master does.
fn check_rules(values: &[&Typed], ty: &Type, needs_order: bool) -> Result<(), Reason> {
    values.iter().copied().try_for_each(refuse_overloaded)?;
    if !ty.is_string() {
        return Ok(());
    }

    let columns = Vec::from_iter(values.iter().filter_map(|value| value.lineage.as_ref()));
    let Some(first) = columns.first() else {
        return if needs_order { Err(Cause::Collation.about("constants")) } else { Ok(()) };
    };
    let is_followed = columns.iter().all(|column| {
        column.collation == first.collation
            && column.is_deterministic
            && (column.sorts_by_code_point || !needs_order)
    });
    if is_followed { Ok(()) } else { Err(Cause::Collation.about(&first.name)) }
}

impl Binder<'_> {
    /// An expression that must be a boolean.
    pub(super) fn condition(&mut self, expr: &Expr) -> Result<Term, Reason> {
        let term = match expr {
            Expr::Compare(operator, pair) => {
                Term::Compare(*operator, self.operands(&pair[0], &pair[1], operator.needs_order())?)
            }
            Expr::IsDistinct(pair) => Term::IsDistinct(self.operands(&pair[0], &pair[1], false)?),
            Expr::Between(all) => {
                let [value, low, high] = &**all;
                let from = Term::Compare(Operator::Ge, self.operands(value, low, true)?);
                Term::And(vec![
                    from,
                    Term::Compare(Operator::Le, self.operands(value, high, true)?),
                ])
            }
            Expr::Any(operator, pair) => {
                let (value, array) = (self.expression(&pair[0])?, self.expression(&pair[1])?);
                self.any(*operator, value, array)?
            }
            Expr::In(value, items) => self.in_list(value, items)?,
            Expr::InSubquery(value, select) => {
                let (select, column) = self.single_column(select)?;
                let ty = column
                    .ty
                    .as_ref()
                    .and_then(Type::array)
                    .ok_or_else(|| Cause::Type.about("IN on such a type"))?;
                let values = self.fold(Term::Collect(select.into()));
                let value = self.expression(value)?;
                self.any(Operator::Eq, value, Typed { term: values, ty: Some(ty), ..column })?
            }
            Expr::Like { operands, escape } => self.like(operands, escape.as_deref())?,
            Expr::IsNull(inner) => match self.expression(inner)? {
                Typed { ty: None, term: Term::Parameter(_), .. } => {
                    return Err(Cause::Described.into());
                }
                // A row is null if all of its fields are.
                Typed { ty: Some(Type::Opaque(of)), .. }
                    if self.scope.rules.type_name(of.oid).is_none() =>
                {
                    return Err(Cause::Type.about("IS NULL on a composite type"));
                }
                value => Term::Is(self.fold(value.term).into(), None),
            },
            Expr::Is(inner, truth) => Term::Is(self.condition(inner)?.into(), *truth),
            Expr::Exists(select) => Term::Exists(self.select(select)?.0.into()),
            Expr::Not(inner) => Term::Not(self.condition(inner)?.into()),
            Expr::And(parts) => Term::And(self.conditions(parts)?),
            Expr::Or(parts) => Term::Or(self.conditions(parts)?),
            _ => {
                let value = self.expression(expr)?;
                match self.settle(value, &Type::Bool)? {
                    (value, Type::Bool) => value.term,
                    _ => return Err(Cause::Described.into()),
                }
            }
        };
        Ok(self.fold(term))
    }

    fn conditions(&mut self, parts: &[Expr]) -> Result<Vec<Term>, Reason> {
        parts.iter().map(|part| self.condition(part)).collect()
    }

    fn operands(
        &mut self,
        left: &Expr,
        right: &Expr,
        needs_order: bool,
    ) -> Result<Box<[Term; 2]>, Reason> {
        let (left, right) = (self.expression(left)?, self.expression(right)?);
        self.compared(left, right, needs_order)
    }

    /// Both, in the form in which they are compared.
    pub(super) fn compared(
        &mut self,
        left: Typed,
        right: Typed,
        needs_order: bool,
    ) -> Result<Box<[Term; 2]>, Reason> {
        let (left, left_type) = self.settle(left, &beside(right.ty.as_ref()))?;
        let (right, right_type) = self.settle(right, &beside(Some(&left_type)))?;
        let ty = left_type
            .compared_with(&right_type)
            .ok_or_else(|| mismatch(&left_type, &right_type))?;
        check_rules(&[&left, &right], &ty, needs_order)?;

        let [left, right] = [left, right].map(|value| self.in_form(value, &ty, needs_order));
        Ok([left?, right?].into())
    }

    fn in_form(&mut self, value: Typed, ty: &Type, needs_order: bool) -> Result<Term, Reason> {
        let term = self.coerce(value, ty)?.converted(comparing(ty, needs_order));
        Ok(self.fold(term))
    }

    /// For grouping by `value`, or with `needs_order` for sorting by it.
    pub(super) fn key(&mut self, value: &Typed, needs_order: bool) -> Result<Key, Reason> {
        let ty = value.ty.as_ref().ok_or(Cause::Described)?;
        if !ty.is_comparable() {
            return Err(mismatch(ty, ty));
        }
        check_rules(&[value], ty, needs_order)?;
        Ok(Key {
            value: value.term.clone(),
            compared: self.in_form(value.clone(), ty, needs_order)?,
        })
    }

    fn any(&mut self, operator: Operator, value: Typed, array: Typed) -> Result<Term, Reason> {
        let open = beside(value.ty.as_ref());
        let (array, array_type) = match open.array() {
            Some(otherwise) => self.settle(array, &otherwise)?,
            None => return Err(mismatch(&open, &open)),
        };
        let Type::Array(of) = array_type else { return Err(Cause::Described.into()) };
        let (value, value_type) = self.settle(value, &beside(Some(&of.element)))?;

        let refusal = || mismatch(&value_type, &of.element);
        let ty = value_type.compared_with(&of.element).ok_or_else(refusal)?;
        let needs_order = operator.needs_order();
        check_rules(&[&value, &array], &ty, needs_order)?;

        let elements = array
            .term
            .converted(Conversion::between(&of.element, &ty).ok_or_else(refusal)?.of_each());
        let sorted =
            elements.converted(comparing(&ty, needs_order).of_each()).converted(Conversion::Sort);
        Ok(Term::Any(operator, [self.in_form(value, &ty, needs_order)?, self.fold(sorted)].into()))
    }

    /// Several items take a type in common with the value, which one item alone does not.
    fn in_list(&mut self, value: &Expr, items: &[Expr]) -> Result<Term, Reason> {
        if let [only] = items {
            return Ok(Term::Compare(Operator::Eq, self.operands(value, only, false)?));
        }
        let value = self.expression(value)?;
        let items = self.scalars(items)?;
        let element = common_type([&value].into_iter().chain(&items))?;
        let ty = element.array().ok_or_else(|| mismatch(&element, &element))?;
        let array = Typed::new(self.array_of(items, &element)?, ty);
        self.any(Operator::Eq, value, array)
    }

    fn like(
        &mut self,
        [value, pattern]: &[Expr; 2],
        escape: Option<&Expr>,
    ) -> Result<Term, Reason> {
        let value = self.expression(value)?;
        // The padding of a `char` counts here.
        let (value, ty) = self.settle(value, &Type::Text)?;
        if !ty.is_string() {
            return Err(Cause::Type.about(format!("LIKE on {}", ty.name())));
        }
        check_rules(&[&value], &ty, false)?;

        let mut text = |expr| match self.expression(expr)? {
            given if given.lineage.is_none() && given.ty.as_ref().is_none_or(Type::is_string) => {
                self.coerce(given, &Type::Text)
            }
            _ => Err(Cause::Syntax.about("a pattern that is no constant text")),
        };
        let pair = [text(pattern)?, escape.map_or(Ok(Term::Value("\\".into())), text)?];
        Ok(Term::Like(value.term.into(), self.constant(Term::Pattern(pair.into()), "a pattern")?))
    }
}
