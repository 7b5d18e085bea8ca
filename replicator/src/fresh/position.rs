//! Waiting until the copy has a commit that was made elsewhere.

use nearcopy_core::capability::Position;
use nearcopy_core::{Error, ErrorKind, Result};
use tokio::time::Instant;

use crate::parts::Parts;
use crate::tables::Record;

/// Whether the copies of `tables` have all changes up to `position`, after a bounded wait.
pub(crate) async fn wait_for_position(
    parts: &Parts,
    position: Position,
    tables: &[&str],
) -> Result<bool> {
    if !parts.progress.is_configured() {
        return Err(Error::invalid(
            "a position can be waited for only while the master is followed",
        ));
    }

    let deadline = Instant::now() + parts.options.feed_wait;
    parts.progress.wait_for(position, parts.options.feed_wait).await;
    if !parts.progress.has_reached(position) {
        return Ok(false);
    }

    // What the feed left out is read right after it, unless it takes a resync.
    let reached_at = Some(nearcopy_core::backend::now());
    let has_all = |table: &&str| {
        parts.tables.is(table, Record::is_level_with_feed) || parts.tables.as_of(table) > reached_at
    };
    let is_hopeless = |table: &&str| !parts.tables.is(table, |record| !record.awaits_resync());
    let is_decided = || tables.iter().all(has_all) || tables.iter().any(is_hopeless);
    let decided = tokio::time::timeout_at(deadline, parts.tables.wait_until(is_decided)).await;
    Ok(decided.is_ok() && tables.iter().all(has_all))
}

/// Waits until the feed has applied every commit that a read can have seen before this call.
pub(crate) async fn catch_up(parts: &Parts) -> Result<()> {
    // A barrier may cost the master a commit, which is of no use while nothing reads the log.
    if !parts.progress.is_live() {
        return Err(ErrorKind::Busy.because("the change feed is down"));
    }

    let barrier = parts.link.barrier().await?;
    parts.progress.wait_for(barrier, parts.options.feed_wait).await;
    match parts.progress.has_reached(barrier) {
        true => Ok(()),
        false => Err(ErrorKind::Busy.because("the change feed is behind")),
    }
}
