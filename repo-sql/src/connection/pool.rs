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
            background: pool(Purpose::Background, 3)?,
            probes: pool(Purpose::Background, 1)?,
        })
    }

    pub(crate) fn disconnect(&self) {
        for pool in [&self.foreground, &self.background, &self.probes] {
            pool.renew().inspect(|old| old.close());
        }
    }

    /// Closes the connections that are not in use.
    pub(crate) fn close_idle(&self) {
        for pool in [&self.foreground, &self.background, &self.probes] {
            pool.pool.load().retain(|_, _| false);
        }
    }

    /// How long there has been no lease but for probes.
    pub(crate) fn idle_for(&self) -> Duration {
        self.foreground.idle_for().min(self.background.idle_for())
    }

    /// Gives later leases new connections, which have the master's settings as they are now.
    pub(crate) fn renew(&self) {
        for pool in [&self.foreground, &self.background] {
            pool.renew();
        }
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

    pub(crate) async fn lease(&self) -> Result<Lease> {
        struct Waiting<'a>(&'a AtomicUsize);
        impl Drop for Waiting<'_> {
            fn drop(&mut self) {
                self.0.fetch_sub(1, Relaxed);
            }
        }
        let busy =
            || ErrorKind::Busy.because("all connections to the master are in use; try again");
        let (ahead, _waiting) = (self.waiting.fetch_add(1, Relaxed), Waiting(&self.waiting));
        if ahead >= MAX_WAITING {
            return Err(busy());
        }
        *self.used.lock() = Some(Instant::now());
        let pool = self.pool.load_full();
        match tokio::time::timeout(self.timeout.max(CONNECT_TIMEOUT + GRACE), pool.get())
            .await
            .map_err(|_| busy())?
        {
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
