//! Looking up the names in a query: columns, and the joins that lead to them.

use super::Vocabulary;
use super::expr::{Field, Hop};
use crate::{Catalog, Error, Result, Table};

const MAX_JOINS: usize = 8;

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

pub(super) fn field(names: &[String], scope: Scope<'_>) -> Result<Field> {
    let (name, joins) = names.split_last().ok_or_else(|| Error::invalid("a path is empty"))?;
    let path = scope.hops(joins)?;
    let position = scope.beyond(&path).position(name)?;
    Ok(Field { path, position, lens: None })
}
