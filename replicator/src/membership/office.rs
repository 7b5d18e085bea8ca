//! One term as the relay: the flows that follow the master, and what members may ask of them.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use nearcopy_core::backend::{
    Ages, LogPlace, LogPoint, Office, TableAge, TableSnapshot, Term, Waypoint,
};
use nearcopy_core::capability::Cause;
use nearcopy_core::{Catalog, Key, Result, Table};

use crate::order::RowId;
use crate::parts::Parts;
use crate::refresher::Refresh;
use crate::status;
use crate::tables::{Check, Record, State, Work};
use crate::tasks::Tasks;
use crate::writer::Journal;

/// A little more than the time between two heartbeats of the feed.
const LOOK_WAIT: Duration = Duration::from_millis(700);
const NEWS_EVERY: Duration = Duration::from_millis(100);
const NEWS_GAP: Duration = Duration::from_millis(2);
const STRETCH_EVERY: Duration = Duration::from_millis(200);

/// Starts the flows that follow the master, among these tasks.
pub(crate) type StartTerm = Box<dyn Fn(&Arc<Tasks>) + Send + Sync>;

pub(super) struct Relay {
    parts: Arc<Parts>,
    journal: Arc<Journal>,
    tasks: Arc<Tasks>,
}

impl Relay {
    pub(super) async fn take_office(
        parts: &Arc<Parts>,
        start_term: &StartTerm,
        place: LogPlace,
        continues: Option<Waypoint>,
    ) -> Result<Term> {
        parts.writer.close_feed().await;
        let (journal, entries) = match parts.writer.begin_relaying(place, continues).await {
            Ok(begun) => begun,
            Err(error) => return parts.writer.end_relaying().await.and(Err(error)),
        };

        let tasks = Arc::new(parts.tasks.child());
        start_term(&tasks);
        tasks.spawn(tell_news(parts.clone()));
        tasks.spawn(forget_published(parts.clone(), journal.clone()));
        tasks.spawn(tell_stretches(parts.clone(), journal.clone()));
        Ok(Term { office: Arc::new(Self { parts: parts.clone(), journal, tasks }), entries })
    }
}

#[async_trait]
impl Office for Relay {
    fn catalog(&self) -> Option<(String, Arc<Catalog>)> {
        let Parts { link, progress, tables, .. } = &*self.parts;
        let identity = Some(link.identity()).filter(|identity| !identity.is_empty());
        let identity = identity.or_else(|| Some(progress.applied()?.identity))?;
        tables.has_catalog().then(|| (identity, tables.catalog()))
    }

    fn copies(&self) -> Vec<(Table, u64)> {
        let Some((identity, _)) = self.catalog() else { return Vec::new() };
        let Parts { writer, tables, .. } = &*self.parts;
        let stays =
            |record: &Record| record.is_copy_of(&identity) && record.work.rows_loaded().is_none();
        let mut copies = writer.copies();
        copies.retain(|(copy, _)| !self.journal.withholds(&copy.name));
        copies.retain(|(copy, _)| tables.is_up_to_date(copy) && tables.is(&copy.name, stays));
        copies
    }

    fn published(&self, entries: u64, point: &LogPoint) {
        self.parts.progress.published(point);
        self.journal.published(entries);
    }

    async fn mark(&self) -> Result<LogPlace> {
        self.parts.writer.mark(&self.journal).await
    }

    async fn await_look(&self) {
        self.parts.progress.await_time(LOOK_WAIT).await;
    }

