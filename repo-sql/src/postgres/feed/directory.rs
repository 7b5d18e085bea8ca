//! The copied tables, by the oids that the log knows them by.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use nearcopy_core::backend::Partition;
use nearcopy_core::{Catalog, Table};

use super::published::{CurrentOwners, Owners};
use crate::server::CurrentCatalog;

/// A new partition's first row can come before a review has found the partition, by this much.
const REVIEW: Duration = Duration::from_secs(4);
/// The log may be full of partitions that are long gone, so after one, none is waited for a while.
const REST: Duration = Duration::from_secs(60);
const POLL: Duration = Duration::from_millis(10);

pub(super) struct Directory {
    current_catalog: CurrentCatalog,
    current_owners: CurrentOwners,
    catalog: Arc<Catalog>,
    owners: Arc<Owners>,
    /// The table that each partition belongs to.
    roots: HashMap<u32, Table>,
    waited_in_vain: Option<Instant>,
}

impl Directory {
    /// One that is empty until it is updated.
    pub(super) fn new(current_catalog: CurrentCatalog, current_owners: CurrentOwners) -> Self {
        Self {
            current_catalog,
            current_owners,
            catalog: Arc::default(),
            owners: Arc::default(),
            roots: HashMap::new(),
            waited_in_vain: None,
        }
    }

    /// Takes up what the last review has found, and tells whether that is news.
    pub(super) fn update(&mut self) -> bool {
        let (catalog, owners) = (self.current_catalog.load_full(), self.current_owners.load_full());
        if Arc::ptr_eq(&catalog, &self.catalog) && Arc::ptr_eq(&owners, &self.owners) {
            return false;
        }

        self.roots.clear();
        for table in owners.values().filter_map(|name| catalog.get(name)) {
            self.roots
                .extend(table.partitions.iter().map(|partition| (partition.id, table.clone())));
        }
        self.catalog = catalog;
        self.owners = owners;
        true
    }

    pub(super) fn table(&self, id: u32) -> Option<&Table> {
        self.catalog.get(self.owners.get(&id)?)
    }

    /// The table that is this relation, or has it as a partition.
    pub(super) fn owner(&self, id: u32) -> Option<&Table> {
        self.table(id).or_else(|| self.roots.get(&id))
    }

    /// The partition `id` of `root`, if it is one or soon turns out to be. The review judges how it joined.
    pub(super) async fn await_partition(&mut self, root: &Table, id: u32) -> Option<Partition> {
        let find =
            |table: &Table| table.partitions.iter().find(|partition| partition.id == id).cloned();
        if let Some(known) = find(root) {
            return Some(known);
        }

        let began = Instant::now();
        loop {
            if let Some(found) = self.current_catalog.load().get(&root.name).and_then(find) {
                return Some(found);
            }
            if self.waited_in_vain.is_some_and(|at| at.elapsed() < REST) {
                return None;
            }
            if began.elapsed() > REVIEW {
                self.waited_in_vain = Some(Instant::now());
                return None;
            }
            tokio::time::sleep(POLL).await;
        }
    }
}
