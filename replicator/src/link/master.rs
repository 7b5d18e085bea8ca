//! The master's capabilities, and what is known of its health.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use nearcopy_core::backend::{ChangeFeedCapability, MembershipCapability, SourceCapability};
use nearcopy_core::capability::{CatalogCapability, MasterState, MasterStatus, Position};
use nearcopy_core::{Catalog, Error, ErrorKind, Repository, RepositoryExt, Result};
use tokio::sync::{Notify, watch};

use crate::progress::FeedProgress;
use crate::tables::{Record, Tables};
use crate::tasks::Tasks;

#[derive(Clone, Default, PartialEq)]
pub(super) enum Reach {
    /// The first attempt has not ended.
    #[default]
    Untried,
    Up,
    Down(String),
}

/// A number that differs after a write, and a time at which the master still had it.
#[derive(Clone, Copy)]
pub(crate) struct DataVersion {
    pub(crate) number: i64,
    pub(crate) at: SystemTime,
}

#[derive(Clone, Default)]
pub(crate) struct Health {
    pub(super) reach: Reach,
    /// Since when it has been up, or down.
    pub(crate) since: Option<SystemTime>,
    /// The database that answered last.
    pub(super) identity: String,
    /// How long the last probe took.
    pub(super) round_trip: Duration,
    /// Only SQLite has one. It counts anew each time the master comes up.
    pub(crate) version: Option<DataVersion>,
}

impl Health {
    fn refusal(&self) -> Error {
        ErrorKind::MasterUnavailable.because(match &self.reach {
            Reach::Down(cause) => cause.as_str(),
            Reach::Untried | Reach::Up => "the master has not been reached yet",
        })
    }

    fn is_down(&self) -> bool {
        matches!(self.reach, Reach::Down(_))
    }
}

pub(crate) struct Link {
    pub(crate) master: Arc<dyn Repository>,
    pub(crate) source: Arc<dyn SourceCapability>,
    pub(crate) feed: Option<Arc<dyn ChangeFeedCapability>>,
    pub(crate) fleet: Option<Arc<dyn MembershipCapability>>,
    progress: Arc<FeedProgress>,
    pub(super) discovery: Arc<dyn CatalogCapability>,
    pub(super) tables: Arc<Tables>,
    tasks: Arc<Tasks>,
    pub(super) health: watch::Sender<Health>,
    /// Wakes the probe, when a call suggests that the master is gone.
    pub(super) doubt: Notify,
    /// How long a logged commit may take to become visible.
    visibility_wait: Duration,
}

impl Link {
    pub(crate) fn new(
        master: Arc<dyn Repository>,
        progress: Arc<FeedProgress>,
        tables: Arc<Tables>,
        tasks: Arc<Tasks>,
        visibility_wait: Duration,
    ) -> Result<Self> {
        Ok(Self {
            source: master.require()?,
            feed: master.capability(),
            fleet: master.capability(),
            progress,
            discovery: master.require()?,
            health: watch::Sender::default(),
            doubt: Notify::new(),
            master,
            tables,
            tasks,
            visibility_wait,
        })
    }

    pub(crate) fn is_up(&self) -> bool {
        self.health.borrow().reach == Reach::Up
    }

    pub(crate) fn is_down(&self) -> bool {
        self.health.borrow().is_down()
    }

    /// The error for a call that is not made, since the master is not up.
    pub(crate) fn refusal(&self) -> Error {
        self.health.borrow().refusal()
    }

    pub(crate) fn identity(&self) -> String {
        self.health.borrow().identity.clone()
    }

    pub(crate) fn round_trip(&self) -> Duration {
        self.health.borrow().round_trip
    }

    /// Changes with every probe.
    pub(crate) fn watch_health(&self) -> watch::Receiver<Health> {
        self.health.subscribe()
    }

    pub(crate) fn status(&self) -> MasterStatus {
        let health = self.health.borrow();
        let mut status = MasterStatus::default();
        status.since = health.since;
        match &health.reach {
            Reach::Up => status.state = MasterState::Up,
            Reach::Down(cause) => status.error = Some(cause.clone()),
            Reach::Untried => {}
        }
        status
    }

