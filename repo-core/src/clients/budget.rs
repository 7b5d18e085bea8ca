//! One bound on the memory that requests and replies hold.
//!
//! Claims grow while they are held, so they could all wait for each other, and one may need more than
//! the whole budget. Both are solved by the overdraft: one claim at a time may take any amount, outside
//! the budget. Its holder never waits, and those who wait get it in turn.
//!
//! A stream could keep the overdraft for hours. So lasting claims also need a place, of which there
//! are only as many as fit the budget.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{Notify, OwnedSemaphorePermit, Semaphore};

use crate::{Error, ErrorKind, Result};

/// Claims above this leave an eighth of the budget to smaller ones.
const LARGE: usize = 1 << 20;

fn large_share(limit: usize) -> usize {
    limit - limit / 8
}

/// At least one, and no more than a semaphore can count on any target.
fn kibibytes(bytes: usize) -> u32 {
    (bytes >> 10).clamp(1, 1 << 28) as u32
}

/// The memory that all clients share.
#[derive(Debug)]
pub struct Budget {
    limit: usize,
    /// The longest that a claim waits for room.
    patience: Duration,
    used: AtomicUsize,
    waiting: AtomicUsize,
    freed: Notify,
    overdraft: Arc<Semaphore>,
    /// A permit for each KiB that lasting claims may hold.
    places: Arc<Semaphore>,
}

impl Budget {
    /// So much of each claim is not counted, so that small requests are served whatever else goes on.
    /// The limit on connections bounds their sum.
    pub const FREE: usize = 32 << 10;

    /// A budget of `limit` bytes, for which a claim waits as long as `patience`.
    pub fn new(limit: usize, patience: Duration) -> Arc<Self> {
        let (used, waiting, freed) = Default::default();
        Arc::new(Self {
            limit,
            patience,
            used,
            waiting,
            freed,
            overdraft: Semaphore::new(1).into(),
            places: Semaphore::new(kibibytes(large_share(limit)) as usize).into(),
        })
    }

    /// The bytes that it has.
    pub fn limit(&self) -> usize {
        self.limit
    }

    /// The bytes that are claimed, besides the overdraft.
    pub fn used(&self) -> usize {
        self.used.load(SeqCst)
    }

    /// Whether anyone waits for room, or replies that could not be refused have overrun it.
    pub fn is_contended(&self) -> bool {
        self.waiting.load(SeqCst) > 0 || self.used() > self.limit
    }

    /// The error for a request that there is no room for.
    pub fn shortage() -> Error {
        ErrorKind::Busy.because("other requests hold all of request_memory; try again")
    }

    /// A claim of nothing yet.
    pub fn claim(self: &Arc<Self>) -> Claim {
        Claim { budget: self.clone(), held: Mutex::default() }
    }

    /// A claim of `bytes`, if they fit. It does not get the overdraft, so it may be kept for long.
    pub fn try_claim(self: &Arc<Self>, bytes: usize) -> Option<Claim> {
        let claim = self.claim();
        let fits = self.try_count(&mut claim.held.lock(), bytes);
        fits.then_some(claim)
    }

    /// What a lasting claim of `bytes` takes of the places. One that is too large takes all.
    fn places_for(&self, bytes: usize) -> u32 {
        kibibytes(bytes.min(large_share(self.limit)))
    }

    /// Has `held` count for at least `bytes`, if they fit.
    fn try_count(&self, held: &mut Held, bytes: usize) -> bool {
        let more = bytes.saturating_sub(Self::FREE).saturating_sub(held.counted);
        if more == 0 {
            return true;
        }

        let ceiling = if bytes > LARGE { large_share(self.limit) } else { self.limit };
        let grown = |used: usize| used.checked_add(more).filter(|used| *used <= ceiling);
        let fits = self.used.fetch_update(SeqCst, SeqCst, grown).is_ok();
        held.counted += if fits { more } else { 0 };
        fits
    }

    /// Has `held` count for just `bytes`, whether they fit or not.
    fn count(&self, held: &mut Held, bytes: usize) {
        let counted = bytes.saturating_sub(Self::FREE);
        let before = std::mem::replace(&mut held.counted, counted);
        if counted > before {
            self.used.fetch_add(counted - before, SeqCst);
        } else if counted < before {
            self.used.fetch_sub(before - counted, SeqCst);
            self.freed.notify_waiters();
        }
    }
}

/// The part of a [`Budget`] that one request holds, until this is dropped.
#[derive(Debug)]
pub struct Claim {
    budget: Arc<Budget>,
    held: Mutex<Held>,
}

#[derive(Debug, Default)]
struct Held {
    counted: usize,
    overdraft: Option<OwnedSemaphorePermit>,
    place: Option<OwnedSemaphorePermit>,
}

