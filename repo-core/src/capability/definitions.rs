//! What decides the meaning of a statement on a PostgreSQL master.

use std::collections::{BTreeMap, BTreeSet};

use serde::Deserialize;

/// The objects of a database, and the settings that its copy was printed under.
#[derive(Debug, Default, Deserialize)]
pub struct Definitions {
    /// As `server_version_num`.
    pub version: u32,
    /// The database's encoding.
    pub encoding: String,
    /// The `IntervalStyle` of the copy.
    pub interval_style: String,
    /// The `lc_monetary` of the copy.
    pub monetary: String,
    /// It changes with each migration, but not with a TRUNCATE or a restart.
    pub stamp: String,
    /// The roles that may log in to the database.
    pub logins: BTreeSet<String>,
    /// All that has a name among tables, but for what is temporary.
    pub relations: Vec<Relation>,
    /// The types, but for arrays and the rows of relations.
    pub types: Vec<NamedType>,
    /// The functions and procedures, and the operators that are not built in.
    pub routines: Vec<Routine>,
    /// What runs or is written when something else is.
    pub uses: Vec<Use>,
    /// The words of the grammar.
    pub keywords: Vec<String>,
}

/// A table, view, index or the like.
#[derive(Debug, Deserialize)]
pub struct Relation {
    /// Its number.
    pub oid: u32,
    /// Its schema.
    pub schema: String,
    /// Its name there.
    pub name: String,
    /// Whether row security is enabled.
    pub has_row_security: bool,
    /// Whether other tables inherit from it, partitions aside.
    pub has_children: bool,
    /// Those of a table that could be copied.
    pub columns: Option<Vec<Attribute>>,
}

/// A column of a table.
#[derive(Debug, Deserialize)]
pub struct Attribute {
    /// Its number in the table.
    pub number: i16,
    /// Its name.
    pub name: String,
    /// As [`Column::declared`](crate::Column::declared).
    pub declared: String,
    /// Its type, or for a domain the type that underlies it.
    pub base: u32,
    /// The size of that type's values; negative if it varies.
    pub size: i16,
    /// The modifier of that type.
    pub modifier: i32,
    /// Whether it is declared as a domain.
    pub is_domain: bool,
    /// For an array, the type of its elements and the type that underlies that.
    pub element: Option<(u32, u32)>,
    /// Every type that its values are made of.
    pub parts: Vec<u32>,
    /// Whether a user's operator or aggregate may take the place of a built-in one for it.
    pub is_overloaded: bool,
    /// Its collation; zero if it has none.
    pub collation: u32,
    /// Whether only identical texts are equal in that.
    pub is_deterministic: bool,
    /// Whether that sorts by code point.
    pub sorts_by_code_point: bool,
}

/// A type that a cast can name.
#[derive(Debug, Deserialize, Hash)]
pub struct NamedType {
    /// Its number.
    pub oid: u32,
    /// That of its array type.
    pub array: u32,
    /// Its schema.
    pub schema: String,
    /// Its name there.
    pub name: String,
    /// Those of an enum, in order.
    pub labels: Option<Vec<String>>,
}

/// What a routine declares of itself.
#[derive(Clone, Copy, Debug, Deserialize, PartialEq, Eq)]
pub enum Volatility {
    /// It depends on its arguments alone.
    #[serde(rename = "i")]
    Immutable,
    /// It changes nothing.
    #[serde(rename = "s")]
    Stable,
    /// It may do anything.
    #[serde(rename = "v")]
    Volatile,
}

/// A function, procedure or operator.
#[derive(Debug, Deserialize)]
pub struct Routine {
    /// Its name, without its schema.
    pub name: String,
    /// What it declares.
    pub volatility: Volatility,
    /// The body of a user's routine that is not compiled.
    pub source: Option<String>,
}

/// A way in which naming one object in a statement reaches another.
#[derive(Debug, Deserialize)]
pub struct Use {
    /// The object that is named, without its schema.
    pub user: String,
    /// The one that is reached.
    pub used: String,
    /// Whether only a write does so, as for a trigger.
    pub is_on_write: bool,
}

/// What one role may read.
#[derive(Debug, Default, Deserialize)]
pub struct Grants {
    /// The schemas that it may use.
    pub schemas: BTreeSet<String>,
    /// By table, the columns that it may select.
    pub columns: BTreeMap<u32, Vec<i16>>,
}

/// The offset of a time zone from some moment on.
#[derive(Clone, Copy, Debug, Deserialize)]
pub struct ZoneOffset {
    /// The moment, in seconds since 1970.
    pub since: i64,
    /// The seconds east of UTC.
    pub east: i32,
}

/// The settings of one session that decide what a read gives, each as the master prints it.
#[derive(Clone, Debug, Deserialize, PartialEq, Eq)]
#[expect(missing_docs, reason = "each is named as on the master")]
pub struct Profile {
    pub current_user: String,
    pub search_path: String,
    /// The names of its temporary relations and types.
    pub temporary: Vec<String>,
    pub client_encoding: String,
    pub date_style: String,
    pub time_zone: String,
    pub interval_style: String,
    pub extra_float_digits: String,
    pub bytea_output: String,
    pub lc_monetary: String,
    pub default_transaction_isolation: String,
    pub idle_in_transaction_session_timeout: String,
    pub idle_session_timeout: Option<String>,
    pub standard_conforming_strings: String,
    pub transform_null_equals: String,
    pub array_nulls: String,
    /// `nearcopy.route`.
    pub route: Option<String>,
}
