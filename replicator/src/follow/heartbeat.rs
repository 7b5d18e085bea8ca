//! Earning the feed's time, acknowledging its position, and noticing when it hangs.
//!
//! That the feed has reached the end of the log proves little by itself: the log may have stopped
//! holding a table's changes. So a heartbeat counts only under conditions that have been reviewed.

use std::convert::Infallible;
use std::time::Duration;

use nearcopy_core::backend::{ChangeFeedCapability, now};
use nearcopy_core::{ErrorKind, Result};
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::parts::Parts;

const INTERVAL: Duration = Duration::from_millis(500);
/// Where heartbeats are slow, they take one part in this many of the time, down to `SLOWEST`.
const SHARE: u32 = 10;
const SLOWEST: Duration = Duration::from_secs(3);
/// A checkpoint waits for the disk.
const CHECKPOINT_EVERY: Duration = Duration::from_secs(5);
/// A feed that is behind, and sends nothing for this long, is hung unless it says that it is at work.
const STALL: Duration = Duration::from_secs(20);

/// Since when the follower has been waiting for an event, if it is.
pub(super) type Silence = Mutex<Option<Instant>>;

/// Ends only with an error.
pub(super) async fn beat(
    parts: &Parts,
    feed: &dyn ChangeFeedCapability,
    identity: &str,
    silence: &Silence,
) -> Result<Infallible> {
    let mut last_level = Instant::now();
    let mut reviewed = None;
    loop {
        let asked = now();
        // Any session can have its commits seen before they are durable.
        let position = feed.barrier().await?;
        let began = Instant::now();
        let conditions = Some(feed.conditions().await?);
        let pause = (began.elapsed() * SHARE).clamp(INTERVAL, SLOWEST);
        parts.progress.heartbeat(position, asked);

        if conditions != reviewed && passes_review(parts).await {
            reviewed.clone_from(&conditions);
        }
        if conditions == reviewed {
            parts.progress.complete_until(asked);
        }
        tokio::time::sleep(pause).await;

        if parts.progress.is_level() {
            last_level = Instant::now();
        }
        let is_silent = silence.lock().is_some_and(|since| since.max(last_level).elapsed() > STALL);
        if (is_silent && !feed.is_working().await?) || parts.link.identity() != identity {
            return Err(
                ErrorKind::MasterUnavailable.because("the change feed has stopped delivering")
            );
        }
    }
}

/// Whether a review that began after now has distrusted each table that the log may have failed.
async fn passes_review(parts: &Parts) -> bool {
    // The review reports its own failure. Until one passes, the ages stand still.
    parts.link.await_review().await.is_ok() && parts.progress.is_prepared()
}

/// Lets the master discard its log, but only as far as a power cut cannot take the copy back.
pub(super) async fn acknowledge(
    parts: &Parts,
    feed: &dyn ChangeFeedCapability,
) -> Result<Infallible> {
    let mut acknowledged = None;
    loop {
        tokio::time::sleep(if acknowledged.is_some() { CHECKPOINT_EVERY } else { INTERVAL }).await;
        if parts.progress.applied().map(|applied| applied.at.position) == acknowledged {
            continue;
        }

        acknowledged = parts.writer.checkpoint().await?;
        acknowledged.into_iter().for_each(|position| feed.acknowledge(position));
    }
}