impl Claim {
    /// Holds at least `bytes`, if that takes no wait.
    pub fn try_grow_to(&self, bytes: usize) -> bool {
        let mut held = self.held.lock();
        if held.overdraft.is_some() || self.budget.try_count(&mut held, bytes) {
            return true;
        }
        let Ok(overdraft) = self.budget.overdraft.clone().try_acquire_owned() else { return false };
        self.overdraw(&mut held, overdraft);
        true
    }

    /// Waits until it holds at least `bytes`.
    pub async fn grow_to(&self, bytes: usize) -> Result<()> {
        if self.try_grow_to(bytes) {
            return Ok(());
        }
        // Boxed, so that a caller who finds room does not carry its size.
        let waited = Box::pin(tokio::time::timeout(self.budget.patience, self.await_room(bytes)));
        waited.await.map_err(|_| Budget::shortage())
    }

    /// Takes a place for keeping `bytes` for long, if that takes no wait. They still have to be claimed.
    pub fn try_take_place(&self, bytes: usize) -> bool {
        let mut held = self.held.lock();
        if held.place.is_none() {
            let places = self.budget.places.clone();
            held.place = places.try_acquire_many_owned(self.budget.places_for(bytes)).ok();
        }
        held.place.is_some()
    }

    /// Waits for the place that [`Claim::try_take_place`] has not found.
    pub async fn await_place(&self, bytes: usize) -> Result<()> {
        let _waiting = Waiting::on(&self.budget);
        let place = self.budget.places.clone().acquire_many_owned(self.budget.places_for(bytes));
        let waited = tokio::time::timeout(self.budget.patience, place).await;
        self.held.lock().place =
            Some(waited.ok().and_then(Result::ok).ok_or_else(Budget::shortage)?);
        Ok(())
    }

    async fn await_room(&self, bytes: usize) {
        let _waiting = Waiting::on(&self.budget);
        let mut overdraft = pin!(self.budget.overdraft.clone().acquire_owned());
        loop {
            // It hears of all that is freed from here on.
            let freed = self.budget.freed.notified();
            if self.budget.try_count(&mut self.held.lock(), bytes) {
                return;
            }
            tokio::select! {
                () = freed => {}
                Ok(overdraft) = &mut overdraft => {
                    return self.overdraw(&mut self.held.lock(), overdraft);
                }
            }
        }
    }

    fn overdraw(&self, held: &mut Held, overdraft: OwnedSemaphorePermit) {
        held.overdraft = Some(overdraft);
        self.budget.count(held, 0);
    }

    /// Holds just `bytes`, which are in use already and so cannot be refused.
    pub fn settle(&self, bytes: usize) {
        let mut held = self.held.lock();
        if held.overdraft.is_none() {
            self.budget.count(&mut held, bytes);
        } else if self.budget.try_count(&mut held, bytes) {
            held.overdraft = None;
        }
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        self.budget.count(self.held.get_mut(), 0);
    }
}

struct Waiting<'a>(&'a Budget);

impl<'a> Waiting<'a> {
    fn on(budget: &'a Budget) -> Self {
        budget.waiting.fetch_add(1, SeqCst);
        Self(budget)
    }
}

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        self.0.waiting.fetch_sub(1, SeqCst);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: usize = 1 << 20;

    #[tokio::test(start_paused = true)]
    async fn one_claim_at_a_time_goes_past_the_limit() {
        let budget = Budget::new(8 * MIB, Duration::from_secs(1));
        let [within, past, third, modest] = [(); 4].map(|()| budget.claim());
        assert!(within.try_grow_to(7 * MIB) && past.try_grow_to(100 * MIB));
        assert!(!third.try_grow_to(2 * MIB) && modest.try_grow_to(MIB / 2));
        assert_eq!(third.grow_to(2 * MIB).await.unwrap_err().kind(), ErrorKind::Busy);

        let leave = async {
            assert!(budget.is_contended());
            drop(past);
        };
        assert!(tokio::join!(biased; third.grow_to(100 * MIB), leave).0.is_ok());

        drop((within, third, modest));
        assert_eq!((budget.used(), budget.is_contended()), (0, false));
    }

    #[tokio::test(start_paused = true)]
    async fn claims_that_all_want_more_do_not_wait_for_each_other() {
        let budget = Budget::new(8 * MIB, Duration::from_secs(60));
        let grow = async |claim: Claim| {
            for size in 1..=6 {
                claim.grow_to(size * MIB).await.unwrap();
                tokio::time::sleep(Duration::from_millis(1)).await;
                assert!(budget.used() <= budget.limit());
            }
        };
        futures::future::join_all((0..20).map(|_| grow(budget.claim()))).await;
    }
}
