//! Asking for the copies to be brought in line with the master's catalog, and waiting for that.

use std::sync::Arc;
use std::time::Duration;

use nearcopy_core::{Catalog, Result};
use tokio::sync::watch;

struct Counts {
    asked: u64,
    /// How many of those the last review began after.
    answered: u64,
    outcome: Result<Arc<Catalog>>,
}

/// The requests that a review answers.
pub(crate) struct Requests(u64);

pub(crate) struct Reviews(watch::Sender<Counts>);

impl Reviews {
    pub(super) fn new() -> Self {
        Self(watch::Sender::new(Counts { asked: 0, answered: 0, outcome: Ok(Arc::default()) }))
    }

    pub(crate) fn request(&self) {
        self.0.send_modify(|counts| counts.asked += 1);
    }

    /// Waits for a review that begins after now, and returns the catalog that it saw.
    pub(crate) async fn next(&self) -> Result<Arc<Catalog>> {
        self.request();
        let asked = self.0.borrow().asked;
        // The sender lives as long as `self`.
        drop(self.0.subscribe().wait_for(|counts| counts.answered >= asked).await);
        self.0.borrow().outcome.clone()
    }

    /// Waits until a review is asked for, or `limit` has passed.
    pub(crate) async fn await_request(&self, limit: Duration) {
        let mut counts = self.0.subscribe();
        let asked = counts.wait_for(|counts| counts.asked > counts.answered);
        // A timeout is the usual way for this wait to end.
        drop(tokio::time::timeout(limit, asked).await);
    }

    pub(crate) fn begin(&self) -> Requests {
        Requests(self.0.borrow().asked)
    }

    pub(crate) fn answer(&self, requests: Requests, outcome: Result<Arc<Catalog>>) {
        self.0.send_modify(|counts| {
            counts.answered = requests.0;
            counts.outcome = outcome;
        });
    }
}
