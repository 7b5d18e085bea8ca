//! What a publication sends of each table.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use arc_swap::ArcSwap;
use nearcopy_core::{ErrorKind, Result, Table};

use crate::connection::{Cells, Lease, Statement};

/// A table's schema and name.
pub(super) type Origin = [String; 2];

/// By its oid, the copied table that each published table or partition belongs to.
///
/// The log has names too, but it keeps an old one when a schema is renamed.
pub(super) type Owners = HashMap<u32, Owner>;
pub(super) type CurrentOwners = Arc<ArcSwap<Owners>>;

#[derive(PartialEq)]
pub(super) struct Owner {
    pub(super) table: String,
    pub(super) is_partition: bool,
}

pub(super) struct Published {
    has_all_rows: bool,
    /// The columns that are sent, where the server says.
    columns: Option<Vec<String>>,
    pub(super) epoch: u64,
    /// The oid of the table, and then those of its partitions.
    relations: Vec<u32>,
}

impl Published {
    /// The tables of `publication`.
    pub(super) async fn read(
        lease: &mut Lease,
        publication: &str,
    ) -> Result<BTreeMap<Origin, Self>> {
        let tables =
            lease.query(Statement::with(include_str!("published.sql"), [publication])).await?;
        tables
            .iter()
            .map(|cells| Ok(([cells.text(0), cells.text(1)], Self::parse(cells)?)))
            .collect()
    }

    fn parse(cells: &Cells) -> Result<Self> {
        let unreadable = |error: &dyn std::fmt::Display| {
            ErrorKind::Internal.because(format!("the publication is unreadable: {error}"))
        };
        let columns = match cells.text(3).as_str() {
            "" => None,
            names => Some(serde_json::from_str(names).map_err(|error| unreadable(&error))?),
        };
        let relations = cells.text(5).split(' ').map(str::parse).collect::<Result<_, _>>();

        Ok(Self {
            has_all_rows: cells.flag(2),
            columns,
            epoch: crate::log::epoch(&cells.text(4)),
            relations: relations.map_err(|error| unreadable(&error))?,
        })
    }

    /// Whether it has all that is copied of `table`, but for generated columns.
    pub(super) fn covers(&self, table: &Table) -> bool {
        let is_sent = |name: &String| self.columns.as_ref().is_none_or(|sent| sent.contains(name));
        self.has_all_rows
            && table.columns.iter().all(|column| column.unlogged || is_sent(&column.name))
    }

    pub(super) fn owners(&self, table: &Table) -> impl Iterator<Item = (u32, Owner)> {
        let owner = |at| Owner { table: table.name.clone(), is_partition: at > 0 };
        self.relations.iter().enumerate().map(move |(at, oid)| (*oid, owner(at)))
    }
}

pub(super) fn origin(table: &Table) -> Origin {
    [0, 1].map(|part| table.origin.get(part).cloned().unwrap_or_default())
}
