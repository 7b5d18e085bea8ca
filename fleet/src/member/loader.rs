//! Loading a snapshot of each table that needs a new copy.

use std::collections::{BTreeMap, BTreeSet};
use std::convert::Infallible;
use std::time::Duration;

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use nearcopy_core::{Error, ErrorKind, Result};

use super::errands::ask_relay;
use super::replay::{Loaded, Replay, Working};
use super::session::Session;
use super::snapshot::Listing;
use crate::format::Ask;

const TICK: Duration = Duration::from_millis(50);
const AFTER_FAILURE: Duration = Duration::from_secs(1);
const LOADS_AT_ONCE: usize = 3;
/// Smaller snapshots share one reading of the log. A larger one keeps none of them waiting.
const LARGE: u64 = 4 << 20;

type Batch = BTreeMap<String, Listing>;

pub(super) async fn keep_loading(session: &Session<'_>) -> Infallible {
    let mut under_way = BTreeSet::new();
    let mut large = BTreeSet::new();
    let mut batches = FuturesUnordered::new();
    loop {
        let mut small = Batch::new();
        let mut begun = Vec::new();
        for table in session.mirror.lacking() {
            let listing =
                Listing::of(session.seat, &table).filter(|_| !under_way.contains(&table.name));
            match listing {
                Some(listing) if listing.info.bytes < LARGE => {
                    _ = small.insert(table.name.clone(), listing)
                }
                Some(listing) if large.len() < LOADS_AT_ONCE => {
                    large.insert(table.name.clone());
                    begun.push(Batch::from([(table.name.clone(), listing)]));
                }
                _ => {}
            }
        }
        for batch in begun.into_iter().chain([small]).filter(|batch| !batch.is_empty()) {
            under_way.extend(batch.keys().cloned());
            batches.push(bring(session, batch));
        }

        tokio::select! {
            Some(tables) = batches.next() => {
                under_way.retain(|table| !tables.contains(table));
                large.retain(|table| !tables.contains(table));
            }
            () = tokio::time::sleep(TICK) => {}
        }
    }
}

/// Returns the tables, whether they are in place or must be tried again.
async fn bring(session: &Session<'_>, batch: Batch) -> BTreeSet<String> {
    let tables = batch.keys().cloned().collect();
    let working = Working::new(session);

    let mut has_failed = false;
    let mut loaded = BTreeMap::new();
    let load = |(name, listing): (String, Listing)| async { (name, load(session, listing).await) };
    let mut loads = futures::stream::iter(batch).map(load).buffer_unordered(LOADS_AT_ONCE);
    while let Some((name, outcome)) = loads.next().await {
        match outcome {
            Ok(copy) => drop(loaded.insert(name, copy)),
            Err(error) => has_failed = report(session, &name, &error),
        }
    }

    // With nothing loaded it is dropped here, so a member that cannot load can still take office.
    if let Some((mut replay, working)) = Replay::begin(session, loaded).zip(Some(working))
        && let Err(error) = replay.run(working).await
    {
        for (name, Loaded { listing, .. }) in std::mem::take(&mut replay.loaded) {
            has_failed = report(session, &name, &error);
            if replay.is_stranded {
                complain(session, &listing).await;
            }
        }
    }
    if has_failed {
        tokio::time::sleep(AFTER_FAILURE).await;
    }
    tables
}

fn report(session: &Session<'_>, table: &str, error: &Error) -> bool {
    tracing::warn!(table, %error, "cannot copy the table from the fleet; it will be tried again");
    if !error.is_retryable() && error.kind() != ErrorKind::Internal {
        session.mirror.fail(table, error);
    }
    true
}

async fn load(session: &Session<'_>, listing: Listing) -> Result<Loaded> {
    let load = async {
        let pages = listing.clone().pages(session.seat).await?;
        session.mirror.load(&listing.projection.table, listing.info.epoch, pages).await
    };
    session.reading.lock().extend(listing.info.subjects.iter().cloned());
    let loaded = load.await;
    session.reading.lock().retain(|subject| !listing.info.subjects.contains(subject));

    match loaded {
        Ok(copy) => Ok(Loaded { listing, copy }),
        Err(error) => {
            if matches!(error.kind(), ErrorKind::Internal | ErrorKind::NotFound) {
                complain(session, &listing).await;
            }
            Err(error)
        }
    }
}

/// Has the relay replace a snapshot that is of no use.
async fn complain(session: &Session<'_>, listing: &Listing) {
    let table = listing.projection.table.name.clone();
    let ask = Ask::Snapshot { table, damaged: Some(listing.info.object.clone()) };
    // The relay goes on with it, and a later directory has the outcome.
    drop(tokio::time::timeout(AFTER_FAILURE, ask_relay(session.seat, &ask)).await);
}
