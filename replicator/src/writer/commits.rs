//! The notes of pending commits, which cover the gap between the two commits across a crash.

use std::collections::BTreeSet;
use std::sync::Arc;

use nearcopy_core::{Catalog, ErrorKind, Key, Result};

use super::replica::Writer;
use crate::order::{CommitId, PendingCommit, RowId, Stage};
use crate::references::dependents;
use crate::tables::Note;

const PREFIX: &str = "noted/";

/// A token, each row's table and key as JSON, and the tables whose rows are not listed.
type Stored = (Option<String>, Vec<(String, String)>, BTreeSet<String>);

pub(super) fn removal(id: CommitId) -> Note {
    (format!("{PREFIX}{}", id.0), None)
}

fn encode(commit: &PendingCommit, catalog: &Catalog) -> Option<String> {
    let listed = |row: &RowId| Some((row.table.clone(), row.key.to_json(catalog.get(&row.table)?)));
    let rows = commit.rows.iter().filter_map(listed).collect();
    let stored: Stored = (commit.token.clone(), rows, commit.unlisted.clone());
    serde_json::to_string(&stored).ok()
}

/// What cannot be read here is covered by the resync that follows an unclean stop.
fn decode(text: &str, catalog: &Catalog) -> PendingCommit {
    let (token, listed, unlisted): Stored = serde_json::from_str(text).unwrap_or_default();
    let row = |(table, key): (String, String)| {
        Some(RowId::new(&table, Key::from_json(&key, catalog.get(&table)?).ok()?))
    };

    let rows = listed.into_iter().filter_map(row).collect();
    let commit = PendingCommit { rows, unlisted, token, ..PendingCommit::default() };
    PendingCommit { cascades_to: dependents(catalog, commit.tables()), ..commit }
}

impl Writer {
    /// Makes `commit` pending, before it is sent to the master. Its keys are those of `catalog`.
    pub(crate) async fn begin_commit(
        &self,
        commit: Arc<PendingCommit>,
        catalog: &Catalog,
    ) -> Result<CommitId> {
        let text = encode(&commit, catalog);
        let id = {
            let mut ledger = self.order.lock();
            if ledger.pending.is_full() {
                return Err(ErrorKind::Busy.because(
                    "too many writes have yet to reach the replica; see pending_commits in the status",
                ));
            }
            let id = CommitId(ledger.stamps.tick());
            ledger.pending.insert(id, commit, Stage::Writing);
            id
        };

        let (name, _) = removal(id);
        if let Err(error) = self.save([(name, text)]).await {
            self.order.lock().pending.remove(id);
            return Err(error.context("nothing was written, since the replica could not follow"));
        }
        Ok(id)
    }

    /// Ends a pending commit that the copy has whole, or that did not happen.
    pub(crate) async fn end_commit(&self, id: CommitId) {
        self.order.lock().pending.remove(id);
        if let Err(error) = self.save([removal(id)]).await {
            tracing::debug!(%error, "cannot remove a note; its rows will be read again at the next start");
        }
    }

    /// Takes up the pending commits that an earlier run left.
    pub(super) fn restore_commits(&self) -> Result<()> {
        let catalog = self.replica.catalog();
        for (name, text) in self.store.notes(PREFIX)? {
            let Ok(id) = name[PREFIX.len()..].parse().map(CommitId) else { continue };
            let ledger = &mut *self.order.lock();
            ledger.stamps.advance_past(id.0);
            ledger.pending.insert(id, Arc::new(decode(&text, &catalog)), Stage::InDoubt);
        }
        Ok(())
    }
}
