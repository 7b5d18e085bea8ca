//! Rules that match nothing, and the tables that they probably meant.

use std::collections::{BTreeMap, BTreeSet};

use super::likeness::{LoosePattern, is_sibling, is_slip_for, share_a_word};
use super::names::{Entries, Entry, is_pattern};
use super::{Selection, TableRules};
use crate::TableSchema;
use crate::error::unknown;

/// What seems to be wrong with a selection, given the tables that there are.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Slips {
    /// One for each rule that matches nothing or cannot be applied.
    pub messages: Vec<String>,
    /// Whether there is an `include`, and none of it matches.
    pub includes_nothing: bool,
    /// The tables that a mistyped `include` may have meant. Their copies should be kept.
    pub spared: BTreeSet<String>,
    /// Whether that goes for all that are left out, since not all of the master's tables are known.
    pub spares_all: bool,
}

const ON_THE_MASTER: &str = "on the master";

/// Whether a name is listed as skipped for this `reason` only because a rule has it.
pub(super) fn tells_of_absence(reason: &str) -> bool {
    reason.starts_with(ON_THE_MASTER)
}

/// A selection, held against the tables that it is for.
pub(super) struct Proofreader<'a> {
    selection: &'a Selection,
    tables: Vec<&'a TableSchema>,
    /// What has chosen them, if they are not all that the master has.
    chosen_by: Option<&'a Selection>,
}

impl<'a> Proofreader<'a> {
    pub(super) fn new(selection: &'a Selection, tables: Vec<&'a TableSchema>) -> Self {
        Self { selection, tables, chosen_by: None }
    }

    pub(super) fn among_those_of(self, chooser: &'a Selection) -> Self {
        Self { chosen_by: Some(chooser), ..self }
    }

    /// By table, why it must not be served: a rule that would hide some of it has missed it.
    pub(super) fn withheld(&self) -> BTreeMap<String, String> {
        let mut withheld = BTreeMap::new();
        let mut withhold = |text: &str, rule: String, meant: Vec<&TableSchema>| {
            for table in meant.iter().filter(|table| !self.stood_beside(text, &table.name)) {
                let reason = format!(
                    "{rule} matches no table, and is probably meant to hide this one or a part of it; \
                     correct or remove that rule"
                );
                withheld.entry(table.name.clone()).or_insert(reason);
            }
        };

        for text in self.unmatched(&self.selection.exclude) {
            withhold(text, format!("{text:?} in `exclude`"), self.meant_by(text));
        }
        for (name, rules) in self.unmatched_sections().filter(|(_, rules)| rules.hide_anything()) {
            withhold(name, format!("[tables.{name}]"), self.meant_by_section(name, rules));
        }
        withheld
    }

    /// What is wrong with `include`.
    pub(super) fn inclusions(&self) -> Slips {
        let include = &self.selection.include;
        let unmatched = self.unmatched(include);
        let includes_nothing = !include.is_empty() && unmatched.len() == include.len();

        let names = self.names().filter(|_| !unmatched.is_empty());
        let mut spared = BTreeSet::from_iter(names.map(str::to_owned));
        spared.retain(|name| !self.selection.takes(name) && !self.selection.excludes(name));

        let message = |text: &&str| format!("`include` (--table): {}", self.absence(text));
        let messages = unmatched.iter().map(message).collect();
        Slips { messages, includes_nothing, spared, spares_all: false }
    }

    /// A message for each other rule that matches no table.
    pub(super) fn other_messages(&self) -> Vec<String> {
        let excluded = self.unmatched(&self.selection.exclude).into_iter();
        let excluded = excluded.map(|text| format!("`exclude`: {}", self.absence(text)));
        let section = |(name, _): (&String, _)| format!("[tables.{name}]: {}", self.absence(name));
        excluded.chain(self.unmatched_sections().map(section)).collect()
    }

    /// The exact names among the rules that no table has, each with the reason to show for it.
    pub(super) fn absent_tables(&self) -> BTreeMap<String, String> {
        let included = self.unmatched(&self.selection.include);
        let exact = included.into_iter().filter(|text| !is_pattern(text));
        let sections = self.unmatched_sections().map(|(name, _)| name.as_str());
        exact.chain(sections).map(|name| (name.to_owned(), self.absence(name))).collect()
    }

