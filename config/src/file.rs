//! Reading the TOML file, and saying where it is wrong.

use std::collections::BTreeMap;

use nearcopy_core::backend::{nearest, unknown};
use nearcopy_core::{Error, Result};
use toml::{Spanned, Value};

use crate::Config;
use crate::sections::Sections;
use crate::settings::Given;

impl Config {
    /// The settings in the text of a file. An error gives the line, and never quotes it.
    pub fn parse(text: &str) -> Result<Self> {
        let at = |offset: usize, error: Error| {
            error.context(format_args!(
                "line {}",
                text.as_bytes()[..offset.min(text.len())].split(|byte| *byte == b'\n').count()
            ))
        };
        let located = |error: toml::de::Error| {
            at(error.span().map_or(0, |span| span.start), Error::invalid(reworded(error.message())))
        };
        let mut config = Self::default();
        let plain: BTreeMap<Spanned<String>, Value> = toml::from_str(text).map_err(located)?;
        for (key, value) in
            plain.iter().filter(|(key, _)| !matches!(key.get_ref().as_str(), "tables" | "tokens"))
        {
            let one =
                |value: &Value| value.as_str().map_or_else(|| value.to_string(), str::to_owned);
            let assigned = match value {
                Value::Array(items) => {
                    config.assign(key.get_ref(), Given::List(items.iter().map(one).collect()))
                }
                Value::Table(_) if Self::KEYS.contains(&key.get_ref().as_str()) => {
                    Err(Error::invalid(format!("{key} is one value, not a section")))
                }
                value => config.set(key.get_ref(), &one(value)),
            };
            assigned.map_err(|error| at(key.span().start, error))?;
        }
        if let Some((schema, name)) = plain.get("tables").and_then(unquoted_name) {
            let message = format!("a name with a dot needs quotes: [tables.\"{schema}.{name}\"]");
            return Err(Error::invalid(message));
        }
        let sections: Sections = toml::from_str(text).map_err(located)?;
        for (name, section) in sections.tables {
            let offset = section.filter.as_ref().map_or(0, |filter| filter.span().start);
            let rules = section
                .into_rules()
                .map_err(|error| at(offset, error.context(format_args!("tables.{name}"))))?;
            config.tables.insert(name, rules);
        }
        config.tokens = sections.tokens;
        Ok(config)
    }
}

/// The parts of a `[tables.public.customers]`, which TOML takes for a section within another.
fn unquoted_name(tables: &Value) -> Option<(&String, &String)> {
    let is_section =
        |key: &str, value: &Value| value.is_table() && nearest(key, ["joins"]).is_none();
    tables.as_table()?.iter().find_map(|(schema, section)| {
        let (name, _) = section.as_table()?.iter().find(|(key, value)| is_section(key, value))?;
        Some((schema, name))
    })
}

/// Turns serde's list of all fields into the nearest one.
fn reworded(message: &str) -> String {
    let mut quoted = message.split('`').skip(1).step_by(2);
    match (message.starts_with("unknown field"), quoted.next()) {
        (true, Some(key)) if Config::KEYS.contains(&key) => {
            format!("{key} belongs above the first [section]")
        }
        (true, Some(key)) => unknown("key", key, quoted),
        _ => message.trim().to_owned(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_mistake_is_reported_with_its_line_and_the_nearest_key() {
        for (text, expected) in [
            (
                "\nresync_evry = '5m'",
                "line 2: there is no key \"resync_evry\"; did you mean \"resync_every\"?",
            ),
            (
                "[tables.a]\n\ncolums = []",
                "line 3: there is no key \"colums\"; did you mean \"columns\"?",
            ),
            ("resync_every = 5", "line 1: resync_every must be a duration"),
            ("resync_speed = 2", "line 1: resync_speed must be a number above 0"),
            ("[tables.a]\nfollow = true", "line 2: follow belongs above"),
            ("[tables.a]\nfilter = 'a = ?'", "line 2: tables.a: the filter has more"),
            ("[tables.public.a]\ncolumns = []", "a name with a dot needs quotes"),
            ("[master]\nurl = 'a'", "line 1: master is one value"),
        ] {
            let message = Config::parse(text).unwrap_err().to_string();
            assert!(message.starts_with(expected), "{message}");
        }
    }

    #[test]
    fn the_example_files_load() {
        let full = Config::parse(include_str!("../examples/full.toml")).unwrap();
        assert_eq!(full.tables["orders"].params, ["\"archived\"", "null"]);
        assert_eq!((full.tables["orders"].joins.len(), full.tokens.len()), (1, 1));
        for key in Config::KEYS {
            assert!(
                include_str!("../examples/full.toml").contains(&format!("{key} = ")),
                "{key} is not in the example"
            );
        }
        assert!(Config::parse(include_str!("../examples/minimal.toml")).unwrap().master.is_some());
    }
}
