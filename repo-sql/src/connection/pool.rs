//! Sharing out connections.
//!
//! sqlx's own pool pings on every release, and hides a refused connection behind a timeout.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use arc_swap::ArcSwap;
use deadpool::managed::{self, PoolError};
use nearcopy_core::{Error, ErrorKind, Result};

use super::driver::Connect;
use super::lease::Lease;
use super::manager::{CONNECT_TIMEOUT, Manager};
use crate::error::unavailable;
use crate::options::SqlOptions;

/// The server ends a statement at its timeout; this is how much longer its answer is waited for.
const GRACE: Duration = Duration::from_secs(2);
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
        let pool = |size| Pool::new(endpoint, size, options.timeout);
        Ok(Self { foreground: pool(options.connections)?, background: pool(3)?, probes: pool(1)? })
    }

    pub(crate) fn disconnect(&self) {
        for pool in [&self.foreground, &self.background, &self.probes] {
            pool.renew().inspect(|old| old.close());
        }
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
    timeout: Duration,
}

impl Pool {
    fn new(endpoint: &Arc<dyn Connect>, size: usize, timeout: Duration) -> Result<Self> {
        let pool = managed::Pool::builder(Manager(endpoint.clone())).max_size(size.max(1));
        let pool = pool
            .queue_mode(managed::QueueMode::Lifo)
            .build()
            .map_err(|e| Error::invalid(e.to_string()))?;
        Ok(Self { pool: ArcSwap::from_pointee(pool), waiting: AtomicUsize::new(0), timeout })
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

    /// Puts an empty pool in place, and returns the old one, which ends with its last lease.
    fn renew(&self) -> Option<Arc<managed::Pool<Manager>>> {
        let old = self.pool.load();
        let fresh = managed::Pool::builder(Manager(old.manager().0.clone()))
            .max_size(old.status().max_size);
        // Building fails only for timeouts without a runtime, and none are set.
        let fresh = fresh.queue_mode(managed::QueueMode::Lifo).build().ok()?;
        Some(self.pool.swap(Arc::new(fresh)))
    }
}
