//! Knowing that the master is down for everyone.
//!
//! That the replicator cannot use it proves too little: its own login may be all that fails. And that
//! a new connection is slow proves too little as well. So an outage takes both.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, Instant};

use nearcopy_core::backend::{FollowerCapability, GatewayCapability};

use crate::registry::Registry;

const INTERVAL: Duration = Duration::from_millis(200);
/// How often a master that refuses only the replicator is tried again.
const WHILE_REACHABLE: Duration = Duration::from_secs(1);
/// A failure that takes longer than this is not worth a client's wait.
const PROMPT: Duration = Duration::from_millis(200);

#[derive(Default)]
pub(crate) struct Outage {
    is_on: AtomicBool,
    is_silent: AtomicBool,
}

impl Outage {
    pub(crate) fn is_on(&self) -> bool {
        self.is_on.load(SeqCst)
    }

    /// Whether a try to connect would hang, rather than be refused.
    pub(crate) fn is_silent(&self) -> bool {
        self.is_on() && self.is_silent.load(SeqCst)
    }

    /// The master has answered a client's login.
    pub(crate) fn end(&self) {
        self.is_on.store(false, SeqCst);
    }

    pub(crate) async fn watch(
        &self,
        follower: &dyn FollowerCapability,
        gateway: &dyn GatewayCapability,
        sessions: &Registry,
    ) {
        loop {
            let began = Instant::now();
            let is_suspect = follower.is_master_down();
            let is_on = is_suspect && !gateway.is_reachable().await && follower.is_master_down();
            self.is_silent.store(began.elapsed() > PROMPT, SeqCst);
            if !self.is_on.swap(is_on, SeqCst) && is_on {
                sessions.wake_all();
            }
            tokio::time::sleep(if is_suspect && !is_on { WHILE_REACHABLE } else { INTERVAL }).await;
        }
    }
}
