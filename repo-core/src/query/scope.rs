//! Looking up the names in a query: columns, and the joins that lead to them.

use super::Vocabulary;
use super::expr::{Field, Hop};
use crate::filter::parse_path;
use crate::value::json_path::Step;
use crate::{Affinity, Catalog, Error, Result, Table, Type};

const MAX_JOINS: usize = 8;
const MAX_STEPS: usize = 16;

#[derive(Clone, Copy)]
pub(super) struct Scope<'a> {
    pub(super) table: &'a Table,
    pub(super) catalog: &'a Catalog,
    pub(super) vocabulary: Option<&'a Vocabulary>,
    /// How many joins led here.
    pub(super) depth: usize,
}

impl<'a> Scope<'a> {
    pub(super) fn position(self, name: &str) -> Result<usize> {
        let known =
            |words: &'a Vocabulary| words.columns.get(&(self.table.name.clone(), name.into()));
        self.table.position(self.vocabulary.and_then(known).map_or(name, String::as_str))
    }

    pub(super) fn is_time(self, field: &Field) -> bool {
        self.vocabulary.is_some_and(|words| words.is_time(self.table, field))
    }

    fn hop(self, from: &Table, name: &str) -> Result<Hop> {
        match self.vocabulary.and_then(|words| words.joins.get(&(from.name.clone(), name.into()))) {
            Some(join) => self.catalog.resolve(from, join),
            None => self.catalog.hop(from, name),
        }
    }

    pub(super) fn hops(self, names: &[String]) -> Result<Vec<Hop>> {
        if self.depth + names.len() > MAX_JOINS {
            return Err(Error::invalid(format!("a chain may have at most {MAX_JOINS} joins")));
        }
        let mut hops: Vec<Hop> = Vec::new();
        for name in names {
            hops.push(self.hop(hops.last().map_or(self.table, |hop| &hop.target), name)?);
        }
        Ok(hops)
    }

    pub(super) fn beyond(self, hops: &'a [Hop]) -> Self {
        let table = hops.last().map_or(self.table, |hop| &hop.target);
        Self { table, depth: self.depth + hops.len(), ..self }
    }
}

/// What a path of names stands for.
pub(super) struct Named {
    pub(super) field: Field,
    /// The steps into the column's JSON, if the path goes on past it.
    pub(super) steps: Vec<Step>,
}

impl Scope<'_> {
    /// Looks up joins, then a column, and then perhaps steps into its JSON.
    pub(super) fn path(self, names: &[String]) -> Result<Named> {
        let mut path = Vec::new();
        for (at, name) in names.iter().enumerate() {
            let (scope, rest) = (self.beyond(&path), &names[at + 1..]);
            let position = match rest {
                [] => scope.position(name)?,
                _ => match scope.hops(&names[at..=at]) {
                    Ok(hop) => {
                        path.extend(hop);
                        continue;
                    }
                    Err(no_join) => scope
                        .position(name)
                        .ok()
                        .filter(|at| holds_json(scope.table, *at))
                        .ok_or(no_join)?,
                },
            };
            if rest.len() > MAX_STEPS {
                return Err(Error::invalid(format!(
                    "a path may go at most {MAX_STEPS} steps into JSON"
                )));
            }
            let steps = rest.iter().map(|name| Step::named(name)).collect();
            return Ok(Named { field: Field { path, position, lens: None }, steps });
        }
        Err(Error::invalid("a path is empty"))
    }

    /// The same from text, which may also be a column's name just as it is.
    pub(super) fn named(self, text: &str) -> Result<Named> {
        match self.position(text) {
            Ok(position) => Ok(Named { field: Field::own(position), steps: Vec::new() }),
            Err(error) => self.path(&parse_path(text).map_err(|_| error)?),
        }
    }
}

/// SQLite keeps JSON in text. A column there may share its name with a join that is not ready.
fn holds_json(table: &Table, position: usize) -> bool {
    let column = &table.columns[position];
    let is_text = match column.ty {
        Type::Dynamic(Affinity::Text | Affinity::None) => true,
        Type::Dynamic(_) => column.declared.eq_ignore_ascii_case("json"),
        _ => return column.ty == Type::Json,
    };
    let mut referring = table.foreign_keys.iter().flat_map(|key| &key.columns);
    is_text
        && referring.all(|(here, _)| *here != column.name)
        && table.joins.iter().all(|join| join.name != column.name)
}
