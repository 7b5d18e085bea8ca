//! Which of a master's tables, columns and rows are used, and what is added to them.

mod cascades;
mod likeness;
mod names;
mod shape;
mod slips;

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use self::cascades::Cascades;
use self::names::{DefaultSchema, Entries, is_pattern};
pub use self::slips::Slips;
use self::slips::{Proofreader, tells_of_absence};
use crate::{Catalog, Index, Join, Table, TableSchema, Versioning};

/// A table as the master's catalog describes it, before any rule is applied.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Discovered {
    /// The description, with an empty key if there is no primary key.
    pub schema: TableSchema,
    /// The columns that the master's role may not read.
    pub unreadable: Vec<String>,
    /// Why it cannot be copied, whatever the rules are.
    pub unusable: Option<String>,
    /// Whether it is a view, materialized or not.
    pub is_view: bool,
}

/// Settings for one table.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct TableRules {
    /// The columns that tell its rows apart, for a view or a table that has no key. It is then
    /// read-only, and kept current by resyncs.
    pub key: Option<Vec<String>>,
    /// The only columns to use, besides the key and the version.
    pub columns: Option<Vec<String>>,
    /// Columns to leave on the master.
    pub exclude_columns: Vec<String>,
    /// The only rows to use.
    pub filter: Option<String>,
    /// The JSON text of each of the filter's parameters.
    pub params: Vec<String>,
    /// The version column, in place of [`Selection::version_column`].
    pub version_column: Option<String>,
    /// Indexes that the master does not have.
    pub indexes: Vec<Index>,
    /// Joins that its foreign keys do not give.
    pub joins: Vec<Join>,
}

/// The part of a master that is used. The default is every table, whole.
///
/// If a rule that hides rows or columns matches no table, one that it probably meant is skipped.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Selection {
    /// Names, or patterns with `*` and `?`. Empty means all tables.
    pub include: Vec<String>,
    /// Names or patterns to leave out, even if included.
    pub exclude: Vec<String>,
    /// The version column of each table that has a column of this name.
    pub version_column: Option<String>,
    /// Who sets version columns.
    pub versioning: Versioning,
    /// Settings by table name.
    pub tables: BTreeMap<String, TableRules>,
    #[serde(skip)]
    schema: DefaultSchema,
    /// By table, why it is skipped for a slip that was found elsewhere.
    #[serde(skip)]
    withheld: BTreeMap<String, String>,
    /// The tables that the master had when these rules were first applied.
    #[serde(skip)]
    first_seen: BTreeSet<String>,
}

impl Selection {
    /// The catalog that these rules make of what a master has.
    pub fn apply(&self, discovered: &[Discovered]) -> Catalog {
        let tables = discovered.iter().map(|found| &found.schema).collect();
        let proofreader = Proofreader::new(self, tables);
        let mut withheld = proofreader.withheld();
        withheld.extend(self.withheld.clone());
        let catalog = self.choose(discovered, &withheld, proofreader.absent_tables());

        let mut slips = proofreader.inclusions();
        slips.messages.extend(proofreader.other_messages());
        for Discovered { schema: TableSchema { name, .. }, .. } in discovered {
            let is_asked_for = self.names(name) || withheld.contains_key(name);
            let reason = catalog.skipped().get(name).filter(|_| is_asked_for);
            slips
                .messages
                .extend(reason.map(|reason| format!("table {name} is skipped: {reason}")));
        }
        for table in catalog.tables() {
            let failures =
                table.joins.iter().filter_map(|join| catalog.hop(&table, &join.name).err());
            slips
                .messages
                .extend(failures.map(|error| format!("[tables.{}]: {error}", table.name)));
        }
        catalog.with_slips(slips)
    }

    fn choose(
        &self,
        discovered: &[Discovered],
        withheld: &BTreeMap<String, String>,
        mut skipped: BTreeMap<String, String>,
    ) -> Catalog {
        let mut chosen = BTreeMap::new();
        let [include, exclude] =
            [&self.include, &self.exclude].map(|texts| Entries::new(texts, &self.schema));
        for found in discovered {
            let name = found.schema.name.as_str();
            if exclude.contain(name) || !(self.include.is_empty() || include.contain(name)) {
                continue;
            }
            if found.is_view && !self.names(name) {
                continue;
            }
            if chosen.remove(name).is_some() || skipped.contains_key(name) {
                skipped.insert(name.to_owned(), "a table with a dot in its name clashes with one of another schema; rename either".into());
                continue;
            }
            if let Some(reason) = withheld.get(name) {
                skipped.insert(name.to_owned(), reason.clone());
                continue;
            }
            match self.shape(found) {
                Ok(table) => drop(chosen.insert(name, table)),
                Err(error) => drop(skipped.insert(name.to_owned(), error.message().to_owned())),
            }
        }

        let cascades = Cascades::new(discovered);
        let finish = |table: &Table| match cascades.hidden_dependents(table, &chosen) {
            hidden if hidden.is_empty() => table.clone(),
            hidden_dependents => Table::new(TableSchema { hidden_dependents, ..(**table).clone() })
                .unwrap_or_else(|_| table.clone()),
        };
        Catalog::new(chosen.values().map(finish), skipped)
    }

