//! Measuring the feed's lag, acknowledging its position, and noticing when it hangs.

use std::convert::Infallible;
use std::time::Duration;

use nearcopy_core::backend::{ChangeFeedCapability, now};
use nearcopy_core::{ErrorKind, Result};
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::parts::Parts;

const INTERVAL: Duration = Duration::from_millis(500);
/// A checkpoint waits for the disk.
const CHECKPOINT_EVERY: Duration = Duration::from_secs(5);
/// A feed that is behind, and sends nothing for this long, is taken to be hung.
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
    loop {
        let asked = now();
        parts.progress.heartbeat(feed.position().await?, asked);
        tokio::time::sleep(INTERVAL).await;

        if parts.progress.is_level() {
            last_level = Instant::now();
        }
        let is_hung = silence.lock().is_some_and(|since| since.max(last_level).elapsed() > STALL);
        if is_hung || parts.link.identity() != identity {
            return Err(
                ErrorKind::MasterUnavailable.because("the change feed has stopped delivering")
            );
        }
    }
}

/// Lets the master discard its log, but only as far as a power cut cannot take the copy back.
pub(super) async fn acknowledge(
    parts: &Parts,
    feed: &dyn ChangeFeedCapability,
) -> Result<Infallible> {
    let mut acknowledged = None;
    loop {
        tokio::time::sleep(if acknowledged.is_some() { CHECKPOINT_EVERY } else { INTERVAL }).await;
        if parts.progress.applied().map(|applied| applied.position) == acknowledged {
            continue;
        }

        acknowledged = parts.writer.checkpoint().await?;
        acknowledged.into_iter().for_each(|position| feed.acknowledge(position));
    }
}
