//! The tables of a repository, and the joins between them.

use std::collections::BTreeMap;

use foldhash::HashMap;
use serde::{Deserialize, Serialize};

use super::join_names::{Claim, Names, OtherNames, is_same_way};
use super::selection::Slips;
use crate::backend::Hop;
use crate::error::{ambiguous, unknown};
use crate::{Column, Error, ErrorKind, ForeignKey, Result, Table, TableSchema, Type};

/// A named way from a row to its related rows.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Join {
    /// The name that filters, orders and `expand` use.
    pub name: String,
    /// The table of the related rows.
    pub table: String,
    /// Pairs of a column here and the column there that equals it.
    pub columns: Vec<(String, String)>,
}

impl Join {
    /// A join to `table`. Without [`Join::on`] it is natural: it matches that table's key to the
    /// columns of the same names here, or failing that, this table's key to columns there.
    pub fn new(name: impl Into<String>, table: impl Into<String>) -> Self {
        Self { name: name.into(), table: table.into(), columns: Vec::new() }
    }

    /// Adds a pair of columns that must be equal.
    pub fn on(mut self, here: impl Into<String>, there: impl Into<String>) -> Self {
        self.columns.push((here.into(), there.into()));
        self
    }
}

/// The tables of a repository at one moment.
#[derive(Debug, Default)]
pub struct Catalog {
    tables: HashMap<String, Table>,
    joins: HashMap<String, Vec<Join>>,
    /// By table, the names of joins that are not listed.
    other_names: HashMap<String, OtherNames>,
    /// By table, each child that its writes cascade to, and the place of the key that does it.
    dependents: HashMap<String, Vec<(Table, usize)>>,
    skipped: BTreeMap<String, String>,
    slips: Slips,
}

impl PartialEq for Catalog {
    fn eq(&self, other: &Self) -> bool {
        self.tables == other.tables && self.skipped == other.skipped && self.slips == other.slips
    }
}

impl Catalog {
    /// A catalog of `tables`, which also knows why the `skipped` ones are not among them.
    pub fn new(tables: impl IntoIterator<Item = Table>, skipped: BTreeMap<String, String>) -> Self {
        let tables = tables.into_iter().map(|table| (table.name.clone(), table)).collect();
        let mut catalog = Self { tables, skipped, ..Self::default() };
        let tables = catalog.tables();
        for table in &tables {
            catalog.joins.insert(table.name.clone(), table.joins.clone());
            for (place, key) in table.foreign_keys.iter().enumerate() {
                if key.acts_on_delete || key.acts_on_update {
                    catalog
                        .dependents
                        .entry(key.table.clone())
                        .or_default()
                        .push((table.clone(), place));
                }
            }
        }
        catalog.name_joins(&tables);
        catalog
    }

    pub(super) fn with_slips(self, slips: Slips) -> Self {
        Self { slips, ..self }
    }

    /// What seems to be wrong with the selection that it was made by.
    #[doc(hidden)]
    pub fn slips(&self) -> &Slips {
        &self.slips
    }

    /// Adds the two joins of each foreign key.
    fn name_joins(&mut self, tables: &[Table]) {
        let mut claims: BTreeMap<&str, Vec<Claim>> = BTreeMap::new();
        for child in tables {
            for reference in &child.foreign_keys {
                let hop = |from, join: &Join| self.resolve(from, join).ok();
                claims.entry(&child.name).or_default().push(Claim::forward(
                    child,
                    reference,
                    |join| hop(child, join),
                ));
                if let Some(parent) = self.get(&reference.table) {
                    let claim = Claim::backward(child, reference, parent, |join| hop(parent, join));
                    claims.entry(&reference.table).or_default().push(claim);
                }
            }
        }

        for (table, claims) in claims {
            let names = Names::grant(claims, &self.tables[table].former_joins);
            self.joins.entry(table.to_owned()).or_default().extend(names.listed);
            self.other_names.insert(table.to_owned(), names.others);
        }
    }

    /// This catalog, in which no join has a name that meant another key in the `earlier` one.
    #[doc(hidden)]
    pub fn succeeding(self, earlier: &Self) -> Result<Self> {
        let remembering = |table: Table| match self.former_joins(&table, earlier) {
            former_joins if former_joins == table.former_joins => Ok(table),
            former_joins => Table::new(TableSchema { former_joins, ..(*table).clone() }),
        };
        let tables = self.tables().into_iter().map(remembering).collect::<Result<Vec<_>>>()?;
        let is_same = tables.iter().all(|table| table.former_joins.is_empty());
        Ok(if is_same { self } else { Self::new(tables, self.skipped).with_slips(self.slips) })
    }

