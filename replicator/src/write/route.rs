//! The ways by which a committed transaction gets to the copy: choosing one, and taking it.

use std::collections::BTreeSet;
use std::time::Duration;

use nearcopy_core::capability::{Cause, Position};
use nearcopy_core::{Result, Row};

use super::repair::displaced_rows;
use super::touched::Touched;
use crate::order::{CommitId, Pending, PendingCommit, RowId, Stage, Ticket};
use crate::parts::Parts;
use crate::progress::Waited;
use crate::references::dependents;
use crate::refresher::Refresh;
use crate::tables::{Record, State};
use crate::writer::{Observation, Purpose, Standing, is_adaptable};

/// The rows that the master returned for a transaction's writes.
pub(super) struct Returned {
    /// From before the commit was sent, and after it was acknowledged.
    pub(super) ticket: Ticket,
    pub(super) ended: u64,
    pub(super) touched: Touched,
}

pub(super) enum Route {
    /// The feed has brought all of it.
    BroughtByFeed,
    /// The feed lags. The commit stays pending until that reaches this position.
    AwaitFeed(Position),
    /// The rows that the master returned are all that changed.
    ApplyReturned(Returned),
    /// These rows must be read from the master.
    Refresh(BTreeSet<RowId>),
    /// The same, and in `tables` more changed than can be listed.
    Rebuild { rows: BTreeSet<RowId>, tables: BTreeSet<String> },
}

/// Where a route has left a commit.
pub(super) enum Arrival {
    Visible,
    Postponed,
    /// It will be visible once these rebuilds are done.
    Rebuilding(Vec<Rebuild>),
}

pub(super) struct Rebuild {
    table: String,
    number: u64,
}

impl Arrival {
    /// Whether reads see the commit, once any rebuilds are done.
    pub(super) async fn await_visible(self, parts: &Parts) -> Result<bool> {
        let Self::Rebuilding(rebuilds) = self else { return Ok(matches!(self, Self::Visible)) };
        for Rebuild { table, number } in rebuilds {
            let is_over = |record: &Record| {
                record.rebuilds_done >= number
                    || record.failure.is_some()
                    || matches!(record.state, State::Skipped(_) | State::MasterOnly)
            };
            // A member's table is set right by a relay, and there may be none.
            let is_member = parts.progress.is_mirroring();
            let limit = if is_member { parts.options.feed_wait } else { Duration::MAX };
            match tokio::time::timeout(limit, parts.link.await_table(&table, is_over)).await {
                Ok(over) => over?,
                Err(_) => return Ok(false),
            }
        }
        Ok(true)
    }
}

pub(super) struct Router<'a> {
    pub(super) parts: &'a Parts,
    pub(super) id: CommitId,
    pub(super) commit: &'a PendingCommit,
}