    fn names(&self) -> impl Iterator<Item = &'a str> + '_ {
        self.tables.iter().map(|table| table.name.as_str())
    }

    fn absence(&self, text: &str) -> String {
        match is_pattern(text) {
            true => format!("{ON_THE_MASTER} no table matches {text:?}"),
            false => format!("{ON_THE_MASTER} {}", unknown("table", text, self.names())),
        }
    }

    fn unmatched(&self, texts: &'a [String]) -> Vec<&'a str> {
        let entries = Entries::new(texts, &self.selection.schema).0;
        let is_unmatched = |entry: &&Entry<'_>| !self.names().any(|name| entry.matches(name));
        entries.iter().filter(is_unmatched).map(|entry| entry.text).collect()
    }

    fn unmatched_sections(&self) -> impl Iterator<Item = (&'a String, &'a TableRules)> + '_ {
        let schema = &self.selection.schema;
        let names = BTreeSet::from_iter(self.names().map(|name| schema.bare(name)));
        self.selection.tables.iter().filter(move |(name, _)| !names.contains(schema.bare(name)))
    }

    /// The tables that a name or pattern misses only by a slip.
    fn meant_by(&self, text: &str) -> Vec<&'a TableSchema> {
        // It may be a list, as a variable has it, or a pattern as SQL has it.
        let spellings = text.split(',').map(|part| part.trim().replace('%', "*"));
        let spellings = Vec::from_iter(spellings.map(|text| (LoosePattern::new(&text), text)));

        let is_meant = |table: &&TableSchema| {
            let qualified = self.selection.schema.qualified(&table.name);
            let (schema, name) = qualified.split_once('.').unwrap_or(("", &qualified));
            spellings.iter().any(|(pattern, text)| match text.rsplit_once('.') {
                Some(_) if is_pattern(text) => pattern.matches(&qualified),
                None if is_pattern(text) => pattern.matches(name),
                // Whatever comes before the table's own name is wrong, or it would have matched.
                Some((_, typed)) => is_slip_for(typed, name),
                None => is_slip_for(text, name) || (text == schema && table.name == qualified),
            })
        };
        self.tables.iter().copied().filter(is_meant).collect()
    }

    /// The columns that a section excludes tell more than its name does.
    fn meant_by_section(&self, name: &str, rules: &TableRules) -> Vec<&'a TableSchema> {
        let has_columns = |table: &&TableSchema| {
            let excluded = &rules.exclude_columns;
            !excluded.is_empty() && excluded.iter().all(|column| table.position(column).is_ok())
        };
        let alike = self.meant_by(name);
        let mut meant = Vec::from_iter(alike.iter().copied().filter(has_columns));

        if meant.is_empty() {
            let with_columns = Vec::from_iter(self.tables.iter().copied().filter(has_columns));
            // A name that was not chosen may be that of a real table, which has such columns too.
            let is_out_of_sight = self.chosen_by.is_some_and(|chooser| !chooser.takes(name));
            let is_likely = |table: &&TableSchema| {
                !is_out_of_sight
                    && (with_columns.len() == 1 || share_a_word(name, &table.name))
                    && !is_sibling(name, &table.name)
            };
            meant.extend(with_columns.iter().copied().filter(is_likely).chain(alike));
        }
        meant.retain(|table| {
            self.selection.rules(&table.name).is_none_or(|own| !own.hide_all_of(rules))
        });
        meant
    }

    /// Whether the rule `text` has had a table of its own while `table` was there too. That one has
    /// then been dropped, and `table` is not it under a new name.
    fn stood_beside(&self, text: &str, table: &str) -> bool {
        let Selection { schema, first_seen, .. } = self.selection;
        let entry = Entry::new(text, schema);
        first_seen.contains(table) && first_seen.iter().any(|name| entry.matches(name))
    }
}

impl TableRules {
    fn hide_anything(&self) -> bool {
        self.columns.is_some() || !self.exclude_columns.is_empty() || self.filter.is_some()
    }

    fn hide_all_of(&self, other: &Self) -> bool {
        other.exclude_columns.iter().all(|column| self.exclude_columns.contains(column))
            && (other.columns.is_none() || other.columns == self.columns)
            && (other.filter.is_none()
                || (&other.filter, &other.params) == (&self.filter, &self.params))
    }
}
