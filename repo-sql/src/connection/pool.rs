//! Sharing out connections.
//!
//! sqlx's own pool pings on every release, and hides a refused connection behind a timeout.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use arc_swap::ArcSwap;
use deadpool::managed::{self, PoolError};
use nearcopy_core::{Error, ErrorKind, Result};
use parking_lot::Mutex;
use tokio::sync::Semaphore;
use tokio::time::timeout;

use super::driver::{Connect, Purpose};
use super::lease::Lease;
use super::manager::{CONNECT_TIMEOUT, Manager};
use crate::error::unavailable;
use crate::options::SqlOptions;

/// The server ends a statement at its timeout; this is how much longer its answer is waited for.
const GRACE: Duration = Duration::from_secs(2);
const AFTER_GIVING_WAY: Duration = Duration::from_millis(50);
const MAX_WAITING: usize = 1024;

/// All the connections to one master.
pub(crate) struct Pools {
    /// For transactions and queries.
    pub(crate) foreground: Pool,
    /// Lets reads have only some of those, so that slow ones cannot keep writes waiting.
    read_turns: Arc<Semaphore>,
    waiting_reads: AtomicUsize,
    /// For reads, if `foreground` has no connection to spare.
    spare: Pool,
    /// For the replicator, which must never wait for a connection that a transaction holds.
    pub(crate) background: Pool,
    /// For probes alone, so that a busy master is not taken for a dead one.
    pub(crate) probes: Pool,
}

impl Pools {
    pub(crate) fn new(endpoint: &Arc<dyn Connect>, options: &SqlOptions) -> Result<Self> {
        let pool = |purpose, size| {
            Pool::new(Manager { endpoint: endpoint.clone(), purpose }, size, options.timeout)
        };
        Ok(Self {
            foreground: pool(Purpose::Foreground, options.connections)?,
            read_turns: Arc::new(Semaphore::new(
                (options.connections.saturating_mul(3) / 4).max(1),
            )),
            waiting_reads: AtomicUsize::new(0),
            spare: pool(Purpose::Foreground, 1)?,
            background: pool(Purpose::Background, 3)?,
            probes: pool(Purpose::Background, 1)?,
        })
    }

    /// A connection for a query, or for a transaction that only reads.
    pub(crate) async fn lease_for_reading(&self) -> Result<Lease> {
        let waiting = Waiting::among(&self.waiting_reads)?;
        let turn = timeout(self.foreground.patience(), self.read_turns.clone().acquire_owned());
        let Ok(Ok(turn)) = turn.await else { return Err(busy()) };
        drop(waiting);

        let is_shared = self.foreground.pool.load().status().max_size > 1;
        let mut lease = if is_shared { &self.foreground } else { &self.spare }.lease().await?;
        lease.turn = Some(turn);
        Ok(lease)
    }

    pub(crate) fn disconnect(&self) {
        for pool in [&self.foreground, &self.spare, &self.background, &self.probes] {
            pool.renew().inspect(|old| old.close());
        }
    }

    /// Closes the connections that are not in use.
    pub(crate) fn close_idle(&self) {
        for pool in [&self.foreground, &self.spare, &self.background, &self.probes] {
            pool.pool.load().retain(|_, _| false);
        }
    }

    /// How long there has been no lease but for probes.
    pub(crate) fn idle_for(&self) -> Duration {
        self.foreground.idle_for().min(self.spare.idle_for()).min(self.background.idle_for())
    }

    /// Gives later leases new connections, which have the master's settings as they are now.
    pub(crate) fn renew(&self) {
        for pool in [&self.foreground, &self.spare, &self.background] {
            pool.renew();
        }
    }
}

fn busy() -> Error {
    ErrorKind::Busy.because("all connections to the master are in use; try again")
}

/// A place in a queue that is bounded.
struct Waiting<'a>(&'a AtomicUsize);

impl<'a> Waiting<'a> {
    fn among(count: &'a AtomicUsize) -> Result<Self> {
        let ahead = count.fetch_add(1, Relaxed);
        let place = Self(count);
        if ahead < MAX_WAITING { Ok(place) } else { Err(busy()) }
    }
}

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Relaxed);
    }
}

pub(crate) struct Pool {
    pool: ArcSwap<managed::Pool<Manager>>,
    waiting: AtomicUsize,
    /// When it was last known to be in use.
    used: Mutex<Option<Instant>>,
    timeout: Duration,
}

impl Pool {
    fn new(manager: Manager, size: usize, timeout: Duration) -> Result<Self> {
        let pool = managed::Pool::builder(manager).max_size(size.max(1));
        let pool = pool
            .queue_mode(managed::QueueMode::Lifo)
            .build()
            .map_err(|e| Error::invalid(e.to_string()))?;
        let pool = ArcSwap::from_pointee(pool);
        Ok(Self { pool, waiting: AtomicUsize::new(0), used: Mutex::default(), timeout })
    }

    fn idle_for(&self) -> Duration {
        let status = self.pool.load().status();
        let mut used = self.used.lock();
        if status.size > status.available || self.waiting.load(Relaxed) > 0 {
            *used = Some(Instant::now());
        }
        used.map_or(Duration::MAX, |used| used.elapsed())
    }

    /// How long a connection is waited for.
    fn patience(&self) -> Duration {
        self.timeout.max(CONNECT_TIMEOUT + GRACE)
    }

    pub(crate) async fn lease(&self) -> Result<Lease> {
        let _waiting = Waiting::among(&self.waiting)?;
        *self.used.lock() = Some(Instant::now());
        let pool = self.pool.load_full();
        match timeout(self.patience(), pool.get()).await.map_err(|_| busy())? {
            Ok(object) => Ok(Lease::new(object, pool, self.timeout + GRACE)),
            Err(PoolError::Backend(error)) => Err(error),
            Err(error) => Err(unavailable(error)),
        }
    }

    /// Runs `read`, and again each time that it has given way to a lock, until the timeout is over.
    pub(crate) async fn patiently<T, F>(&self, read: impl Fn(Lease) -> F) -> Result<T>
    where
        F: Future<Output = Result<T>>,
    {
        let began = Instant::now();
        loop {
            match read(self.lease().await?).await {
                Err(error) if error.kind() == ErrorKind::Busy && began.elapsed() < self.timeout => {
                    tokio::time::sleep(AFTER_GIVING_WAY).await;
                }
                outcome => return outcome,
            }
        }
    }

    /// Puts an empty pool in place, and returns the old one, which ends with its last lease.
    fn renew(&self) -> Option<Arc<managed::Pool<Manager>>> {
        let old = self.pool.load();
        let fresh = managed::Pool::builder(old.manager().clone()).max_size(old.status().max_size);
        // Building fails only for timeouts without a runtime, and none are set.
        let fresh = fresh.queue_mode(managed::QueueMode::Lifo).build().ok()?;
        Some(self.pool.swap(Arc::new(fresh)))
    }
}
