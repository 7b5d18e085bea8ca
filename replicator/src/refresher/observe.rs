//! Making one observation of the master, and placing it relative to the feed.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use nearcopy_core::backend::Change;
use nearcopy_core::capability::Cause;
use nearcopy_core::{ErrorKind, Key, Repository, Result};

use super::delegate::Delegate;
use super::request::{OnLag, Refresh};
use crate::link::Link;
use crate::order::{Order, RowId, Ticket};
use crate::progress::{FeedProgress, Waited};
use crate::tables::Tables;
use crate::writer::{Observation, Standing};

pub(super) struct Observer {
    pub(super) order: Order,
    pub(super) progress: Arc<FeedProgress>,
    pub(super) tables: Arc<Tables>,
    pub(super) link: Arc<Link>,
    pub(super) replica: Arc<dyn Repository>,
    pub(super) delegate: Option<Delegate>,
}

impl Observer {
    /// Reads `wanted` in one snapshot, unless they weigh more than `max_bytes`.
    pub(super) async fn observe(
        &self,
        wanted: &BTreeSet<RowId>,
        max_bytes: usize,
        how: Refresh<'_>,
    ) -> Result<Option<Observation>> {
        let ticket = self.order.ticket();
        let catalog = self.link.catalog();
        let copies = self.replica.catalog();

        // A table that is gone has no rows, and a key of its earlier shape finds none.
        let mut rows = BTreeMap::new();
        let mut keys: BTreeMap<&str, Vec<Key>> = BTreeMap::new();
        for row in wanted {
            let on_master = catalog.get(&row.table);
            if on_master.is_some_and(|table| table.key.len() == row.key.len()) {
                keys.entry(&row.table).or_default().push(row.key.clone());
            }
            let table = on_master.or_else(|| copies.get(&row.table));
            rows.insert(
                row.clone(),
                table.map(|table| Change::Delete(table.clone(), row.key.clone())),
            );
        }

        let by_table =
            keys.into_iter().filter_map(|(name, keys)| Some((catalog.get(name)?.clone(), keys)));
        let asked = Vec::from_iter(by_table);
        let Some(found) = self.link.read_keys(&asked, max_bytes).await? else { return Ok(None) };
        rows.extend(found.into_iter().map(|(id, row)| (id, Some(Change::Put(row)))));

        let ended = self.order.now();
        let standing = match self.delegate.as_ref().filter(|delegate| delegate.has_relay()) {
            _ if !wanted.iter().any(|row| self.tables.waits_for_feed(&row.table)) => {
                Standing::Unknown
            }
            Some(delegate) => {
                self.await_relay(delegate, &rows.keys().cloned().collect(), how).await?
            }
            None => self.await_feed(&ticket, how).await?,
        };
        Ok(Some(Observation { ticket, ended, rows, standing }))
    }

    /// Waits for a fleet's relay to read again what was just read, so that its copy is no older.
    async fn await_relay(
        &self,
        delegate: &Delegate,
        rows: &BTreeSet<RowId>,
        how: Refresh<'_>,
    ) -> Result<Standing> {
        if !how.patience.is_zero() && delegate.settle(rows, how).await? {
            return Ok(Standing::Relayed);
        }
        if !delegate.has_relay() {
            return Ok(Standing::Unknown);
        }

        let barrier = self.link.barrier().await?;
        let mut ledger = self.order.lock();
        if !self.progress.has_reached(barrier) {
            ledger.lead.request(barrier);
        }
        Ok(Standing::Ahead(barrier))
    }

    /// Waits for the feed to apply all that was just read.
    async fn await_feed(&self, ticket: &Ticket, how: Refresh<'_>) -> Result<Standing> {
        let barrier = self.link.barrier().await?;
        let waited = self.progress.wait_for(barrier, how.patience).await;
        if waited == Waited::Down && how.cause == Cause::Resync {
            // If the master went down with its feed, these rows would stay ahead of their neighbours
            // for the whole outage. A resync can wait for the master to return.
            self.link.barrier().await?;
        }

        let ledger = &mut *self.order.lock();
        match waited {
            Waited::Down => Ok(Standing::Unknown),
            _ if self.progress.has_reached(barrier) => {
                ledger.stamps.feed_has_passed(ticket.number);
                Ok(Standing::Passed)
            }
            _ if how.on_lag == OnLag::Overtake => {
                // This stops the feed from changing the rows again, in case they must be read again.
                ledger.lead.request(barrier);
                Ok(Standing::Ahead(barrier))
            }
            _ => Err(ErrorKind::Busy.because("the change feed is behind; try again")),
        }
    }
}
