//! The sources of a query while it is being bound, and the names of their columns.

use nearcopy_core::backend::{Attribute, Relation};

use super::typed::Output;
use super::{Aggregate, Source, Term};

/// One query while it is being bound.
#[derive(Default)]
pub(super) struct Level<'a> {
    pub(super) sources: Vec<Named<'a>>,
    /// What `*` stands for, and a bare name can mean.
    pub(super) columns: Vec<Place>,
    /// Names are not looked for in the sources before this one.
    pub(super) first_visible: usize,
    /// The conditions of WHERE and of inner joins.
    pub(super) conditions: Vec<Term>,
    /// None in the clauses that may have none.
    pub(super) aggregates: Option<Vec<Aggregate>>,
}

pub(super) struct Named<'a> {
    pub(super) alias: String,
    /// That of a table without an alias.
    pub(super) schema: Option<&'a str>,
    pub(super) columns: Columns<'a>,
    pub(super) source: Source,
    pub(super) outer_on: Option<Vec<Term>>,
}

pub(super) enum Columns<'a> {
    Table(&'a Relation, &'a [Attribute]),
    Subquery(Vec<Output>),
}

#[derive(Clone, Copy, PartialEq)]
pub(super) struct Place {
    pub(super) source: usize,
    pub(super) column: usize,
}

impl Named<'_> {
    pub(super) fn names(&self) -> Vec<&str> {
        match &self.columns {
            Columns::Table(_, columns) => {
                columns.iter().map(|column| column.name.as_str()).collect()
            }
            Columns::Subquery(outputs) => {
                outputs.iter().map(|output| output.name.as_str()).collect()
            }
        }
    }

    pub(super) fn name(&self, column: usize) -> &str {
        match &self.columns {
            Columns::Table(_, columns) => &columns[column].name,
            Columns::Subquery(outputs) => &outputs[column].name,
        }
    }
}

impl Level<'_> {
    pub(super) fn places_of(&self, source: usize) -> Vec<Place> {
        (0..self.sources[source].names().len()).map(|column| Place { source, column }).collect()
    }

    /// The columns that these names of a schema and a table lead to, unless they are not of this query.
    pub(super) fn within(&self, qualifiers: &[String]) -> Option<Vec<Place>> {
        let is_meant = |source: &usize| {
            let Named { alias, schema, .. } = &self.sources[*source];
            match qualifiers {
                [table] => alias == table,
                [given, table] => alias == table && *schema == Some(given),
                _ => false,
            }
        };
        match qualifiers {
            [] => Some(
                self.columns
                    .iter()
                    .copied()
                    .filter(|place| place.source >= self.first_visible)
                    .collect(),
            ),
            _ => (self.first_visible..self.sources.len())
                .find(is_meant)
                .map(|source| self.places_of(source)),
        }
    }

    pub(super) fn named(&self, places: &[Place], name: &str) -> Vec<Place> {
        places
            .iter()
            .copied()
            .filter(|place| self.sources[place.source].name(place.column) == name)
            .collect()
    }

    pub(super) fn has_column(&self, name: &str) -> bool {
        !self.named(&self.columns, name).is_empty()
    }
}
