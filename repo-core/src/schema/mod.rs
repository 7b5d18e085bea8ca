//! Run-time descriptions of tables.

mod catalog;
mod collation;
mod column;
mod join_names;
mod ranking;
mod selection;
mod table;

pub use catalog::{Catalog, Join};
pub use collation::{Case, Collation};
pub(crate) use column::LARGE_OBJECT;
pub use column::{Affinity, Column, Members, Type};
pub use ranking::Ranking;
pub use selection::{Discovered, Selection, Slips, TableRules};
pub use table::{
    ForeignKey, Index, OnDelete, Partition, RowFilter, Table, TableBuilder, TableSchema, Versioning,
};
