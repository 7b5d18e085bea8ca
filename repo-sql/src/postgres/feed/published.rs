//! What a publication sends of each table.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use arc_swap::ArcSwap;
use nearcopy_core::{ErrorKind, Result, Table};
use xxhash_rust::xxh3::xxh3_64;

use crate::connection::{Cells, Lease, Statement};

/// A table's schema and name.
pub(super) type Origin = [String; 2];

/// By its oid, the name of each copied table that is published.
///
/// The log has names too, but it keeps an old one when a schema is renamed.
pub(super) type Owners = HashMap<u32, String>;
pub(super) type CurrentOwners = Arc<ArcSwap<Owners>>;

pub(super) struct Published {
    has_all_rows: bool,
    /// The columns that are sent, where the server says.
    columns: Option<Vec<String>>,
    /// A hash of the evidence that it has been sent without a break. It is stored, so must not change.
    pub(super) epoch: u64,
    pub(super) oid: u32,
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

        Ok(Self {
            has_all_rows: cells.flag(2),
            columns,
            epoch: xxh3_64(cells.text(4).as_bytes()),
            oid: cells.required(5)?,
        })
    }

    /// Whether it has all that is copied of `table`, but for generated columns.
    pub(super) fn covers(&self, table: &Table) -> bool {
        let is_sent = |name: &String| self.columns.as_ref().is_none_or(|sent| sent.contains(name));
        self.has_all_rows
            && table.columns.iter().all(|column| column.unlogged || is_sent(&column.name))
    }
}

pub(super) fn origin(table: &Table) -> Origin {
    [0, 1].map(|part| table.origin.get(part).cloned().unwrap_or_default())
}