    /// The joins that `table` had in `earlier`, or remembered there, and has no more under their names.
    fn former_joins(&self, table: &Table, earlier: &Self) -> Vec<Join> {
        let Some(before) = earlier.get(&table.name) else { return Vec::new() };
        let is_over = |old: &&Join| match self.key_joins(table).find(|new| new.name == old.name) {
            Some(new) if is_same_way(new, old) => false,
            // A key that is new, where the old one's columns are gone, is the same one renamed.
            Some(new) => {
                self.resolve(table, old).is_ok()
                    || earlier.key_joins(before).any(|known| is_same_way(known, new))
            }
            None => self.get(&old.table).is_some(),
        };

        let mut former = Vec::from_iter(
            before.former_joins.iter().chain(earlier.key_joins(before)).filter(is_over).cloned(),
        );
        former.sort_by(|a, b| a.name.cmp(&b.name));
        former.dedup_by(|a, b| a.name == b.name);
        former
    }

    /// The joins along foreign keys, under each of their names.
    fn key_joins<'a>(&'a self, table: &Table) -> impl Iterator<Item = &'a Join> + use<'a> {
        let spelled_out =
            self.other_names.get(&table.name).into_iter().flat_map(|others| &others.spelled_out);
        self.joins(&table.name).iter().skip(table.joins.len()).chain(spelled_out)
    }

    /// The table with this exact name.
    pub fn table(&self, name: &str) -> Result<&Table> {
        self.get(name).ok_or_else(|| match self.skipped.get(name) {
            Some(reason) => {
                ErrorKind::NotReady.because(format!("skipped: {reason}")).in_table(name)
            }
            None => {
                let names = self.tables.keys().map(String::as_str);
                ErrorKind::UnknownTable.because(unknown("table", name, names))
            }
        })
    }

    /// The table with this exact name, if there is one.
    pub fn get(&self, name: &str) -> Option<&Table> {
        self.tables.get(name)
    }

    /// All tables, by name.
    pub fn tables(&self) -> Vec<Table> {
        let mut tables: Vec<_> = self.tables.values().cloned().collect();
        tables.sort_by(|a, b| a.name.cmp(&b.name));
        tables
    }

    /// The tables that cannot be used, each with the reason.
    pub fn skipped(&self) -> &BTreeMap<String, String> {
        &self.skipped
    }

    /// A table's declared joins, and those along foreign keys in both directions.
    pub fn joins(&self, table: &str) -> &[Join] {
        self.joins.get(table).map_or(&[], Vec::as_slice)
    }

    /// The tables that a write to `table` can cascade to directly, each with the key that does it.
    pub fn dependents(&self, table: &str) -> impl Iterator<Item = (&Table, &ForeignKey)> {
        let children = self.dependents.get(table).into_iter().flatten();
        children.map(|(child, place)| (child, &child.foreign_keys[*place]))
    }

    /// The join of `table` with this name, with its columns looked up.
    pub fn hop(&self, table: &Table, name: &str) -> Result<Hop> {
        let joins = self.joins(&table.name);
        let others = self.other_names.get(&table.name);
        let spelled_out = others.iter().flat_map(|others| &others.spelled_out);
        let Some(join) = joins.iter().chain(spelled_out).find(|join| join.name == name) else {
            let message = match others.and_then(|others| others.ambiguous.get(name)) {
                Some(meanings) => ambiguous("join", name, meanings),
                None => unknown("join", name, joins.iter().map(|join| join.name.as_str())),
            };
            return Err(Error::invalid(message).in_table(&table.name));
        };
        self.resolve(table, join).map_err(|error| error.context(format_args!("join {name}")))
    }

    /// Checks that `join` can be followed from `table`.
    pub(crate) fn resolve(&self, table: &Table, join: &Join) -> Result<Hop> {
        let target = self.table(&join.table)?;
        let pair = |here: &str, there: &str| Ok((table.position(here)?, target.position(there)?));
        let natural = |keyed: &Table| -> Result<Vec<_>> {
            keyed.key_columns().map(|column| pair(&column.name, &column.name)).collect()
        };
        let columns: Vec<_> = if join.columns.is_empty() {
            natural(target).or_else(|_| natural(table))?
        } else {
            join.columns.iter().map(|(here, there)| pair(here, there)).collect::<Result<_>>()?
        };
        let collection = |column: &Column| matches!(column.ty, Type::Array(_) | Type::Map(..));
        if columns
            .iter()
            .any(|(a, b)| collection(&table.columns[*a]) || collection(&target.columns[*b]))
        {
            return Err(Error::invalid("a join cannot go through a collection"));
        }
        let joined = |name: &str| columns.iter().any(|(_, at)| target.columns[*at].name == name);
        let mut unique =
            target.indexes.iter().filter(|index| index.unique && index.members.is_none());
        let one = target.key_columns().all(|column| joined(&column.name))
            || unique.any(|index| index.columns.iter().all(|part| joined(&part.column)));
        Ok(Hop { name: join.name.clone(), target: target.clone(), columns, many: !one })
    }
}
