//! The parts of the file that have structure: settings by table, and tokens.

use std::collections::BTreeMap;

use nearcopy_core::{Error, Filter, Index, Input, Join, Result, TableRules};
use serde::Deserialize;
use toml::Spanned;

use crate::Secret;

/// What a token may do. Each scope includes those before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Scope {
    /// Read rows, the change stream and the status.
    Read,
    /// Also write rows.
    Write,
    /// Also run resyncs and backups.
    Admin,
}

/// A bearer token and its rights.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Token {
    /// What the client sends.
    pub token: Secret,
    /// What it may do.
    pub scope: Scope,
    /// The exact names of the only tables that it may use.
    pub tables: Option<Vec<String>>,
}

impl Token {
    /// A token with all rights.
    pub fn admin(token: Secret) -> Self {
        Self { token, scope: Scope::Admin, tables: None }
    }
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub(crate) struct Sections {
    pub(crate) tables: BTreeMap<String, TableSection>,
    pub(crate) tokens: Vec<Token>,
}

#[derive(Default, Deserialize)]
#[serde(
    default,
    deny_unknown_fields,
    expecting = "a [tables.NAME] section (to choose tables, use `include`)"
)]
pub(crate) struct TableSection {
    key: Option<Vec<String>>,
    columns: Option<Vec<String>>,
    exclude_columns: Vec<String>,
    pub(crate) filter: Option<Spanned<String>>,
    params: Vec<toml::Value>,
    version_column: Option<String>,
    indexes: Vec<Vec<String>>,
    joins: BTreeMap<String, JoinSection>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct JoinSection {
    table: String,
    #[serde(default)]
    on: BTreeMap<String, String>,
}

fn json(value: &toml::Value) -> serde_json::Value {
    match value {
        toml::Value::Integer(int) => (*int).into(),
        toml::Value::Boolean(bool) => (*bool).into(),
        toml::Value::Float(float) => (*float).into(),
        toml::Value::Array(items) => items.iter().map(json).collect(),
        // TOML has no null, so an empty table stands for it.
        toml::Value::Table(table) if table.is_empty() => serde_json::Value::Null,
        toml::Value::String(text) => text.as_str().into(),
        other => other.to_string().into(),
    }
}

impl TableSection {
    pub(crate) fn into_rules(self) -> Result<TableRules> {
        let mut rules = TableRules::default();
        (rules.columns, rules.exclude_columns, rules.version_column) =
            (self.columns, self.exclude_columns, self.version_column);
        rules.key = self.key;
        rules.params = self.params.iter().map(|param| json(param).to_string()).collect();
        rules.filter = self.filter.map(Spanned::into_inner);
        let filter = rules.filter.as_deref().map_or(Ok(Filter::all()), Filter::parse)?;
        // Only a filter with no `?` left refuses one more value.
        if filter.bind(rules.params.iter().cloned().map(Input::Json))?.bind([0]).is_ok() {
            return Err(Error::invalid("the filter has more `?`s than there are params"));
        }
        rules.indexes = self.indexes.into_iter().map(Index::on).collect();
        let join = |(name, join): (String, JoinSection)| {
            join.on
                .into_iter()
                .fold(Join::new(name, join.table), |join, (here, there)| join.on(here, there))
        };
        rules.joins = self.joins.into_iter().map(join).collect();
        Ok(rules)
    }
}
