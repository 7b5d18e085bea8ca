//! A reading of the log of its own, which brings new copies up to the others and puts them in place.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures::StreamExt;
use nearcopy_core::backend::{LogPlace, MirrorLoad};
use nearcopy_core::{ErrorKind, Result};

use super::session::Session;
use super::snapshot::Listing;
use crate::broker::{Groups, Stop};
use crate::format::Record;

const TICK: Duration = Duration::from_millis(5);
const RETRY: Duration = Duration::from_millis(200);
/// After this long, the other tables are not taken to be about to move.
const STUCK: Duration = Duration::from_secs(1);
/// The other tables stand still while the last groups are read, so there must be no more than this.
const NEAR: u64 = 50;

/// Keeps this member from taking office, which would waste the work.
pub(super) struct Working<'a>(&'a Session<'a>);

impl<'a> Working<'a> {
    pub(super) fn new(session: &'a Session<'a>) -> Self {
        session.loads.fetch_add(1, Relaxed);
        Self(session)
    }
}

impl Drop for Working<'_> {
    fn drop(&mut self) {
        self.0.loads.fetch_sub(1, Relaxed);
    }
}

pub(super) struct Loaded {
    pub(super) listing: Listing,
    pub(super) copy: Box<dyn MirrorLoad>,
}

pub(super) struct Replay<'a> {
    session: &'a Session<'a>,
    pub(super) loaded: BTreeMap<String, Loaded>,
    at: LogPlace,
    groups: Groups,
    /// Whether the log does not lead from the snapshots to here.
    pub(super) is_stranded: bool,
}

impl<'a> Replay<'a> {
    pub(super) fn begin(
        session: &'a Session<'a>,
        loaded: BTreeMap<String, Loaded>,
    ) -> Option<Self> {
        let at =
            loaded.values().map(|it| it.listing.info.place).min_by_key(|place| place.sequence)?;
        let groups = session.seat.broker.read(at, Arc::default());
        Some(Self { session, loaded, at, groups, is_stranded: false })
    }

    fn applied(&self) -> LogPlace {
        self.session.seat.view.borrow().applied.unwrap_or_default()
    }

    pub(super) async fn run(&mut self, working: Working<'_>) -> Result<()> {
        let snapshots = self.loaded.values().map(|it| it.listing.info.place.sequence);
        let latest = snapshots.max().unwrap_or(0);
        let mut working = Some(working);

        while !self.loaded.is_empty() {
            let Session { silence, mirror, gate, end, .. } = self.session;
            // A new copy is shown only once it is as far as the log was when this member came. But
            // the log may end within a group.
            let is_silent = silence.length() > STUCK;
            let earliest = if is_silent { latest } else { latest.max(*end) };
            if self.applied().sequence < earliest {
                working.take_if(|_| is_silent);
                tokio::time::sleep(TICK).await;
                continue;
            }
            while self.applied().sequence > self.at.sequence + NEAR {
                self.read_to(self.applied()).await?;
            }

            let Ok(gate) = tokio::time::timeout(STUCK, gate.lock()).await else {
                working.take_if(|_| mirror.is_ahead());
                continue;
            };
            self.read_to(self.applied()).await?;
            self.put_in_place().await?;
            drop(gate);

            // What is left waits for the relay's copy to be as new as the one that it replaces.
            working = None;
            if !self.loaded.is_empty() {
                tokio::time::sleep(RETRY).await;
            }
        }
        Ok(())
    }

    async fn put_in_place(&mut self) -> Result<()> {
        if self.at != self.applied() {
            self.is_stranded = true;
            return Err(Stop::Broken.into());
        }
        self.loaded.retain(|name, it| {
            self.session
                .replaced
                .lock()
                .get(name)
                .is_none_or(|at| *at <= it.listing.info.place.sequence)
        });
        for name in Vec::from_iter(self.loaded.keys().cloned()) {
            let Some(Loaded { copy, .. }) = self.loaded.get_mut(&name) else { continue };
            match copy.finish().await {
                Ok(false) => continue,
                Ok(true) => {}
                Err(error) if error.kind() == ErrorKind::SchemaChanged => {}
                Err(error) => return Err(error),
            }
            self.loaded.remove(&name);
        }
        Ok(())
    }

    async fn read_to(&mut self, end: LogPlace) -> Result<()> {
        while self.at.sequence < end.sequence && !self.loaded.is_empty() {
            let group = self.groups.next().await.unwrap_or(Err(Stop::Gone));
            self.is_stranded = matches!(group, Err(Stop::Gone | Stop::Broken));
            let mut group = group?;
            while let Some(records) = group.next_records().await? {
                for record in records {
                    self.take(record, group.place).await?;
                }
            }
            self.at = group.place;
            tokio::task::coop::consume_budget().await;
        }
        if self.loaded.is_empty() {
            self.at = end;
        }
        Ok(())
    }

    async fn take(&mut self, record: Record<'static>, place: LogPlace) -> Result<()> {
        let table = match &record {
            Record::Changes(block) => block.table.to_string(),
            Record::Replaced { table, .. } => table.clone(),
            _ => return Ok(()),
        };
        let is_news = |it: &&mut Loaded| it.listing.info.place.sequence < place.sequence;
        let Some(Loaded { listing, copy }) = self.loaded.get_mut(&table).filter(is_news) else {
            return Ok(());
        };

        match record {
            Record::Changes(block) if block.shape == listing.projection.shape => {
                copy.add(listing.projection.changes(block)?).await?;
            }
            _ => drop(self.loaded.remove(&table)),
        }
        Ok(())
    }
}