    fn ages(&self) -> Ages {
        let Parts { tables, progress, link, .. } = &*self.parts;
        let feed = progress.status();
        // The feed's time is read first. What holds it back is recorded before it moves.
        let as_of = progress.as_of();

        let describe = |table: String| {
            let age = tables.age(&table);
            let said = tables.read(&table, |record| {
                let is_left_out = matches!(record.state, State::Skipped(_) | State::MasterOnly);
                let has_failed = is_left_out || (!record.has_copy() && record.failure.is_some());
                TableAge { age, reason: status::reason(record), has_failed }
            });
            Some((table, said?))
        };
        let short = tables.shortfalls().into_keys().filter_map(describe).collect();

        let age = |as_of| nearcopy_core::backend::now().duration_since(as_of).unwrap_or_default();
        Ages {
            feed: as_of.map(age),
            lag: Duration::from_secs_f64(feed.lag_seconds),
            feed_error: feed.error,
            is_master_down: link.is_down(),
            tables: short,
        }
    }

    fn freshen(&self, table: &str, age: Duration) {
        let tables = &self.parts.tables;
        let is_idle =
            |record: &Record| record.check == Check::NotNeeded && record.work == Work::None;
        let is_unfollowed = |record: &Record| is_idle(record) && !record.is_level_with_feed();
        if tables.is(table, is_unfollowed) && tables.age(table).is_some_and(|own| own > age) {
            tables.mark_due(table);
        }
    }

    async fn refresh(&self, rows: &[(String, Key)], together: bool) -> Result<()> {
        let Parts { refresher, options, directory, .. } = &*self.parts;
        let rows = rows.iter().filter(|(table, _)| directory.is_replicated(table));
        let rows = Vec::from_iter(rows.map(|(table, key)| RowId::new(table, key.clone())));
        if together {
            let how = Refresh::new(Cause::Repair, options.feed_wait);
            refresher.refresh_together(rows, how).await.map(drop)
        } else {
            refresher.repair(rows).await
        }
    }

    async fn restate(&self, ask: u64, rows: &[(String, Key)]) -> Result<()> {
        self.parts.writer.restate(&self.journal, ask, rows).await
    }

    async fn review(&self) -> Result<()> {
        self.parts.link.await_review().await.map(drop)
    }

    async fn snapshot(&self, table: &str) -> Result<TableSnapshot> {
        self.parts.writer.snapshot(&self.journal, table).await
    }

    async fn stop(&self) {
        self.journal.close();
        self.tasks.stop().await;
        self.parts.writer.close_feed().await;
    }

    async fn leave(&self) -> Result<()> {
        self.stop().await;
        self.parts.writer.end_relaying().await
    }
}

/// Tells the log of a standing that has changed between commits, as when a debt is paid.
async fn tell_news(parts: Arc<Parts>) {
    loop {
        // A timeout is the usual way for this wait to end.
        drop(tokio::time::timeout(NEWS_EVERY, parts.tables.next_change()).await);
        parts.writer.await_journal().await;
        parts.writer.tell_news().await;
        tokio::time::sleep(NEWS_GAP).await;
    }
}

async fn forget_published(parts: Arc<Parts>, journal: Arc<Journal>) {
    loop {
        tokio::time::sleep(NEWS_EVERY).await;
        if let Err(error) = parts.writer.forget_published(&journal).await {
            tracing::debug!(%error, "cannot store which tables the log has whole");
        }
    }
}

/// Goes through all copies, a stretch of each in turn, for the audits of the members.
async fn tell_stretches(parts: Arc<Parts>, journal: Arc<Journal>) {
    let Parts { writer, .. } = &*parts;
    let mut sweeps: Vec<(Table, Option<Key>)> = Vec::new();
    let mut next = 0;
    loop {
        tokio::time::sleep(STRETCH_EVERY).await;
        if next >= sweeps.len() {
            next = 0;
            let before = std::mem::take(&mut sweeps);
            for (table, _) in writer.copies() {
                let known = before.iter().find(|(known, _)| known.shape() == table.shape());
                sweeps.push((table, known.and_then(|(_, after)| after.clone())));
            }
        }
        let Some((table, after)) = sweeps.get_mut(next) else { continue };
        next += 1;

        match writer.tell_stretch(&journal, table, after.take()).await {
            Ok(last) => *after = last,
            Err(error) => tracing::debug!(%error, "cannot take a digest for the members"),
        }
    }
}