impl Router<'_> {
    /// A position at or after the commit, if there is a feed.
    pub(super) async fn position(&self) -> Result<Option<Position>> {
        let Some(feed) = &self.parts.link.feed else { return Ok(None) };
        self.parts.link.guard(feed.position()).await.map(Some)
    }

    pub(super) async fn choose(
        &self,
        position: Option<Position>,
        returned: Option<Returned>,
    ) -> Result<Route> {
        let Parts { tables, progress, options, refresher, .. } = self.parts;
        let affected = self.commit.affected_tables();

        let mut feed_has_passed = false;
        if let Some(position) = position
            && affected.iter().any(|table| tables.waits_for_feed(table))
        {
            match progress.wait_for(position, options.feed_wait).await {
                Waited::Reached => feed_has_passed = true,
                Waited::Lagging => return Ok(Route::AwaitFeed(position)),
                Waited::Down => {}
            }
        }
        let unheard = match &returned {
            Some(returned) if feed_has_passed => self.unheard_of(returned),
            _ => BTreeSet::new(),
        };
        let is_done = |table: &str| {
            tables.is_master_only(table)
                || (feed_has_passed && self.feed_tells_all(table) && !unheard.contains(table))
        };
        if affected.iter().all(|table| is_done(table)) {
            return Ok(Route::BroughtByFeed);
        }

        let mut others = refresher.reach_of(self.id, self.commit).await?;
        if let Some(returned) = &returned {
            others.rows.extend(displaced_rows(self.parts, &returned.touched.rows).await?);
        }
        others.tables.extend(self.untraceable());
        others.tables.retain(|table| !is_done(table));

        let is_all = others.rows.is_empty() && others.tables.is_empty() && !feed_has_passed;
        if let Some(returned) = returned.filter(|returned| is_all && self.stands_alone(returned)) {
            return Ok(Route::ApplyReturned(returned));
        }

        let mut rows = others.rows;
        rows.extend(self.commit.rows.iter().cloned());
        rows.retain(|row| !is_done(&row.table));
        // If new copies bring all that it wrote, no part of it need show before them.
        if self.commit.tables().iter().all(|table| others.tables.contains(*table)) {
            rows.retain(|row| !others.tables.contains(&row.table));
        }
        Ok(match others.tables.is_empty() {
            true => Route::Refresh(rows),
            false => Route::Rebuild { rows, tables: others.tables },
        })
    }

    pub(super) async fn take(&self, route: Route) -> Result<Arrival> {
        match route {
            Route::BroughtByFeed => self.parts.writer.end_commit(self.id).await,
            Route::AwaitFeed(position) => {
                let pending = &mut self.parts.order.lock().pending;
                pending.postpone(
                    self.id,
                    Stage::AwaitingFeed(position),
                    "the change feed is behind",
                );
                return Ok(Arrival::Postponed);
            }
            Route::ApplyReturned(returned) => {
                if !self.apply(returned).await? {
                    self.refresh(self.commit.rows.iter().cloned().collect()).await?;
                }
            }
            Route::Refresh(rows) => self.refresh(rows).await?,
            Route::Rebuild { rows, tables } => {
                // Should the refresh fail, recovery may not find these tables again.
                tables.iter().for_each(|table| self.parts.tables.distrust(table));
                self.refresh(rows).await?;
                return Ok(Arrival::Rebuilding(self.request_rebuilds(tables)));
            }
        }
        Ok(Arrival::Visible)
    }

    /// Whether a feed that has passed the commit has brought all that it did to `table`.
    fn feed_tells_all(&self, table: &str) -> bool {
        let logs_cascades = self.parts.link.feed.as_ref().is_some_and(|feed| feed.logs_cascades());
        self.parts.tables.is(table, Record::is_level_with_feed)
            && (logs_cascades || !self.commit.cascades_to.contains(table))
    }

    /// The tables with a changed row that nothing has brought since the commit was sent. The log
    /// may have stopped holding them a moment ago, and no review has seen that yet.
    fn unheard_of(&self, returned: &Returned) -> BTreeSet<String> {
        let changed = returned.touched.rows.iter().filter(|written| written.old != written.new);
        let rows = changed.filter_map(|written| written.new.as_ref().or(written.old.as_ref()));
        let mut rows = Vec::from_iter(rows.map(RowId::of));

        let stamps = &self.parts.order.lock().stamps;
        rows.retain(|row| !stamps.was_heard_of_since(returned.ticket.number, row));
        rows.into_iter().map(|row| row.table).collect()
    }

    /// The tables in which the commit's rows cannot be found by key.
    fn untraceable(&self) -> BTreeSet<String> {
        let Parts { tables, link, replica, .. } = self.parts;
        let catalog = link.catalog();
        let mut untraceable = self.commit.unlisted.clone();
        untraceable.extend(dependents(&catalog, &self.commit.unlisted));

        // A first copy may have rows below some that are gone from their own copy by now.
        let is_absent =
            |table: &&String| tables.is(table, |record| matches!(record.state, State::Absent));
        untraceable.extend(self.commit.cascades_to.iter().filter(is_absent).cloned());

        // A feed that logs cascades takes away the rows by which one would be traced further.
        if link.feed.as_ref().is_some_and(|feed| feed.logs_cascades()) {
            let followed = self.commit.cascades_to.iter().filter(|table| tables.is_followed(table));
            let below = dependents(&catalog, followed);
            untraceable.extend(below.into_iter().filter(|table| !tables.is_followed(table)));
        }

        let copies = replica.catalog();
        let has_other_key = |name: &&str| {
            let both = catalog.get(name).zip(copies.get(name));
            both.is_some_and(|(table, copy)| !is_adaptable(table, copy))
        };
        untraceable
            .extend(self.commit.tables().into_iter().filter(has_other_key).map(str::to_owned));
        untraceable
    }

    /// Whether the returned rows are as they were committed, have all their columns, and show no
    /// part of a cascade.
    fn stands_alone(&self, returned: &Returned) -> bool {
        let tables = self.commit.tables();
        let is_mixed_with = |other: &Pending| {
            other.commit.cascades_to.iter().any(|table| tables.contains(table.as_str()))
                || other.commit.rows.iter().any(|row| self.commit.rows.binary_search(row).is_ok())
        };

        // A copy with new columns may have been made since the rows were written.
        let catalog = self.parts.link.catalog();
        let has_all_columns = |row: &Row| {
            catalog.get(&row.table().name).is_some_and(|table| table.shape() == row.table().shape())
        };
        let mut new_rows = returned.touched.rows.iter().filter_map(|written| written.new.as_ref());

        !returned.touched.is_uncertain
            && new_rows.all(has_all_columns)
            && self.commit.cascades_to.is_empty()
            && !self.parts.order.lock().pending.cascading(returned.ended).any(is_mixed_with)
    }

    /// Whether the ticket rule let the returned rows through.
    async fn apply(&self, returned: Returned) -> Result<bool> {
        let Returned { ticket, ended, touched } = returned;
        let observation =
            Observation { ticket, ended, rows: touched.changes(), standing: Standing::Unknown };
        let purpose = Purpose {
            cause: Cause::Write,
            needed: self.commit.rows.clone(),
            since: ended,
            attached: Vec::new(),
            keeps_ties: true,
            dry_run: false,
            completes: Some(self.id),
        };
        Ok(self.parts.writer.apply(observation, purpose).await?.is_some())
    }

    async fn refresh(&self, rows: BTreeSet<RowId>) -> Result<()> {
        let how = Refresh::new(Cause::Write, self.parts.options.feed_wait);
        self.parts.refresher.refresh_together(rows, how).await?;
        self.parts.writer.end_commit(self.id).await;
        Ok(())
    }

    fn request_rebuilds(&self, tables: BTreeSet<String>) -> Vec<Rebuild> {
        let request = |table: String| {
            let number = self.parts.tables.update(&table, |record| {
                record.failure = None;
                record.rebuilds_asked += 1;
                record.rebuilds_asked
            })?;
            Some(Rebuild { table, number })
        };
        let rebuilds = tables.into_iter().filter_map(request).collect();
        self.parts.tables.reviews.request();
        rebuilds
    }
}
