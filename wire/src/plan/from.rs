//! Binding the sources of a query, and finding a column among them.

use nearcopy_core::backend::Attribute;

use super::binder::Binder;
use super::level::{Columns, Level, Named, Place};
use super::typed::{Lineage, Output, Typed};
use super::{Source, TableScan, Term};
use crate::reason::{Cause, Reason};
use crate::sql::syntax::{self, JoinOn, Joined, Operator};

const MAX_SOURCES: usize = 16;

fn only(places: &[Place], name: &str) -> Result<Place, Reason> {
    if let [place] = places { Ok(*place) } else { Err(Cause::Name.about(name)) }
}

impl<'a> Binder<'a> {
    pub(super) fn level(&mut self) -> Result<&mut Level<'a>, Reason> {
        self.levels.last_mut().ok_or(Cause::Described.into())
    }

    pub(super) fn from(&mut self, items: &[Joined]) -> Result<(), Reason> {
        for Joined { first, joins } in items {
            let level = self.level()?;
            // The joins of one item do not see the items before it.
            level.first_visible = level.sources.len();
            let start = level.columns.len();

            let places = self.add_source(first)?;
            self.level()?.columns.extend(places);
            joins.iter().try_for_each(|join| self.join(join, start))?;
        }
        self.level()?.first_visible = 0;
        Ok(())
    }

    /// Joins a source to those whose columns are listed from `start` on.
    fn join(&mut self, join: &syntax::Join, start: usize) -> Result<(), Reason> {
        let right = self.add_source(&join.source)?;
        let conditions = match &join.on {
            JoinOn::Using(names) => self.using(names, start, right)?,
            JoinOn::Nothing => {
                self.level()?.columns.extend(right);
                Vec::new()
            }
            JoinOn::Condition(condition) => {
                self.level()?.columns.extend(right);
                self.condition(condition)?.into_conjuncts()
            }
        };

        let level = self.level()?;
        match level.sources.last_mut().filter(|_| join.is_left) {
            Some(source) => source.outer_on = Some(conditions),
            None => level.conditions.extend(conditions),
        }
        Ok(())
    }

    /// Each pair becomes one column, which is the left one, and comes first.
    fn using(
        &mut self,
        names: &[String],
        start: usize,
        mut right: Vec<Place>,
    ) -> Result<Vec<Term>, Reason> {
        let depth = self.levels.len();
        let mut left = self.level()?.columns.split_off(start);
        let mut conditions = Vec::new();
        for name in names {
            let level = self.level()?;
            let [ours, theirs] =
                [only(&level.named(&left, name), name)?, only(&level.named(&right, name), name)?];
            left.retain(|place| *place != ours);
            right.retain(|place| *place != theirs);
            level.columns.push(ours);

            let [ours, theirs] = [self.read(depth, ours)?, self.read(depth, theirs)?];
            if (&ours.ty, ours.modifier) != (&theirs.ty, theirs.modifier) {
                return Err(Cause::Type.about(format!("USING on {name}, which has two types")));
            }
            conditions.push(Term::Compare(Operator::Eq, self.compared(ours, theirs, false)?));
        }
        self.level()?.columns.extend(left.into_iter().chain(right));
        Ok(conditions)
    }

    fn add_source(&mut self, source: &syntax::Source) -> Result<Vec<Place>, Reason> {
        let named = match source {
            syntax::Source::Table { name, alias } => {
                let (relation, table) = self.scope.table(name)?;
                self.tables.push(table.name.clone());
                let (positions, slots, hints, key, order) = Default::default();
                Named {
                    alias: alias.as_ref().unwrap_or(&name.name).clone(),
                    schema: alias.is_none().then_some(&relation.schema),
                    columns: Columns::Table(
                        relation,
                        relation.columns.as_deref().unwrap_or_default(),
                    ),
                    source: Source::Table(TableScan {
                        table: table.clone(),
                        positions,
                        slots,
                        hints,
                        key,
                        order,
                    }),
                    outer_on: None,
                }
            }
            syntax::Source::Subquery { select, alias } => self.subquery(select, alias)?,
        };

        let level = self.level()?;
        if level.sources.len() == MAX_SOURCES {
            return Err(Cause::Size.into());
        }
        if level.sources.iter().any(|earlier| earlier.alias == named.alias) {
            return Err(Cause::Name.about(&named.alias));
        }
        level.sources.push(named);
        Ok(level.places_of(level.sources.len() - 1))
    }

    fn subquery(&mut self, select: &syntax::Select, alias: &str) -> Result<Named<'a>, Reason> {
        // It does not see the sources beside it.
        let level = self.level()?;
        let number = level.sources.len();
        let first_visible = std::mem::replace(&mut level.first_visible, number);
        let (select, mut outputs) = self.select(select)?;
        self.level()?.first_visible = first_visible;

        let mut slots = Vec::new();
        for output in &mut outputs {
            let slot = self.slot(self.levels.len(), Some(number));
            output.value.term = Term::Slot(slot);
            slots.push(slot);
        }
        let source = Source::Subquery { select: select.into(), slots };
        Ok(Named {
            alias: alias.into(),
            schema: None,
            columns: Columns::Subquery(outputs),
            source,
            outer_on: None,
        })
    }

    /// A name that is no column may be a whole row, a system column or a function. The master knows.
    pub(super) fn column(&mut self, names: &[String]) -> Result<Typed, Reason> {
        let (name, qualifiers) = names.split_last().ok_or(Cause::Described)?;
        for (depth, level) in (1..self.levels.len() + 1).zip(&self.levels).rev() {
            let Some(places) = level.within(qualifiers) else { continue };
            let found = level.named(&places, name);
            if !found.is_empty() || !qualifiers.is_empty() {
                return self.read(depth, only(&found, name)?);
            }
        }
        Err(Cause::Name.about(name))
    }

    /// What `*` or `table.*` stands for.
    pub(super) fn all_columns(&mut self, table: Option<&String>) -> Result<Vec<Output>, Reason> {
        let depth = self.levels.len();
        let places = self.level()?.within(table.map_or(&[], std::slice::from_ref));
        let output = |place: Place| {
            let name = self.level()?.sources[place.source].name(place.column).into();
            Ok(Output { name, value: self.read(depth, place)? })
        };
        places
            .filter(|places| !places.is_empty())
            .ok_or(Cause::Described)?
            .into_iter()
            .map(output)
            .collect()
    }

    /// A column of the query at `depth`, whose scan then reads it.
    fn read(&mut self, depth: usize, place: Place) -> Result<Typed, Reason> {
        let next_slot = self.owners.len();
        let named = &mut self.levels[depth - 1].sources[place.source];
        let (relation, column, scan) = match (&named.columns, &mut named.source) {
            (Columns::Table(relation, columns), Source::Table(scan)) => {
                (*relation, &columns[place.column], scan)
            }
            (Columns::Subquery(outputs), _) => return Ok(outputs[place.column].value.clone()),
            (Columns::Table(..), Source::Subquery { .. }) => return Err(Cause::Described.into()),
        };

        let position = self.scope.position(relation, &scan.table, column)?;
        let slot = match scan.positions.iter().position(|known| *known == position) {
            Some(at) => scan.slots[at],
            None => {
                scan.positions.push(position);
                scan.slots.push(next_slot);
                self.slot(depth, Some(place.source))
            }
        };

        let Attribute {
            collation,
            is_deterministic,
            sorts_by_code_point,
            is_overloaded,
            is_domain,
            ..
        } = *column;
        let name = format!("{}.{}", relation.name, column.name);
        Ok(Typed {
            term: Term::Slot(slot),
            ty: Some(self.scope.type_of(column)),
            modifier: column.modifier,
            origin: Some((relation.oid, column.number)),
            lineage: Some(Lineage {
                name,
                collation,
                is_deterministic,
                sorts_by_code_point,
                is_overloaded,
                is_domain,
            }),
        })
    }
}
