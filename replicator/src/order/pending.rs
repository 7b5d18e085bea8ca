//! Transactions that are between their two commits: the master's, and the copy's.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use foldhash::HashMap;
use nearcopy_core::capability::Position;
use nearcopy_core::{Row, Written};
use tokio::time::Instant;

use super::rows::{RowId, weight_of};

/// Past either of these, new writes are refused.
const MAX_COUNT: usize = 10_000;
const MAX_WEIGHT: usize = 128 << 20;

/// The time on the tickets' clock at which a commit became pending.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct CommitId(pub(crate) u64);

/// What a transaction wrote.
#[derive(Default)]
pub(crate) struct PendingCommit {
    /// In order.
    pub(crate) rows: Vec<RowId>,
    /// The tables with changes that are not listed.
    pub(crate) unlisted: BTreeSet<String>,
    /// Its changes that foreign keys carry on to other rows. A restart loses these.
    pub(crate) cascading: Vec<Written>,
    /// The rows that it wrote and that a cascade can lead through. A restart loses these too.
    pub(crate) links: Vec<Row>,
    /// The tables that `cascading` may reach.
    pub(crate) cascades_to: BTreeSet<String>,
    /// The name by which the master can be asked how it ended.
    pub(crate) token: Option<String>,
}

impl PendingCommit {
    /// The tables that it wrote to itself.
    pub(crate) fn tables(&self) -> BTreeSet<&str> {
        let listed = self.rows.iter().map(|row| &row.table);
        listed.chain(&self.unlisted).map(String::as_str).collect()
    }

    /// Those, and the tables that it may cascade to.
    pub(crate) fn affected_tables(&self) -> BTreeSet<&str> {
        let mut tables = self.tables();
        tables.extend(self.cascades_to.iter().map(String::as_str));
        tables
    }

    fn weight(&self) -> usize {
        let rows = self.rows.iter().map(|row| 2 * row.weight());
        let links = self.links.iter().map(Row::weight);
        rows.chain(self.cascading.iter().map(weight_of)).chain(links).sum()
    }
}

/// Who will bring a pending commit to the copy.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Stage {
    /// Its writer, who has not replied yet.
    Writing,
    /// The feed, once that reaches this position.
    AwaitingFeed(Position),
    /// Recovery. It is committed.
    Committed,
    /// Recovery, which must first learn whether it has ended: a stalled commit can still land.
    InDoubt,
}

#[derive(Clone)]
pub(crate) struct Pending {
    pub(crate) id: CommitId,
    pub(crate) commit: Arc<PendingCommit>,
    pub(crate) since: Instant,
    pub(crate) stage: Stage,
    /// Why it is not resolved, once its writer has given up.
    pub(crate) obstacle: Option<String>,
    /// The tables in which some trace could not list what it cascaded to.
    untraced: BTreeSet<String>,
}

/// Some rows, with all that pending commits tie to them.
#[derive(Default)]
pub(crate) struct Tied {
    pub(crate) rows: BTreeSet<RowId>,
    pub(crate) commits: BTreeSet<CommitId>,
}

#[derive(Default)]
pub(crate) struct PendingCommits {
    by_id: BTreeMap<CommitId, Pending>,
    by_row: HashMap<RowId, Vec<CommitId>>,
    /// Those that cascade.
    cascading: BTreeSet<CommitId>,
    weight: usize,
}

impl PendingCommits {
    pub(crate) fn is_full(&self) -> bool {
        self.by_id.len() >= MAX_COUNT || self.weight > MAX_WEIGHT
    }

    pub(crate) fn insert(&mut self, id: CommitId, commit: Arc<PendingCommit>, stage: Stage) {
        for row in &commit.rows {
            self.by_row.entry(row.clone()).or_default().push(id);
        }
        if !commit.cascades_to.is_empty() {
            self.cascading.insert(id);
        }
        self.weight += commit.weight();
        let (since, untraced) = (Instant::now(), BTreeSet::new());
        self.by_id.insert(id, Pending { id, commit, since, stage, obstacle: None, untraced });
    }

