//! How a schema records what only PostgreSQL needs to know of a table or column.

use nearcopy_core::{Column, Table};

/// The third part of the origin of a partitioned table.
pub(super) const PARTITIONED: &str = "partitioned";

pub(super) fn is_partitioned(table: &Table) -> bool {
    table.origin.get(2).is_some_and(|kind| kind == PARTITIONED)
}

/// The name that a table goes by here.
pub(super) fn public_name(schema: &str, name: &str) -> String {
    if schema == "public" { name.to_owned() } else { format!("{schema}.{name}") }
}

/// A column's `native`: the oid of its type, a hash of its enum labels, and the type to cast to.
/// After a NUL, which no name has, may come the schema of its operators.
pub(super) struct Native<'a> {
    pub(super) oid: u32,
    pub(super) cast: &'a str,
    /// The schema that has the operators of the type's index, if the search path does not find them.
    pub(super) operators: Option<&'a str>,
}

impl<'a> Native<'a> {
    pub(super) fn of(column: &'a Column) -> Self {
        let mut halves = column.native.split('\0');
        let mut parts = halves.next().unwrap_or_default().splitn(3, ' ');
        Self {
            oid: parts.next().and_then(|oid| oid.parse().ok()).unwrap_or(0),
            cast: parts.nth(1).unwrap_or("text"),
            operators: halves.next(),
        }
    }
}
