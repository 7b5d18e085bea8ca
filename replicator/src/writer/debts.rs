//! What the feed has passed without bringing it, and must still be read from the master.
//!
//! Each debt holds back the ages of its tables until it is paid. One too large to list has them
//! distrusted instead.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::SystemTime;

use nearcopy_core::Written;
use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::order::{RowId, RowSet, weight_of};
use crate::references::dependents;
use crate::tables::{AgeHold, Tables};

/// Changes whose cascades the log leaves out.
pub(crate) struct Cascades {
    pub(crate) parents: Vec<Written>,
    /// On all tables that they can reach.
    pub(crate) hold: AgeHold,
    weight: usize,
}

/// Rows of which the log did not tell all.
struct Rows {
    rows: RowSet,
    hold: AgeHold,
}

pub(crate) struct Debts {
    tables: Arc<Tables>,
    max_weight: usize,
    rows: Mutex<Option<Rows>>,
    cascades: Mutex<Option<Cascades>>,
    has_cascades: Notify,
}

impl Debts {
    pub(super) fn new(tables: Arc<Tables>, max_weight: usize) -> Self {
        Self {
            tables,
            max_weight,
            rows: Mutex::default(),
            cascades: Mutex::default(),
            has_cascades: Notify::new(),
        }
    }

    /// The rows that the feed's next step must read.
    pub(crate) fn rows(&self) -> BTreeSet<RowId> {
        self.rows.lock().as_ref().map(|owed| owed.rows.rows().clone()).unwrap_or_default()
    }

    pub(crate) fn has_rows(&self) -> bool {
        self.rows.lock().is_some()
    }

    /// Records that a step of the feed has brought the rows that were owed, and now owes `rows`.
    pub(super) fn replace_rows(&self, rows: Vec<RowId>, as_of: Option<SystemTime>) {
        let mut owed = Rows { rows: RowSet::default(), hold: AgeHold::new(&self.tables) };
        let mut unlisted = BTreeSet::new();
        for row in rows {
            if owed.rows.weight() > self.max_weight {
                unlisted.insert(row.table);
                continue;
            }
            if !owed.hold.tables().contains(&row.table) {
                owed.hold.hold(&row.table, as_of);
            }
            owed.rows.insert(row);
        }
        unlisted.iter().for_each(|table| self.tables.distrust(table));

        let owed = Some(owed).filter(|owed| !owed.rows.is_empty());
        let paid = std::mem::replace(&mut *self.rows.lock(), owed);
        paid.into_iter().for_each(|paid| paid.hold.release());
    }

    /// Records that `parents`, all of one table, have cascaded since `as_of`.
    pub(super) fn add_cascades(
        &self,
        table: &str,
        parents: Vec<Written>,
        as_of: Option<SystemTime>,
    ) {
        let mut waiting = self.cascades.lock();
        let cascades = waiting.get_or_insert_with(|| Cascades {
            parents: Vec::new(),
            hold: AgeHold::new(&self.tables),
            weight: 0,
        });

        let weight = cascades.weight + parents.iter().map(weight_of).sum::<usize>();
        let reached = dependents(&self.tables.catalog(), [table]);
        if weight > self.max_weight {
            return reached.iter().for_each(|table| self.tables.distrust_from(table, as_of));
        }

        reached.iter().for_each(|table| cascades.hold.hold(table, as_of));
        cascades.parents.extend(parents);
        cascades.weight = weight;
        self.has_cascades.notify_one();
    }

    /// Waits until there are cascades to follow, and hands them over.
    pub(crate) async fn next_cascades(&self) -> Cascades {
        loop {
            self.has_cascades.notified().await;
            if let Some(cascades) = self.cascades.lock().take() {
                return cascades;
            }
        }
    }
}
