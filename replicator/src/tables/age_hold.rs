//! Keeping tables from taking the feed's time while changes that it left out are on their way.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::SystemTime;

use super::registry::Tables;

static LAST_ID: AtomicU64 = AtomicU64::new(0);

/// Holds back the ages of some tables until it is released.
///
/// If it is dropped instead, the changes will never come, and its tables are distrusted.
pub(crate) struct AgeHold {
    id: u64,
    tables: Arc<Tables>,
    held: BTreeSet<String>,
}

impl AgeHold {
    pub(crate) fn new(tables: &Arc<Tables>) -> Self {
        Self { id: LAST_ID.fetch_add(1, Relaxed), tables: tables.clone(), held: BTreeSet::new() }
    }

    /// Keeps `table` from claiming, by the feed's word, a later time than `as_of`.
    pub(crate) fn hold(&mut self, table: &str, as_of: Option<SystemTime>) {
        self.held.insert(table.to_owned());
        self.tables.update(table, |record| {
            record.holds += 1;
            let cap = record.age_holds.entry(self.id).or_insert(as_of);
            *cap = as_of.min(*cap);
        });
    }

    pub(crate) fn tables(&self) -> &BTreeSet<String> {
        &self.held
    }

    /// Records that the changes have arrived.
    pub(crate) fn release(mut self) {
        self.let_go();
    }

    fn let_go(&mut self) {
        for table in std::mem::take(&mut self.held) {
            self.tables.update(&table, |record| record.age_holds.remove(&self.id));
        }
    }
}

impl Drop for AgeHold {
    fn drop(&mut self) {
        self.held.iter().for_each(|table| self.tables.distrust(table));
        self.let_go();
    }
}
