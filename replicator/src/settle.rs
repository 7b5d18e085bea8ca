//! Settling: reading rows from the master, and applying them under the ticket rule.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use foldhash::{HashMap, HashSet};
use nearcopy_core::backend::Change;
use nearcopy_core::capability::Cause;
use nearcopy_core::{ErrorKind, Key, Result, Written};

use crate::follow::Waited;
use crate::gate::{Observation, Purpose, Standing};
use crate::ledger::{RowId, Ticket, id_of};
use crate::replicator::Replicator;

/// Only appliers that began before us can get in the way, so a few attempts are enough.
const MAX_ATTEMPTS: usize = 100;

/// How to settle.
#[derive(Clone, Copy)]
pub(crate) struct Settling {
    pub(crate) cause: Cause,
    pub(crate) dry_run: bool,
    /// How long to wait for the feed; the usual limit, if none.
    pub(crate) patience: Option<Duration>,
    /// Whether to go ahead of a feed that does not get there in time, rather than give up.
    pub(crate) overtake: bool,
}

impl From<Cause> for Settling {
    fn from(cause: Cause) -> Self {
        Self { cause, dry_run: false, patience: None, overtake: false }
    }
}

impl Replicator {
    /// Brings `rows` to what they are on the master now, or later. Returns those that differed.
    pub(crate) async fn settle(
        self: &Arc<Self>,
        rows: impl IntoIterator<Item = RowId>,
        how: impl Into<Settling>,
    ) -> Result<Vec<Written>> {
        let (since, how, mut needed) =
            (Ticket::take(&self.ledger), how.into(), Vec::from_iter(rows));
        let purpose = Purpose {
            cause: how.cause,
            since: since.number,
            dry_run: how.dry_run,
            completes: None,
        };
        for _ in 0..MAX_ATTEMPTS {
            let wanted = {
                let ledger = self.ledger.lock();
                needed.retain(|row| !ledger.is_settled(since.number, row));
                ledger.closure(needed.iter().cloned())
            };
            if wanted.is_empty() {
                return Ok(Vec::new());
            }
            let observation = self.observe(&wanted, how).await?;
            // A key may have found a row that spells it differently.
            needed.extend(observation.rows.keys().filter(|row| !wanted.contains(*row)).cloned());
            if let Some(differed) = self.apply(observation, needed.clone(), purpose).await? {
                return Ok(differed);
            }
        }
        Err(ErrorKind::Busy.because("rows kept changing while they were read from the master"))
    }

    async fn observe(&self, wanted: &HashSet<RowId>, how: Settling) -> Result<Observation> {
        let (ticket, catalog) = (Ticket::take(&self.ledger), self.master.catalog());
        let mut keys: BTreeMap<&str, Vec<Key>> = BTreeMap::new();
        wanted.iter().for_each(|(table, key)| keys.entry(table).or_default().push(key.clone()));
        let followed = keys.keys().any(|table| self.is_following(table));
        let (mut rows, mut asked) = (HashMap::default(), Vec::new());
        for (name, mut keys) in keys {
            // A table that is gone has no rows, and a key of its earlier shape finds none.
            let Some(table) = catalog.get(name) else {
                let gone = self.replica.table(name)?;
                rows.extend(keys.into_iter().map(|key| {
                    ((name.to_owned(), key.clone()), Change::Delete(gone.clone(), key))
                }));
                continue;
            };
            rows.extend(keys.iter().map(|key| {
                ((name.to_owned(), key.clone()), Change::Delete(table.clone(), key.clone()))
            }));
            keys.retain(|key| key.len() == table.key.len());
            asked.push((table.clone(), keys));
        }
        self.await_visible().await?;
        rows.extend(
            self.guard(self.source.read(&asked, usize::MAX))
                .await?
                .into_iter()
                .flatten()
                .map(|row| (id_of(&row), Change::Put(row))),
        );
        let mut standing = Standing::Unknown;
        if let Some(feed) = self.feed.as_ref().filter(|_| followed) {
            let position = self.guard(feed.barrier()).await?;
            standing = match self
                .await_feed(position, how.patience.unwrap_or(self.options.feed_wait))
                .await
            {
                Waited::Reached => {
                    let horizon = &mut self.ledger.lock().feed_horizon;
                    *horizon = ticket.number.max(*horizon);
                    Standing::Delivered
                }
                Waited::Down => Standing::Unknown,
                Waited::Lagging if how.overtake => Standing::Ahead(position),
                Waited::Lagging => {
                    return Err(ErrorKind::Busy.because("the change feed is behind; try again"));
                }
            };
        }
        Ok(Observation { ticket, rows, standing })
    }
}