    /// The master's tables, as they were last read.
    pub(crate) fn catalog(&self) -> Arc<Catalog> {
        self.master.catalog()
    }

    pub(crate) async fn read_catalog(&self) -> Result<Arc<Catalog>> {
        self.guard(self.discovery.refresh()).await
    }

    pub(crate) async fn await_up(&self) {
        // The sender lives as long as `self`.
        drop(self.health.subscribe().wait_for(|health| health.reach == Reach::Up).await);
    }

    /// Fails at once if the master is down.
    pub(crate) async fn require_up(&self) -> Result<()> {
        let mut health = self.health.subscribe();
        let tried = async { drop(health.wait_for(|health| health.reach != Reach::Untried).await) };
        self.tasks.while_running(tried).await?;

        self.tasks.require_running()?;
        if self.is_down() { Err(self.refusal()) } else { Ok(()) }
    }

    /// Makes a call to the master, which ends as soon as the master is found to be down.
    pub(crate) async fn guard<T>(&self, call: impl Future<Output = Result<T>>) -> Result<T> {
        self.require_up().await?;
        self.interruptible(call).await.unwrap_or_else(Err)
    }

    /// The call's result, or the reason for not waiting for it.
    pub(crate) async fn interruptible<T>(
        &self,
        call: impl Future<Output = Result<T>>,
    ) -> Result<Result<T>> {
        let mut health = self.health.subscribe();
        let result = tokio::select! {
            biased;
            result = call => result,
            Ok(health) = health.wait_for(Health::is_down) => return Err(health.refusal()),
        };

        match result.as_ref().map_err(Error::kind) {
            Err(ErrorKind::MasterUnavailable | ErrorKind::OutcomeUnknown) => {
                self.doubt.notify_one()
            }
            Err(ErrorKind::SchemaChanged) => self.tables.reviews.request(),
            _ => {}
        }
        Ok(result)
    }

    /// Waits for something that needs the master and the background work, and fails without either.
    pub(crate) async fn await_work<T>(&self, wait: impl Future<Output = T>) -> Result<T> {
        self.guard(self.tasks.while_running(wait)).await
    }

    /// Waits until the copies have been brought in line with the master's catalog, and returns it.
    pub(crate) async fn await_review(&self) -> Result<Arc<Catalog>> {
        let Some(fleet) = self.fleet.as_ref().filter(|_| self.progress.is_mirroring()) else {
            return self.await_work(self.tables.reviews.next()).await?;
        };

        self.guard(fleet.review()).await?;
        if !self.progress.is_live() {
            // It was read from the master, so no relay has said which copies that outdates.
            self.tables.suspect_redefined(&self.tables.catalog(), &self.catalog());
        }
        Ok(self.catalog())
    }

    /// Waits until `test` holds for a table, and fails if the last work on it did.
    pub(crate) async fn await_table(
        &self,
        table: &str,
        test: impl Fn(&Record) -> bool,
    ) -> Result<()> {
        let holds = || self.tables.read(table, &test).unwrap_or(true);
        self.await_work(self.tables.wait_until(holds)).await?;

        let failure = self.tables.read(table, |record| record.failure.clone()).flatten();
        failure.map_or(Ok(()), |failure| Err(failure.error))
    }

    /// A position at or after every commit that a read can have seen.
    pub(crate) async fn barrier(&self) -> Result<Position> {
        match &self.feed {
            Some(feed) => self.guard(feed.barrier()).await,
            None => Err(ErrorKind::Internal.because("there is no change feed")),
        }
    }

    /// Waits until a read of the master would see all that the feed has delivered.
    pub(crate) async fn await_visible(&self) -> Result<()> {
        let Some(feed) = &self.feed else { return Ok(()) };
        let late = "the master has logged a commit that it does not show yet";
        let visible = tokio::time::timeout(self.visibility_wait, self.guard(feed.await_visible()));
        visible.await.map_err(|_| ErrorKind::Busy.because(late))?
    }
}
