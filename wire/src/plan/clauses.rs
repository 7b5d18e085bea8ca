//! The clauses of a query, bound in the master's order, since that decides the types of parameters.

use super::binder::Binder;
use super::joins::Arrangement;
use super::level::Level;
use super::typed::{Output, Typed};
use super::{Assignment, Grouping, Key, Select, Slot, Sort, Source, Term};
use crate::reason::{Cause, Reason};
use crate::sql::syntax::{self, Expr, Item};
use crate::types::Type;

/// The master's limit.
const MAX_OUTPUTS: usize = 1664;

impl Binder<'_> {
    pub(super) fn select(
        &mut self,
        query: &syntax::Select,
    ) -> Result<(Select, Vec<Output>), Reason> {
        self.levels.push(Level::default());
        self.from(&query.from)?;

        self.level()?.aggregates = Some(Vec::new());
        let mut outputs = self.outputs(&query.items)?;
        let aggregates = self.level()?.aggregates.take();
        if let Some(filter) = &query.filter {
            let conditions = self.condition(filter)?.into_conjuncts();
            self.level()?.conditions.extend(conditions);
        }

        self.level()?.aggregates = aggregates;
        let having = query.having.as_ref().map(|having| self.condition(having)).transpose()?;
        let order = query.order.iter().map(|sort| self.sort(sort, &mut outputs, query.is_distinct));
        let order = order.collect::<Result<Vec<_>, _>>()?;
        let aggregates = self.level()?.aggregates.take().unwrap_or_default();

        let keys = query.group.iter().map(|expr| self.group_key(expr, &mut outputs));
        let keys = keys.collect::<Result<Vec<_>, _>>()?;
        let mut select = Select { order, ..Select::default() };
        select.offset = self.row_count(query.offset.as_ref())?;
        select.limit = self.row_count(query.limit.as_ref())?;

        for output in &mut outputs {
            output.value = self.settle(output.value.clone(), &Type::Text)?.0;
        }
        if query.is_distinct {
            let keys = outputs.iter().map(|output| Ok(self.key(&output.value, false)?.compared));
            select.distinct = Some(keys.collect::<Result<_, Reason>>()?);
        }
        if !keys.is_empty() || !aggregates.is_empty() || having.is_some() {
            let later = outputs.iter().map(|output| &output.value.term).chain(&having);
            for term in later.chain(select.order.iter().map(|sort| &sort.key)) {
                self.check_grouped(term, &keys)?;
            }
            select.grouping = Some(Grouping { keys, aggregates, having });
        }
        outputs.iter().for_each(|output| self.add_output(&output.value.term, &mut select));

        let depth = self.levels.len();
        let level = self.levels.pop().unwrap_or_default();
        Arrangement::new(level, depth, &self.owners).complete(&mut select);
        Ok((select, outputs))
    }

    /// A subquery with one column, and what that is.
    pub(super) fn single_column(
        &mut self,
        query: &syntax::Select,
    ) -> Result<(Select, Typed), Reason> {
        let (select, mut outputs) = self.select(query)?;
        let only = outputs.pop().filter(|_| outputs.is_empty()).ok_or(Cause::Described)?;
        Ok((select, only.value))
    }

    fn outputs(&mut self, items: &[Item]) -> Result<Vec<Output>, Reason> {
        let mut outputs = Vec::new();
        for item in items {
            match item {
                Item::All(table) => outputs.extend(self.all_columns(table.as_ref())?),
                Item::One { expr, alias } => {
                    let name = alias.clone().unwrap_or_else(|| column_name(expr));
                    outputs.push(Output { name, value: self.expression(expr)? });
                }
            }
            if outputs.len() > MAX_OUTPUTS {
                return Err(Cause::Size.into());
            }
        }
        Ok(outputs)
    }

    /// A slot of another query's is copied, so that the term shows that this one depends on it.
    fn add_output(&mut self, term: &Term, select: &mut Select) {
        let depth = self.levels.len();
        let slot = match term {
            Term::Slot(slot) if [0, depth].contains(&self.owners[*slot].depth) => *slot,
            _ => {
                let slot = self.slot(depth, None);
                select.computed.push(Assignment { slot, term: term.clone() });
                slot
            }
        };
        select.outputs.push(slot);
    }

    /// The output that a number or a bare name stands for, or else the expression itself.
    fn output_or_expression(
        &mut self,
        expr: &Expr,
        outputs: &mut [Output],
    ) -> Result<Typed, Reason> {
        let places = match expr {
            Expr::Number(number) if (1..=outputs.len()).contains(&(*number as usize)) => {
                vec![*number as usize - 1]
            }
            Expr::Column(names) if names.len() == 1 => {
                (0..outputs.len()).filter(|place| outputs[*place].name == names[0]).collect()
            }
            _ => Vec::new(),
        };
        let Some((first, others)) = places.split_first() else {
            let value = self.expression(expr)?;
            // The master refuses most constants here.
            return if self.is_constant(&value.term) {
                Err(Cause::Described.into())
            } else {
                Ok(value)
            };
        };

        if others.iter().any(|other| outputs[*other].value.term != outputs[*first].value.term) {
            return Err(Cause::Name.about(&outputs[*first].name));
        }
        outputs[*first].value = self.settle(outputs[*first].value.clone(), &Type::Text)?.0;
        Ok(outputs[*first].value.clone())
    }

    fn sort(
        &mut self,
        sort: &syntax::Sort,
        outputs: &mut [Output],
        is_distinct: bool,
    ) -> Result<Sort, Reason> {
        let value = self.output_or_expression(&sort.expr, outputs)?;
        if is_distinct && outputs.iter().all(|output| output.value.term != value.term) {
            return Err(Cause::Described.into());
        }
        let syntax::Sort { is_descending, nulls_first, .. } = *sort;
        Ok(Sort { key: self.key(&value, true)?.compared, is_descending, nulls_first })
    }

    /// Unlike in ORDER BY, a name is first taken for a column of a source.
    fn group_key(&mut self, expr: &Expr, outputs: &mut [Output]) -> Result<Key, Reason> {
        let value = match expr {
            Expr::Column(names) if self.level()?.has_column(&names[0]) => self.expression(expr)?,
            _ => self.output_or_expression(expr, outputs)?,
        };
        let depth = self.levels.len();
        let is_aggregate =
            |slot: Slot| self.owners[slot].depth == depth && self.owners[slot].source.is_none();
        if value.term.reads(&is_aggregate) {
            Err(Cause::Described.into())
        } else {
            self.key(&value, false)
        }
    }

    /// Fails unless `term` is the same for all rows of a group.
    fn check_grouped(&self, term: &Term, keys: &[Key]) -> Result<(), Reason> {
        let is_key = |term: &Term| keys.iter().any(|key| key.value == *term);
        let Term::Slot(slot) = term else {
            let mut parts = term.children().into_iter().filter(|_| !is_key(term));
            return parts.try_for_each(|part| self.check_grouped(part, keys));
        };

        let owner = self.owners[*slot];
        let level = self.levels.last().filter(|_| owner.depth == self.levels.len());
        let is_fixed =
            match level.zip(owner.source).map(|(level, source)| &level.sources[source].source) {
                None => true,
                Some(_) if is_key(term) => true,
                // A table's key decides its other columns.
                Some(Source::Table(scan)) => scan.table.key.iter().all(|position| {
                    let read = scan.positions.iter().position(|known| known == position);
                    read.is_some_and(|at| is_key(&Term::Slot(scan.slots[at])))
                }),
                Some(Source::Subquery { .. }) => false,
            };
        if is_fixed { Ok(()) } else { Err(Cause::Described.into()) }
    }

    fn row_count(&mut self, count: Option<&Expr>) -> Result<Option<Slot>, Reason> {
        let Some(count) = count else { return Ok(None) };
        let value = self.expression(count)?;
        if value.ty.as_ref().is_some_and(|ty| !ty.is_integer() && *ty != Type::Numeric) {
            return Err(Cause::Type.about("a LIMIT or OFFSET that is no integer"));
        }
        let term = self.coerce(value, &Type::Int8)?;
        self.constant(term, "a LIMIT or OFFSET").map(Some)
    }
}

/// The name that the master gives a column without an alias.
fn column_name(expr: &Expr) -> String {
    match expr {
        Expr::Cast(_, ty) => own_name(expr).unwrap_or_else(|| ty.name.name.clone()),
        _ => own_name(expr).unwrap_or_else(|| "?column?".into()),
    }
}

/// One that outlasts a cast.
fn own_name(expr: &Expr) -> Option<String> {
    match expr {
        Expr::Column(names) => names.last().cloned(),
        Expr::Aggregate { function, .. } => Some(function.name().into()),
        Expr::Exists(_) => Some("exists".into()),
        Expr::Array(_) => Some("array".into()),
        Expr::Cast(inner, _) => own_name(inner),
        Expr::Subquery(select) => match select.items.first()? {
            Item::One { expr, alias } => Some(alias.clone().unwrap_or_else(|| column_name(expr))),
            Item::All(_) => None,
        },
        _ => None,
    }
}
