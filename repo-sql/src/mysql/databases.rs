//! Which of a server's databases are used, and what their tables are called here.

use nearcopy_core::Selection;

use super::dialect::string;

pub(super) struct Databases {
    /// The one in the URL.
    own: Option<String>,
    /// Those that `include` names.
    others: Vec<String>,
}

impl Databases {
    pub(super) fn new(own: Option<&str>, selection: &Selection) -> Self {
        let others =
            selection.include.iter().filter_map(|name| Some(name.split_once('.')?.0.to_owned()));
        Self { own: own.map(str::to_owned), others: others.collect() }
    }

    pub(super) fn public_name(&self, schema: &str, name: &str) -> String {
        if self.own.as_deref() == Some(schema) {
            name.to_owned()
        } else {
            format!("{schema}.{name}")
        }
    }

    /// The condition that `column` names one of the databases that are used.
    pub(super) fn scope(&self, column: &str) -> String {
        let wildcard = self.others.iter().any(|schema| schema.contains(['*', '?']));
        match self.own.as_deref().filter(|_| !wildcard) {
            // Only a plain equality keeps the server from opening every database.
            Some(own) if self.others.is_empty() => format!("{column} = {}", string(own)),
            Some(own) => format!(
                "{column} IN ({})",
                Vec::from_iter(self.others.iter().map(String::as_str).chain([own]).map(string))
                    .join(", ")
            ),
            None => format!(
                "{column} NOT IN ('mysql', 'sys', 'information_schema', 'performance_schema')"
            ),
        }
    }
}
