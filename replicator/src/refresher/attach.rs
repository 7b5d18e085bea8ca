//! Keeping the cascade of a pending commit whole.
//!
//! A commit lists only the rows that it wrote itself. Those that it cascaded to are traced through
//! the copy, so whoever changes one of them first must take the rest along:
//!
//! ```text
//! a <- b <- c     A pending commit has deleted `a`. A repair finds `b` gone.
//!                 Applied alone, that would show half the transaction, and leave no way to `c`.
//! ```

use std::collections::BTreeSet;
use std::sync::Arc;

use nearcopy_core::backend::Change;
use nearcopy_core::{Repository, Result, Table, Written};

use super::trace::{Reach, Trace};
use crate::link::Link;
use crate::order::{CommitId, Order, Pending, PendingCommit, RowId};
use crate::references::{possible_cascade, reached_by};
use crate::tables::Tables;
use crate::writer::{Observation, Standing, Writer};

/// No more pending commits than this are traced for one observation. The rest may show in part.
const MAX_TRACED: usize = 32;

pub(super) struct Tracer {
    pub(super) order: Order,
    pub(super) tables: Arc<Tables>,
    pub(super) writer: Arc<Writer>,
    pub(super) link: Arc<Link>,
    pub(super) replica: Arc<dyn Repository>,
    pub(super) max_weight: usize,
}

impl Tracer {
    pub(super) async fn trace(&self, changes: &[Written]) -> Result<Reach> {
        let catalog = self.link.catalog();
        self.distrust_loads(&reached_by(&catalog, changes));
        Trace::new(&*self.replica, &catalog, self.max_weight).follow(changes).await
    }

    /// All that a pending commit may have cascaded to.
    pub(super) async fn reach_of(&self, id: CommitId, commit: &PendingCommit) -> Result<Reach> {
        if commit.cascades_to.is_empty() {
            return Ok(Reach::default());
        }
        self.distrust_loads(&commit.cascades_to);

        // Earlier commits may have put rows in its way that the copy does not have yet. They are
        // listed first, so that each such row is found here or in the copy.
        let earlier: Vec<_> = {
            let ledger = self.order.lock();
            let earlier = ledger.pending.all().take_while(|other| other.id < id);
            earlier.map(|other| other.commit.clone()).collect()
        };

        let catalog = self.link.catalog();
        let mut trace = Trace::new(&*self.replica, &catalog, self.max_weight);
        let mut rows = Vec::new();
        for other in earlier {
            rows.extend(
                other.rows.iter().filter(|row| commit.cascades_to.contains(&row.table)).cloned(),
            );
            other.links.iter().for_each(|row| trace.expect(row));
            if other.cascading.iter().any(|written| written.new.is_some())
                && !other.cascades_to.is_disjoint(&commit.cascades_to)
            {
                trace.follow(&other.cascading).await?;
            }
        }

        commit.links.iter().for_each(|row| trace.expect(row));
        let mut reach = trace.follow(&commit.cascading).await?;
        reach.rows.extend(rows);
        self.order.lock().pending.merge_untraced(id, &mut reach.tables);
        Ok(reach)
    }

    /// A new copy may have rows that a trace through the old one cannot find.
    fn distrust_loads(&self, tables: &BTreeSet<String>) {
        for table in tables {
            if self.tables.is(table, |record| record.work.rows_loaded().is_some()) {
                self.tables.distrust(table);
            }
        }
    }

    /// The rows that must be applied together with those of `observation`.
    pub(super) async fn attached_to(&self, observation: &Observation) -> Result<BTreeSet<RowId>> {
        let commits =
            Vec::from_iter(self.order.lock().pending.cascading(observation.ended).cloned());
        let mut attached = BTreeSet::new();
        if commits.is_empty() {
            return Ok(attached);
        }

        let tables = commits.iter().flat_map(|pending| pending.commit.affected_tables());
        let Differences { mut changed, below } =
            self.differences(observation, &tables.collect()).await?;
        // A row that one commit inserted, and a later one's cascade removed, makes no difference.
        let applied = observation.rows.keys().filter(|row| !self.is_left_to_feed(observation, row));
        changed.extend(applied.filter(|row| self.order.lock().pending.contains(row)).cloned());

        let is_involved = |pending: &&Pending| {
            changed.iter().any(|row| pending.commit.cascades_to.contains(&row.table))
                || pending.commit.rows.iter().any(|row| self.is_applied(observation, row))
        };
        for pending in commits.iter().filter(is_involved).take(MAX_TRACED) {
            let reach = self.reach_of(pending.id, &pending.commit).await?;
            if pending.commit.rows.iter().any(|row| self.is_applied(observation, row))
                || !reach.rows.is_disjoint(&changed)
            {
                attached.extend(pending.commit.rows.iter().cloned().chain(reach.rows));
            }
        }

        // Whichever commit removed a row, what is below it can be found only while it is there.
        below.tables.iter().for_each(|table| self.tables.distrust(table));
        attached.extend(below.rows);

        attached.retain(|row| !self.is_left_to_feed(observation, row));
        Ok(attached)
    }

    /// Whether the feed has brought `row` already, with the rest of its transaction.
    fn is_left_to_feed(&self, observation: &Observation, row: &RowId) -> bool {
        let is_logged = |table: &Table| !self.writer.has_unlogged_cascades(table);
        observation.standing == Standing::Passed
            && self.tables.is_followed(&row.table)
            && self.link.catalog().get(&row.table).is_none_or(is_logged)
    }

    fn is_applied(&self, observation: &Observation, row: &RowId) -> bool {
        observation.rows.contains_key(row) && !self.is_left_to_feed(observation, row)
    }

    /// What `observation` would change in the copies of `tables`.
    async fn differences(
        &self,
        observation: &Observation,
        tables: &BTreeSet<&str>,
    ) -> Result<Differences> {
        let catalog = self.link.catalog();
        let mut changed = BTreeSet::new();
        let mut below = Reach::default();
        let mut trace = Trace::new(&*self.replica, &catalog, self.max_weight);

        for (row, change) in &observation.rows {
            if !tables.contains(row.table.as_str()) || self.is_left_to_feed(observation, row) {
                continue;
            }

            // A row that cannot be read leads nowhere, and is replaced all the same.
            let old = self.replica.get(&row.table, &row.key).await.ok().flatten();
            let new = if let Some(Change::Put(new)) = change { Some(new.clone()) } else { None };
            if old == new {
                continue;
            }
            changed.extend(old.iter().chain(&new).map(RowId::of));

            // Each is traced at once, since the copy's rows may be too large to gather.
            if let Some(removal) = possible_cascade(&catalog, &Written::new(old, new)) {
                let removal = [removal];
                self.distrust_loads(&reached_by(&catalog, &removal));
                let reach = trace.follow(&removal).await?;
                below.rows.extend(reach.rows);
                below.tables.extend(reach.tables);
            }
        }
        Ok(Differences { changed, below })
    }
}

struct Differences {
    changed: BTreeSet<RowId>,
    /// What the copy has below the rows that would be removed, or get another key.
    below: Reach,
}
