//! Making one table's description from what the master has, and the rules for it.

use super::{Discovered, Selection, TableRules};
use crate::schema::RowFilter;
use crate::{Column, Error, ForeignKey, Index, Result, Table, TableSchema, Type};

impl Selection {
    pub(super) fn shape(&self, discovered: &Discovered) -> Result<Table> {
        if let Some(reason) = &discovered.unusable {
            return Err(Error::invalid(reason));
        }
        let found = &discovered.schema;
        let default = TableRules::default();
        let rules = self.rules(&found.name).unwrap_or(&default);
        let qualified = self.schema.qualified(&found.name);
        if qualified != found.name && self.tables.contains_key(&qualified) {
            return Err(Error::invalid(format!(
                "it has a second section of rules, as {qualified:?}; merge the two"
            )));
        }
        let named_key = discovered.named_key(rules)?;
        let key = named_key.cloned().unwrap_or_else(|| discovered.key_names());
        let version = rules
            .version_column
            .as_ref()
            .or_else(|| self.version_column.as_ref().filter(|name| found.position(name).is_ok()));
        for name in rules.columns.iter().flatten().chain(&rules.exclude_columns) {
            found.position(name)?;
        }
        let needed = |name: &String| key.contains(name) || version == Some(name);
        if let Some(name) = rules.exclude_columns.iter().find(|name| needed(name)) {
            return Err(Error::invalid(format!(
                "{name:?} is its key or version, so must be copied"
            )));
        }
        let kept = |name: &String| needed(name) || !rules.hide_column(name);
        if let Some(name) = discovered.unreadable.iter().find(|name| kept(name)) {
            return Err(Error::invalid(format!(
                "the role may not read column {name:?}; grant it SELECT on the table"
            )));
        }
        let mut schema = found.clone();
        schema.columns.retain(|column| kept(&column.name));
        schema.key = key.iter().map(|name| schema.position(name)).collect::<Result<_>>()?;
        if let Some(name) = version {
            schema.version = Some((schema.position(name)?, self.versioning));
        }
        schema.indexes.retain(|index| index.columns.iter().all(|part| kept(&part.column)));
        // Joins and cascades are traced through the copy by the referring columns.
        let traced = |key: &&ForeignKey| key.columns.iter().all(|(here, _)| kept(here));
        schema.indexes.extend(found.foreign_keys.iter().filter(traced).map(|key| {
            Index::on(key.columns.iter().map(|(here, _)| crate::Order::ascending(here)))
        }));
        schema.indexes.extend(rules.indexes.iter().cloned());
        schema.joins.clone_from(&rules.joins);
        schema.row_filter = rules.row_filter();
        if named_key.is_some() {
            rely_on_named_key(&mut schema);
        }
        Table::new(schema)
    }

    /// Whether the rules may hide a column or row of `copy`, which earlier rules have shaped.
    #[doc(hidden)]
    pub fn hides_part_of(&self, copy: &TableSchema) -> bool {
        let Some(rules) = self.rules(&copy.name) else { return false };
        let is_needed =
            |at| copy.key.contains(&at) || copy.version.is_some_and(|(version, _)| version == at);
        let mut columns = copy.columns.iter().enumerate();

        columns.any(|(at, column)| !is_needed(at) && rules.hide_column(&column.name))
            || (rules.filter.is_some() && rules.row_filter() != copy.row_filter)
    }
}

impl TableRules {
    fn hide_column(&self, name: &String) -> bool {
        self.exclude_columns.contains(name)
            || self.columns.as_ref().is_some_and(|listed| !listed.contains(name))
    }

    fn row_filter(&self) -> Option<RowFilter> {
        self.filter.clone().map(|filter| RowFilter { filter, params: self.params.clone() })
    }
}

/// A write or a logged change could concern any number of rows with that key.
fn rely_on_named_key(schema: &mut TableSchema) {
    const CAUSE: &str = "its key is named in the config, and the master does not enforce it";
    schema.has_named_key = true;
    schema.unwritable = Some(format!("it is read-only: {CAUSE}"));
    schema.unfollowable = Some(CAUSE.into());
    schema.key.iter().for_each(|at| schema.columns[*at].nullable = false);
}

impl Discovered {
    /// The key that `rules` name, unless that is the table's own.
    fn named_key<'a>(&self, rules: &'a TableRules) -> Result<Option<&'a Vec<String>>> {
        let own = self.key_names();
        let Some(named) = &rules.key else {
            let lack = if self.is_view {
                "it is a view"
            } else {
                "it has no primary key, and no unique key that is NOT NULL"
            };
            return if own.is_empty() {
                Err(Error::invalid(format!("{lack}; to copy it, name its `key` in the config")))
            } else {
                Ok(None)
            };
        };

        for (at, name) in named.iter().enumerate() {
            let column = &self.schema.columns
                [self.schema.position(name).map_err(|error| error.context("key"))?];
            if named[..at].contains(name) {
                return Err(Error::invalid(format!("key: {name:?} is named twice")));
            }
            if matches!(column.ty, Type::Json | Type::Array(_)) {
                return Err(Error::invalid(format!(
                    "key: {name:?} is of type {}, which cannot be a key",
                    column.declared
                )));
            }
        }
        match named {
            _ if named.is_empty() => Err(Error::invalid("key: name at least one column")),
            _ if *named == own => Ok(None),
            _ if self.schema.key.is_empty() => Ok(Some(named)),
            _ => Err(Error::invalid(format!(
                "key: it has a primary key, ({}); remove `key` from the config",
                own.join(", ")
            ))),
        }
    }

    /// The primary key, or else the shortest unique key with no nullable column.
    pub fn key_names(&self) -> Vec<String> {
        let schema = &self.schema;
        if !schema.key.is_empty() {
            return schema.key_columns().map(|column| column.name.clone()).collect();
        }
        let required = |name: &str| {
            schema.columns.iter().any(|column: &Column| column.name == name && !column.nullable)
        };
        let usable =
            |index: &&Index| index.unique && index.columns.iter().all(|p| required(&p.column));
        let shortest = schema.indexes.iter().filter(usable).min_by_key(|index| index.columns.len());
        shortest.iter().flat_map(|index| &index.columns).map(|part| part.column.clone()).collect()
    }
}
