//! Notes that cover the gap between the two commits, also across a crash.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;
use tokio::time::Instant;

use nearcopy_core::backend::Outcome;
use nearcopy_core::capability::Cause;
use nearcopy_core::{ErrorKind, Key, Result};

use crate::ledger::{Noted, RowId};
use crate::replicator::Replicator;

const NOTED: &str = "noted/";
const MAX_NOTED: usize = 10_000;
/// A transaction that the master still calls running after this long is left to resyncs.
const GIVE_UP: Duration = Duration::from_secs(3600);

pub(crate) fn note_name(id: u64) -> String {
    format!("{NOTED}{id}")
}

/// A note is a token, each row's table and key as JSON, and the tables whose rows are not listed.
type Stored = (Option<String>, Vec<(String, String)>, BTreeSet<String>);

impl Replicator {
    pub(super) async fn note(
        &self,
        mut rows: Vec<RowId>,
        wholesale: BTreeSet<String>,
        token: Option<String>,
    ) -> Result<u64> {
        let catalog = self.master.catalog();
        rows.retain(|(table, _)| !self.tables.is_master_only(table));
        // After a crash the feed brings the rows by itself.
        let stored = !rows
            .iter()
            .map(|row| &row.0)
            .chain(&wholesale)
            .all(|table| self.is_following(table) && self.feed_tells_all(table));
        let listed = rows
            .iter()
            .filter(|_| stored)
            .filter_map(|(table, key)| Some((table.clone(), key.to_json(catalog.get(table)?))));
        let note: Stored = (token.clone(), listed.collect(), wholesale.clone());
        let id = {
            let mut ledger = self.ledger.lock();
            if ledger.noted.len() >= MAX_NOTED {
                return Err(ErrorKind::Busy
                    .because("too many writes have yet to reach the replica; try again"));
            }
            let id = ledger.tick();
            ledger.note(id, Noted { rows, wholesale, token, stored, orphaned: None });
            id
        };
        if let Err(error) =
            self.save(stored.then(|| (note_name(id), serde_json::to_string(&note).ok()))).await
        {
            self.ledger.lock().release(id);
            return Err(error.context("nothing was written, since the replica could not follow"));
        }
        Ok(id)
    }

    pub(super) async fn release(&self, id: u64) {
        let stored = self.ledger.lock().release(id).is_some_and(|noted| noted.stored);
        if let Err(error) = self.save(stored.then(|| (note_name(id), None))).await {
            tracing::debug!(%error, "cannot remove a note; its rows will be read again at the next start");
        }
    }

    /// Leaves a noted transaction to recovery.
    pub(super) fn orphan(&self, id: u64) {
        self.ledger
            .lock()
            .noted
            .get_mut(&id)
            .into_iter()
            .for_each(|noted| noted.orphaned = Some(Instant::now()));
    }

    /// Takes up the notes that an earlier run left.
    pub(crate) fn adopt_noted(&self) -> Result<()> {
        let (catalog, mut ledger) = (self.replica.catalog(), self.ledger.lock());
        for (name, note) in self.store.notes(NOTED)? {
            // What cannot be read here is covered by the resync that follows an unclean stop.
            let (token, listed, wholesale): Stored =
                serde_json::from_str(&note).unwrap_or_default();
            let row = |(table, key): (String, String)| {
                Some((table.clone(), Key::from_json(&key, catalog.get(&table)?).ok()?))
            };
            let Ok(id) = name[NOTED.len()..].parse() else { continue };
            ledger.advance(id);
            ledger.note(
                id,
                Noted {
                    rows: listed.into_iter().filter_map(row).collect(),
                    wholesale,
                    token,
                    stored: true,
                    orphaned: Some(Instant::now()),
                },
            );
        }
        Ok(())
    }

    /// Settles the rows of each orphan, until its transaction is known to have ended: a commit that
    /// stalled can still land.
    pub(crate) async fn recover_noted(self: Arc<Self>) {
        loop {
            self.await_up().await;
            let orphans: Vec<_> = self
                .ledger
                .lock()
                .noted
                .iter()
                .filter(|(_, noted)| noted.orphaned.is_some())
                .map(|(id, noted)| (*id, noted.clone()))
                .collect();
            for (id, noted) in orphans {
                if let Err(error) = self.recover(id, noted).await {
                    tracing::debug!(%error, "cannot settle the rows of an interrupted write yet");
                }
            }
            tokio::time::sleep(self.options.probe_every / 2).await;
        }
    }

    async fn recover(self: &Arc<Self>, id: u64, noted: Noted) -> Result<()> {
        let running = match noted
            .token
            .as_ref()
            .filter(|_| noted.orphaned.is_some_and(|since| since.elapsed() < GIVE_UP))
        {
            Some(token) => self.guard(self.source.outcome(token)).await? == Outcome::Running,
            None => false,
        };
        let catalog = self.master.catalog();
        self.settle(
            noted.rows.iter().filter(|row| catalog.get(&row.0).is_some()).cloned(),
            Cause::Write,
        )
        .await?;
        if !running {
            // What it cascaded to was never noted.
            let written = noted.rows.into_iter().map(|row| row.0).chain(noted.wholesale.clone());
            super::dependents(&catalog, written)
                .iter()
                .chain(&noted.wholesale)
                .for_each(|table| self.tables.mark_due(table));
            self.release(id).await;
        }
        Ok(())
    }
}
