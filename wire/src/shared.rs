//! What all sessions have in common.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use metrics::{Counter, Histogram, counter, describe_counter, describe_histogram, histogram};
use nearcopy_core::backend::{Budget, FollowerCapability, GatewayCapability, SnapshotCapability};
use nearcopy_core::{Repository, RepositoryExt, Result};
use tokio::sync::Semaphore;
use tokio_rustls::TlsAcceptor;

use crate::logins::Logins;
use crate::memory::Memory;
use crate::outage::Outage;
use crate::registry::Registry;
use crate::rounds::Rounds;
use crate::rules::Rulebook;
use crate::shapes::Shapes;
use crate::statements::Statements;

/// How long a reply or a read waits for the feed, beyond the time that asking the master takes.
const PATIENCE: Duration = Duration::from_millis(50);

/// How a front behaves.
#[derive(Clone)]
#[non_exhaustive]
pub struct FrontOptions {
    /// While the master is up, a copy that is older than this answers nothing.
    pub max_stale: Duration,
    /// How long after the master has accepted a login it still holds in an outage.
    pub login_keep: Duration,
    /// The longest that a read of the copy may take in an outage.
    pub query_timeout: Duration,
    /// The most sessions.
    pub max_sessions: usize,
    /// The memory for large results that wait for their clients. The front takes at most half.
    pub budget: Arc<Budget>,
    /// How long a client may stall while it reads such a result.
    pub client_timeout: Duration,
    /// It should announce the application protocol `postgresql`.
    pub tls: Option<TlsAcceptor>,
}

impl Default for FrontOptions {
    fn default() -> Self {
        Self {
            max_stale: Duration::from_secs(1),
            login_keep: Duration::from_secs(24 * 3600),
            query_timeout: Duration::from_secs(30),
            max_sessions: 2048,
            budget: Budget::new(512 << 20, Duration::ZERO),
            client_timeout: Duration::from_secs(30),
            tls: None,
        }
    }
}

pub(crate) struct Shared {
    pub(crate) options: FrontOptions,
    pub(crate) repository: Arc<dyn Repository>,
    pub(crate) store: Arc<dyn SnapshotCapability>,
    pub(crate) follower: Arc<dyn FollowerCapability>,
    pub(crate) gateway: Arc<dyn GatewayCapability>,

    /// Each round ends when the copy has all that was committed before it.
    pub(crate) feed: Rounds,
    pub(crate) rulebook: Rulebook,
    pub(crate) outage: Outage,
    pub(crate) shapes: Shapes,
    pub(crate) statements: Statements,
    pub(crate) memory: Memory,
    pub(crate) logins: Logins,
    pub(crate) sessions: Registry,
    pub(crate) is_stopping: AtomicBool,

    pub(crate) seats: Semaphore,
    /// For planning and long reads, which are done off the sessions' threads.
    pub(crate) workers: Semaphore,
    /// Its share of the budget, in KiB. An idle session can keep that in its portals.
    pub(crate) results: Arc<Semaphore>,

    pub(crate) write_waits: Histogram,
    pub(crate) late_writes: Counter,
}

impl Shared {
    pub(crate) fn new(repository: Arc<dyn Repository>, options: FrontOptions) -> Result<Self> {
        describe_histogram!(
            "nearcopy_pg_write_wait_seconds",
            "How long the reply to a write was held for the feed."
        );
        describe_counter!(
            "nearcopy_pg_late_writes_total",
            "Writes that were acknowledged before the feed had delivered them."
        );
        let gateway: Arc<dyn GatewayCapability> = repository.require()?;
        let statements = Statements::new();
        Ok(Self {
            store: repository.require()?,
            follower: repository.require()?,
            repository,
            feed: Rounds::default(),
            rulebook: Rulebook::new(gateway.clone()),
            gateway,
            outage: Outage::default(),
            shapes: Shapes::new(&statements),
            statements,
            memory: Memory::new(),
            logins: Logins::new(options.login_keep),
            sessions: Registry::new(),
            is_stopping: false.into(),
            seats: Semaphore::new(options.max_sessions),
            workers: Semaphore::new(std::thread::available_parallelism().map_or(2, usize::from)),
            results: Semaphore::new((options.budget.limit() / 2) >> 10).into(),
            write_waits: histogram!("nearcopy_pg_write_wait_seconds"),
            late_writes: counter!("nearcopy_pg_late_writes_total"),
            options,
        })
    }

    /// A round takes up to three trips to the master, and may have to wait for the one before it.
    pub(crate) fn patience(&self) -> Duration {
        PATIENCE + 6 * self.follower.round_trip().min(PATIENCE)
    }
}