    /// The same rules, for a master on which the tables of `schema` go by their bare names. The
    /// rules may spell those either way.
    #[doc(hidden)]
    pub fn in_schema(&self, schema: &str) -> Self {
        let schema = DefaultSchema(Some(schema.to_owned()));
        let mut respelled = Self { schema: schema.clone(), ..self.clone() };
        let entries = respelled.include.iter_mut().chain(&mut respelled.exclude);
        let joins = respelled.tables.values_mut().flat_map(|rules| &mut rules.joins);
        let names =
            entries.filter(|text| !is_pattern(text)).chain(joins.map(|join| &mut join.table));
        names.for_each(|name| *name = schema.bare(name).to_owned());

        // A table with a section under each name keeps both, and is skipped for that.
        for name in self.tables.keys().filter(|name| !self.tables.contains_key(schema.bare(name))) {
            let rules = respelled.tables.remove(name).unwrap_or_default();
            respelled.tables.insert(schema.bare(name).to_owned(), rules);
        }
        respelled
    }

    /// Tells a rule whose table has been dropped from one that never had any.
    #[doc(hidden)]
    pub fn having_seen(self, first_seen: BTreeSet<String>) -> Self {
        Self { first_seen, ..self }
    }

    /// Skips those of `tables` that a slip in the rules of `other` has probably meant to hide, and
    /// tells whether there are any.
    #[doc(hidden)]
    pub fn withhold_for(&mut self, other: &Self, tables: &[Table]) -> bool {
        let tables = tables.iter().map(|table| &**table).collect();
        self.withheld = Proofreader::new(other, tables).among_those_of(self).withheld();
        !self.withheld.is_empty()
    }

    /// The catalog that these rules make of one that other rules have made. They must ask for no
    /// row or column that those have left out, except to leave it out too.
    #[doc(hidden)]
    pub fn narrow(&self, carried: &Catalog) -> Catalog {
        let mut rules = self.clone();
        let mut discovered = Vec::new();
        for table in carried.tables() {
            let own = rules.tables.entry(table.name.clone()).or_default();
            own.exclude_columns.retain(|name| table.position(name).is_ok());
            if let Some((at, _)) = table.version {
                own.version_column.get_or_insert_with(|| table.columns[at].name.clone());
            }
            discovered.push(Discovered { schema: (*table).clone(), ..Discovered::default() });
        }
        rules.tables.retain(|name, _| self.takes(name));

        // What is not carried cannot be told from what the master lacks, so only `include` is judged.
        let uncarried = carried.skipped().iter().filter(|(_, reason)| !tells_of_absence(reason));
        let uncarried = Vec::from_iter(
            uncarried.map(|(name, _)| TableSchema { name: name.clone(), ..TableSchema::default() }),
        );
        let tables = discovered.iter().map(|found| &found.schema).chain(&uncarried).collect();
        let proofreader = Proofreader::new(&rules, tables);
        let narrowed = rules.choose(&discovered, &self.withheld, proofreader.absent_tables());
        let mut slips = proofreader.inclusions();
        slips.spares_all = !slips.messages.is_empty();
        slips.includes_nothing = !self.include.is_empty()
            && !discovered.iter().any(|found| self.takes(&found.schema.name));
        slips.messages.extend(
            self.withheld.iter().map(|(name, reason)| format!("table {name} is skipped: {reason}")),
        );

        let tidy = |table: Table| {
            let mut schema = (*table).clone();
            // Those of foreign keys have been added by both.
            schema.indexes.clear();
            for index in &table.indexes {
                if !schema.indexes.contains(index) {
                    schema.indexes.push(index.clone());
                }
            }

            let hidden = carried.get(&table.name).into_iter().flat_map(|t| &t.hidden_dependents);
            let hidden =
                hidden.chain(&table.hidden_dependents).filter(|t| narrowed.get(t).is_some());
            schema.hidden_dependents = BTreeSet::from_iter(hidden).into_iter().cloned().collect();
            Table::new(schema).unwrap_or(table)
        };

        let mut skipped = narrowed.skipped().clone();
        skipped.extend(carried.skipped().clone().into_iter().filter(|(name, _)| self.takes(name)));
        Catalog::new(narrowed.tables().into_iter().map(tidy), skipped).with_slips(slips)
    }

    /// Whether `include` and `exclude` let a table of this name through.
    #[doc(hidden)]
    pub fn takes(&self, name: &str) -> bool {
        let lists = |texts| Entries::new(texts, &self.schema).contain(name);
        (self.include.is_empty() || lists(&self.include)) && !lists(&self.exclude)
    }

    /// Whether `exclude` has this name, or a pattern for it.
    #[doc(hidden)]
    pub fn excludes(&self, name: &str) -> bool {
        Entries::new(&self.exclude, &self.schema).contain(name)
    }

    /// Whether any rule matches this name. A master need describe no other views.
    #[doc(hidden)]
    pub fn mentions(&self, name: &str) -> bool {
        self.names(name) || self.excludes(name)
    }

    /// Whether the rules give this very name, without which a view is passed over.
    fn names(&self, name: &str) -> bool {
        let bare = self.schema.bare(name);
        self.rules(name).is_some() || self.include.iter().any(|included| included == bare)
    }

    fn rules(&self, name: &str) -> Option<&TableRules> {
        self.tables.get(self.schema.bare(name))
    }
}
