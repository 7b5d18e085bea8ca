//! Giving each expression its type, and each value its slot.

use nearcopy_core::Value;

use super::level::Level;
use super::typed::{Output, Typed};
use super::{Assignment, Plan, Scope, Slot, Term};
use crate::protocol::{Description, Field};
use crate::reason::{Cause, Reason};
use crate::sql::syntax::{self, Expr};
use crate::sql::{Literal, LiteralKind};
use crate::types::{Conversion, Type};

/// The type that some clients give a parameter to leave it open.
const UNKNOWN: u32 = 705;

/// What fills a slot.
#[derive(Clone, Copy)]
pub(super) struct Owner {
    /// That of the query, from 1 for the statement itself. A constant has 0.
    pub(super) depth: usize,
    /// Which of that query's sources, if one does.
    pub(super) source: Option<usize>,
}

pub(super) struct Binder<'a> {
    pub(super) scope: &'a Scope,
    literals: Vec<LiteralKind>,
    parameters: Vec<Option<Type>>,
    constants: Vec<Assignment>,
    pub(super) owners: Vec<Owner>,
    /// The queries that are being bound, the innermost last.
    pub(super) levels: Vec<Level<'a>>,
    pub(super) tables: Vec<String>,
}

impl<'a> Binder<'a> {
    pub(super) fn new(
        scope: &'a Scope,
        literals: &[Literal],
        declared: &[u32],
    ) -> Result<Self, Reason> {
        let parameter = |oid: &u32| match *oid {
            0 | UNKNOWN => Ok(None),
            oid => scope
                .type_with_oid(oid)
                .map(Some)
                .ok_or_else(|| Cause::Type.about(format!("a parameter of type {oid}"))),
        };
        Ok(Self {
            scope,
            literals: literals.iter().map(|literal| literal.kind).collect(),
            parameters: declared.iter().map(parameter).collect::<Result<_, _>>()?,
            constants: Vec::new(),
            owners: Vec::new(),
            levels: Vec::new(),
            tables: Vec::new(),
        })
    }

    pub(super) fn finish(mut self, statement: &syntax::Select) -> Result<Plan, Reason> {
        let (select, outputs) = self.select(statement)?;
        let parameters: Vec<_> =
            self.parameters.into_iter().collect::<Option<_>>().ok_or(Cause::Described)?;

        let mut fields = Vec::new();
        let mut columns = Vec::new();
        for Output { name, value } in outputs {
            let ty = value.ty.ok_or(Cause::Described)?;
            let (table, number) = value.origin.unwrap_or_default();
            let (size, modifier) = (ty.size(), value.modifier);
            fields.push(Field { name: name.into(), table, number, ty: ty.oid(), size, modifier });
            columns.push(ty);
        }

        self.tables.sort();
        self.tables.dedup();
        Ok(Plan {
            description: Description {
                parameters: parameters.iter().map(Type::oid).collect(),
                fields: Some(fields),
            }
            .into(),
            parameters,
            constants: self.constants,
            select,
            columns,
            slots: self.owners.len(),
            tables: self.tables,
            is_confirmed: false.into(),
        })
    }

    pub(super) fn slot(&mut self, depth: usize, source: Option<usize>) -> Slot {
        self.owners.push(Owner { depth, source });
        self.owners.len() - 1
    }

    /// Whether it is the same for all rows of the queries that are being bound.
    pub(super) fn is_constant(&self, term: &Term) -> bool {
        !term.reads(&|slot| (1..=self.levels.len()).contains(&self.owners[slot].depth))
    }

    /// `term`, or if it is constant a slot that has its value. So a value that the master would
    /// refuse is found before any row is read, as it is there.
    pub(super) fn fold(&mut self, term: Term) -> Term {
        if matches!(term, Term::Slot(_)) || !self.is_constant(&term) {
            return term;
        }
        let slot = self.slot(0, None);
        self.constants.push(Assignment { slot, term });
        Term::Slot(slot)
    }

    /// The slot of a term that must be constant, as `what` must.
    pub(super) fn constant(&mut self, term: Term, what: &str) -> Result<Slot, Reason> {
        match self.fold(term) {
            Term::Slot(slot) if self.owners[slot].depth == 0 => Ok(slot),
            _ => Err(Cause::Syntax.about(format!("{what} that differs from row to row"))),
        }
    }

    pub(super) fn expression(&mut self, expr: &Expr) -> Result<Typed, Reason> {
        let typed = match expr {
            Expr::Column(names) => self.column(names)?,
            Expr::Literal(place) => {
                let ty = match self.literals.get(*place) {
                    Some(LiteralKind::Int4) => Type::Int4,
                    Some(LiteralKind::Int8) => Type::Int8,
                    Some(LiteralKind::Numeric) => Type::Numeric,
                    _ => return Ok(Typed::new(Term::Literal(*place), None)),
                };
                Typed::new(Term::Literal(*place).converted(Conversion::Read(ty.clone())), ty)
            }
            Expr::Parameter(number) => {
                self.parameters.resize(self.parameters.len().max(number + 1), None);
                Typed::new(Term::Parameter(*number), self.parameters[*number].clone())
            }
            Expr::Number(number) => Typed::new(Term::Value((*number).into()), Type::Int4),
            Expr::Bool(truth) => Typed::new(Term::Value((*truth).into()), Type::Bool),
            Expr::Null => Typed::new(Term::Value(Value::Null), None),
            Expr::Array(items) => self.array(items)?,
            Expr::Cast(inner, name) => self.cast(inner, name)?,
            Expr::Negate(inner) => self.negation(inner)?,
            Expr::Concat(pair) => self.concatenation(pair)?,
            Expr::Aggregate { function, argument, is_distinct } => {
                self.aggregate(*function, argument.as_deref(), *is_distinct)?
            }
            Expr::Subquery(select) => {
                let (select, value) = self.single_column(select)?;
                Typed { term: Term::Scalar(select.into()), origin: None, ..value }
            }
            _ => Typed::new(self.condition(expr)?, Type::Bool),
        };
        Ok(match typed.ty {
            Some(_) => Typed { term: self.fold(typed.term), ..typed },
            None => typed,
        })
    }

    /// `value` as one of type `to`. One that has no type yet takes that.
    pub(super) fn coerce(&mut self, value: Typed, to: &Type) -> Result<Term, Reason> {
        let term = match (&value.ty, value.term) {
            (Some(from), term) => {
                let refusal =
                    || Cause::Type.about(format!("a cast from {} to {}", from.name(), to.name()));
                term.converted(Conversion::between(from, to).ok_or_else(refusal)?)
            }
            (None, Term::Parameter(number)) => {
                if self.parameters[number].get_or_insert_with(|| to.clone()) != to {
                    return Err(Cause::Described.into());
                }
                Term::Parameter(number)
            }
            (None, term) => term.converted(Conversion::Read(to.clone())),
        };
        Ok(self.fold(term))
    }

    /// `value`, which becomes one of type `otherwise` if it has none yet.
    pub(super) fn settle(
        &mut self,
        value: Typed,
        otherwise: &Type,
    ) -> Result<(Typed, Type), Reason> {
        match value.ty.clone() {
            Some(ty) => Ok((value, ty)),
            None => Ok((
                Typed::new(self.coerce(value, otherwise)?, otherwise.clone()),
                otherwise.clone(),
            )),
        }
    }
}
