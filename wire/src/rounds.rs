//! Work that serves all who asked for it before it began, such as catching up with the master.
//!
//! ```text
//! session:  commit ── ticket ───────────── wait ──────────── reply
//! worker:   ── round 7 ──────┤├── round 8: barrier, feed ──┤
//! ```

use std::pin::pin;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use nearcopy_core::Result;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::Instant;

const RETRY: Duration = Duration::from_millis(50);
/// Rounds that nobody waits for come this far apart, after a first burst.
const SPACING: Duration = Duration::from_millis(100);
const BURST: u32 = 10;

/// The number of the first round that serves its holder.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Ticket(u64);

#[derive(Default)]
pub(crate) struct Rounds {
    begun: AtomicU64,
    done: AtomicU64,
    /// The last tickets that are waited for, that are wanted in time, and that all reads depend on.
    awaited: AtomicU64,
    wanted: AtomicU64,
    owed: AtomicU64,
    demand: Notify,
    progress: Notify,
    /// Since when no round has gone through, although one is under way.
    busy_since: Mutex<Option<Instant>>,
}

impl Rounds {
    fn ask(&self, last: &AtomicU64, ticket: Ticket) -> Ticket {
        if last.load(SeqCst) < ticket.0 && last.fetch_max(ticket.0, SeqCst) < ticket.0 {
            self.demand.notify_one();
        }
        ticket
    }

    /// For a round that begins as soon as it can.
    pub(crate) fn ticket(&self) -> Ticket {
        self.ask(&self.awaited, Ticket(self.begun.load(SeqCst) + 1))
    }

    /// For one that may not be needed.
    pub(crate) fn idle_ticket(&self) -> Ticket {
        self.ask(&self.wanted, Ticket(self.begun.load(SeqCst) + 1))
    }

    pub(crate) fn is_served(&self, ticket: Ticket) -> bool {
        self.done.load(SeqCst) >= ticket.0
    }

    /// Makes every read depend on `ticket`.
    pub(crate) fn owe(&self, ticket: Ticket) {
        self.owed.fetch_max(ticket.0, SeqCst);
    }

    pub(crate) fn owed(&self) -> Ticket {
        Ticket(self.owed.load(SeqCst))
    }

    /// Whether `ticket` is served within `patience`. If the rounds take longer anyway, it does not wait.
    pub(crate) async fn wait(&self, ticket: Ticket, patience: Duration) -> bool {
        if self.is_served(ticket) {
            return true;
        }
        self.ask(&self.awaited, ticket);

        let served = async {
            loop {
                let progress = pin!(self.progress.notified());
                if self.is_served(ticket) {
                    return;
                }
                progress.await;
            }
        };
        let is_lagging = self.busy_since.lock().is_some_and(|since| since.elapsed() > patience);
        !is_lagging && tokio::time::timeout(patience, served).await.is_ok()
    }

    /// Runs `round` whenever there is a ticket that is not served.
    pub(crate) async fn work<F: Future<Output = Result<()>>>(&self, mut round: impl FnMut() -> F) {
        let mut next_idle = Instant::now();
        let mut saved_up = BURST;
        loop {
            let is_due = |last: &AtomicU64| !self.is_served(Ticket(last.load(SeqCst)));
            if !is_due(&self.awaited) {
                if !is_due(&self.wanted) {
                    self.demand.notified().await;
                    continue;
                }
                let earned = next_idle.elapsed().as_millis() / SPACING.as_millis();
                saved_up = (u128::from(saved_up) + earned).min(BURST.into()) as u32;
                if saved_up == 0
                    && tokio::time::timeout_at(next_idle + SPACING, self.demand.notified())
                        .await
                        .is_ok()
                {
                    continue;
                }
                (saved_up, next_idle) = (saved_up.saturating_sub(1), Instant::now());
            }

            self.busy_since.lock().get_or_insert_with(Instant::now);
            let number = self.begun.fetch_add(1, SeqCst) + 1;
            match round().await {
                Ok(()) => {
                    *self.busy_since.lock() = None;
                    self.done.store(number, SeqCst);
                    self.progress.notify_waiters();
                }
                // Whatever failed says so in the status, and the reads that are passed on tell of it.
                Err(error) => {
                    tracing::debug!(%error, "the front cannot catch up with the master");
                    tokio::time::sleep(RETRY).await;
                }
            }
        }
    }
}
