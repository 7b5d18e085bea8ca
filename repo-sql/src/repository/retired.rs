//! Removing what an earlier run made on the master, and this one would never read.

use std::sync::Arc;

use tokio::sync::Mutex;

use crate::server::Follower;

/// A sender whose client has vanished lasts a minute, and there is about one try a second.
const TRIES: u32 = 90;

pub(super) struct Retired {
    slot: String,
    follower: Arc<dyn Follower>,
    tries_left: Mutex<u32>,
}

impl Retired {
    pub(super) fn new(slot: String, follower: Arc<dyn Follower>) -> Self {
        Self { slot, follower, tries_left: Mutex::new(TRIES) }
    }

    /// Tries once, unless that is done with.
    pub(super) async fn remove(&self) {
        let Some(mut tries_left) = self.tries_left.try_lock().ok().filter(|left| **left > 0) else {
            return;
        };
        match self.follower.detach().await {
            Ok(removed) => removed
                .iter()
                .for_each(|what| tracing::info!("removed {what}, which is followed no more")),
            Err(error) if error.is_retryable() && *tries_left > 1 => {
                *tries_left -= 1;
                return;
            }
            Err(error) => {
                tracing::warn!(%error, "slot {} is followed no more, and may hold WAL", self.slot)
            }
        }
        *tries_left = 0;
    }
}