    pub(crate) fn remove(&mut self, id: CommitId) {
        let Some(Pending { commit, .. }) = self.by_id.remove(&id) else { return };
        self.cascading.remove(&id);
        self.weight -= commit.weight();

        for row in &commit.rows {
            let Some(ids) = self.by_row.get_mut(row) else { continue };
            ids.retain(|other| *other != id);
            if ids.is_empty() {
                self.by_row.remove(row);
            }
        }
    }

    /// Leaves a commit to recovery, and says why.
    pub(crate) fn postpone(&mut self, id: CommitId, stage: Stage, obstacle: &str) {
        if let Some(pending) = self.by_id.get_mut(&id) {
            pending.stage = stage;
            pending.obstacle = Some(obstacle.to_owned());
        }
    }

    /// Has commits stop waiting for positions, which may be those of another history.
    pub(crate) fn forget_positions(&mut self) {
        for pending in self.by_id.values_mut() {
            if let Stage::AwaitingFeed(_) = pending.stage {
                pending.stage = Stage::Committed;
            }
        }
    }

    /// Records that a trace of a commit gave up on `tables`, and adds those that earlier ones did.
    /// A later trace may find less there, since the copy has lost the rows that lead on.
    pub(crate) fn merge_untraced(&mut self, id: CommitId, tables: &mut BTreeSet<String>) {
        if let Some(pending) = self.by_id.get_mut(&id) {
            pending.untraced.append(tables);
            tables.clone_from(&pending.untraced);
        }
    }

    /// Oldest first.
    pub(crate) fn all(&self) -> impl Iterator<Item = &Pending> {
        self.by_id.values()
    }

    /// Those that cascade, and became pending before the time `before`.
    pub(crate) fn cascading(&self, before: u64) -> impl Iterator<Item = &Pending> {
        self.cascading.range(..CommitId(before)).filter_map(|id| self.by_id.get(id))
    }

    pub(crate) fn has_row(&self, row: &Row) -> bool {
        !self.by_row.is_empty() && self.by_row.contains_key(&RowId::of(row))
    }

    pub(crate) fn contains(&self, row: &RowId) -> bool {
        self.by_row.contains_key(row)
    }

    /// `rows`, and all that commits from before the time `before` tie to them. Ties hold only
    /// among rows that are `tieable`.
    pub(crate) fn tie(
        &self,
        rows: impl IntoIterator<Item = RowId>,
        before: u64,
        tieable: impl Fn(&RowId) -> bool,
    ) -> Tied {
        let mut tied = Tied::default();
        let mut unvisited = Vec::from_iter(rows);
        while let Some(row) = unvisited.pop() {
            for id in self.by_row.get(&row).filter(|_| tieable(&row)).into_iter().flatten() {
                if id.0 < before && tied.commits.insert(*id) {
                    let rows = self.by_id.get(id).into_iter().flat_map(|other| &other.commit.rows);
                    unvisited.extend(rows.filter(|row| tieable(row)).cloned());
                }
            }
            tied.rows.insert(row);
        }
        tied
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn rows(keys: &[i64]) -> Vec<RowId> {
        keys.iter().map(|key| RowId::new("t", (*key).into())).collect()
    }

    #[test]
    fn ties_run_through_each_commit_that_an_observation_can_have_seen() {
        let mut pending = PendingCommits::default();
        for (id, keys) in [(1, [1, 2]), (2, [2, 3]), (3, [3, 4]), (4, [8, 9])] {
            let commit = PendingCommit { rows: rows(&keys), ..PendingCommit::default() };
            pending.insert(CommitId(id), Arc::new(commit), Stage::Writing);
        }
        let tied_to_first = |pending: &PendingCommits, before| {
            Vec::from_iter(pending.tie(rows(&[1]), before, |_| true).rows)
        };

        assert_eq!(tied_to_first(&pending, u64::MAX), rows(&[1, 2, 3, 4]));
        assert_eq!(tied_to_first(&pending, 3), rows(&[1, 2, 3]));
        pending.remove(CommitId(2));
        assert_eq!(tied_to_first(&pending, u64::MAX), rows(&[1, 2]));
    }
}
