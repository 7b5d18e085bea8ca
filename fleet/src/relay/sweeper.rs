//! Removing the snapshots that are over.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use nearcopy_core::Result;
use parking_lot::Mutex;
use tokio::time::Instant;

use super::shared::Relay;

/// An object that is no longer listed or read stays this long.
const GRACE: Duration = Duration::from_secs(30);
const SWEEP_EVERY: Duration = Duration::from_secs(30);

pub(super) struct Sweeper {
    /// The subjects of objects that no directory lists, and since when that is known.
    unlisted: BTreeMap<String, Instant>,
    swept: Instant,
}

impl Sweeper {
    pub(super) fn new() -> Self {
        Self { unlisted: BTreeMap::new(), swept: Instant::now() }
    }

    /// It spares the subjects that are `in_use`, and if it `is_urgent` gives the others no grace.
    pub(super) async fn sweep(
        &mut self,
        relay: &Relay<'_>,
        in_use: &Mutex<BTreeSet<String>>,
        is_urgent: bool,
    ) -> Result<()> {
        if !is_urgent && self.swept.elapsed() < SWEEP_EVERY {
            return Ok(());
        }
        self.swept = Instant::now();

        let broker = &relay.seat.broker;
        let stored = broker.object_subjects().await?;
        let mut listed = relay.books.lock().subjects();
        listed.append(&mut in_use.lock());
        let since = |subject: &String| self.unlisted.get(subject).copied().unwrap_or(self.swept);
        self.unlisted = stored.difference(&listed).map(|it| (it.clone(), since(it))).collect();

        let is_over = |since: &Instant| is_urgent || since.elapsed() > GRACE;
        if self.unlisted.values().any(is_over) {
            // They were there before this was the relay for sure, so none is a successor's.
            relay.orders.confirm().await?;
        }
        for (subject, _) in self.unlisted.iter().filter(|(_, since)| is_over(since)) {
            broker.purge(subject).await?;
        }
        Ok(())
    }
}
