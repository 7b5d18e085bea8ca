//! What a transaction wrote on the master.

use std::collections::{BTreeMap, BTreeSet};

use nearcopy_core::backend::Change;
use nearcopy_core::{Catalog, Written};

use crate::order::{PendingCommit, RowId, weight_of};
use crate::references::{cascades, dependents, passes_cascades_on, reached_by};

/// Past this weight of written rows, their tables are copied again instead.
const MAX_WEIGHT: usize = 32 << 20;

#[derive(Default)]
pub(super) struct Touched {
    pub(super) rows: Vec<Written>,
    weight: usize,
    /// The tables with changes that are not listed.
    pub(super) unlisted: BTreeSet<String>,
    /// Whether `rows` may not be what was committed.
    pub(super) is_uncertain: bool,
}

impl Touched {
    pub(super) fn add(&mut self, written: Written) {
        let Some(table) = written.old.as_ref().or(written.new.as_ref()).map(|row| row.table())
        else {
            return;
        };
        self.is_uncertain |= table.has_triggers;
        self.weight += weight_of(&written);

        if self.weight > MAX_WEIGHT && !self.rows.is_empty() {
            self.unlisted.insert(table.name.clone());
        } else {
            self.rows.push(written);
        }
    }

    /// The last state of each row.
    pub(super) fn changes(&self) -> BTreeMap<RowId, Option<Change>> {
        let mut changes = BTreeMap::new();
        for Written { old, new, .. } in &self.rows {
            if let Some(old) = old {
                changes
                    .insert(RowId::of(old), Some(Change::Delete(old.table().clone(), old.key())));
            }
            if let Some(new) = new {
                changes.insert(RowId::of(new), Some(Change::Put(new.clone())));
            }
        }
        changes
    }

    /// The commit of these writes, as far as it concerns the tables that `has_copy`.
    pub(super) fn to_commit(
        &self,
        token: Option<String>,
        catalog: &Catalog,
        has_copy: impl Fn(&str) -> bool,
    ) -> PendingCommit {
        // A table that is copied again gets all its changes then, and must show none before.
        let is_listed = |table: &str| has_copy(table) && !self.unlisted.contains(table);
        let rows = self.rows.iter().flat_map(|written| written.old.iter().chain(&written.new));
        let rows =
            BTreeSet::from_iter(rows.filter(|row| is_listed(&row.table().name)).map(RowId::of));

        let cascading = self.rows.iter().filter(|written| cascades(catalog, written));
        let cascading = Vec::from_iter(cascading.cloned());
        let mut cascades_to = reached_by(catalog, &cascading);
        cascades_to.extend(dependents(catalog, &self.unlisted));

        let new_rows = self.rows.iter().filter_map(|written| written.new.as_ref());
        let links = new_rows.filter(|row| passes_cascades_on(catalog, row.table()));

        PendingCommit {
            rows: Vec::from_iter(rows),
            unlisted: self.unlisted.clone(),
            cascading,
            links: links.cloned().collect(),
            cascades_to,
            token,
        }
    }
}
