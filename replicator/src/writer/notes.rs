//! What one run leaves for the next, beside the rows.

use std::sync::Arc;

use nearcopy_core::backend::detached;
use nearcopy_core::{Index, Result};

use super::replica::Writer;
use crate::tables::{Check, Enrollment, Memo, Record, State};

/// This note exists only between a clean stop and the next start.
const CLEAN: &str = "clean";
const DECLARED: &str = "declared/";
const MASTER_ONLY: &str = "master-only/";

/// What a program has said about one of the master's tables.
pub(crate) struct Declaration {
    pub(crate) table: String,
    pub(crate) version: Option<String>,
    pub(crate) indexes: Vec<Index>,
}

impl Writer {
    /// Takes up what the last run left: the tables' states, pending commits, the feed's position.
    pub(crate) async fn restore(self: &Arc<Self>) -> Result<()> {
        let stopped_cleanly = !self.store.notes(CLEAN)?.is_empty();
        self.save([(CLEAN.to_owned(), None)]).await?;
        self.store.persist().await?;

        self.restore_tables(stopped_cleanly)?;
        self.restore_commits()?;
        if self.progress.is_mirroring() {
            self.unshared.restore(&*self.store)?;
        }
        let has_position = self.restore_position(stopped_cleanly)?;
        if !(has_position && self.progress.is_configured()) {
            self.tables.update_all(|record| record.enrollment = Enrollment::None);
            self.unfollow(self.tables.names(Record::is_followed)).await?;
        }

        if self.progress.applied().and_then(|place| place.in_log).is_some_and(|log| log.is_relay) {
            self.recover_from_relaying().await?;
        }

        for table in self.tables.names(|record| record.is_kept_on_master && record.has_copy()) {
            self.remove_copy(&table).await?;
        }
        Ok(())
    }

    fn restore_tables(&self, stopped_cleanly: bool) -> Result<()> {
        for (name, _) in self.store.notes(MASTER_ONLY)? {
            self.tables.upsert(&name[MASTER_ONLY.len()..], |record| {
                record.is_kept_on_master = true;
                record.state = State::MasterOnly;
            });
        }

        let mut memos = Memo::read_all(&*self.store)?;
        for (table, _) in self.copies() {
            // Without a memo the copy is of an unknown database, and is made again.
            let memo = memos.remove(&table.name).unwrap_or_default();
            self.tables.upsert(&table.name, |record| {
                if memo.followed {
                    record.enrollment = Enrollment::Enrolled { epoch: memo.epoch };
                }
                record.check = if stopped_cleanly { Check::NotNeeded } else { Check::Due };
                record.state = memo.into();
            });
        }
        Ok(())
    }

    /// Spares the next start its catch-up resync.
    pub(crate) async fn mark_clean(&self) -> Result<()> {
        self.save([(CLEAN.to_owned(), Some(String::new()))]).await
    }

    pub(crate) fn declarations(&self) -> Result<Vec<Declaration>> {
        // One that cannot be read is made again when the program asks for the type.
        let parse = |(name, text): (String, String)| {
            let (version, indexes) = serde_json::from_str(&text).ok()?;
            Some(Declaration { table: name[DECLARED.len()..].to_owned(), version, indexes })
        };
        Ok(self.store.notes(DECLARED)?.into_iter().filter_map(parse).collect())
    }

    /// Stores a declaration, or the next start would drop its indexes and then build them again.
    pub(crate) async fn declare(&self, declaration: &Declaration) -> Result<()> {
        let text = serde_json::to_string(&(&declaration.version, &declaration.indexes)).ok();
        self.save([(format!("{DECLARED}{}", declaration.table), text)]).await
    }

    /// Makes `table` master-only for good. Its copy is kept right for as long as it is there.
    pub(crate) async fn keep_on_master(self: &Arc<Self>, table: &str) -> Result<()> {
        let this = self.clone();
        let table = table.to_owned();
        detached(async move {
            this.save([(format!("{MASTER_ONLY}{table}"), Some(String::new()))]).await?;
            // Under the lock, so that no copy is put in place once readers turn to the master.
            let locked = this.locks.lock_one(&table).await;
            this.tables.upsert(&table, |record| record.is_kept_on_master = true);
            drop(locked);
            this.remove_copy(&table).await
        })
        .await
    }
}
