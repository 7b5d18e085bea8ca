//! What the parts of a replicated stack share, and how they start and stop.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use nearcopy_core::backend::{Batch, ChangeFeedCapability, ReplicaCapability, SourceCapability};
use nearcopy_core::capability::{
    CatalogCapability, DeclareCapability, DefineCapability, ShutdownCapability,
};
use nearcopy_core::cursor::Throttle;
use nearcopy_core::{Repository, RepositoryExt, Result};
use parking_lot::Mutex;
use tokio::sync::{Notify, Semaphore, watch};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::ReplicatorOptions;
use crate::changes::ChangeLog;
use crate::follow::{FollowUps, Progress};
use crate::gate::Gate;
use crate::ledger::Ledger;
use crate::link::Link;
use crate::resync::Jobs;
use crate::tables::{DECLARED, Tables};

/// This note exists only between a clean stop and the next start.
const CLEAN: &str = "clean";
/// How long a stop waits for the writes that are under way.
const DRAIN: Duration = Duration::from_secs(10);

pub(crate) struct Replicator {
    pub(crate) options: ReplicatorOptions,
    pub(crate) master: Arc<dyn Repository>,
    pub(crate) source: Arc<dyn SourceCapability>,
    pub(crate) discovery: Arc<dyn CatalogCapability>,
    pub(crate) feed: Option<Arc<dyn ChangeFeedCapability>>,
    pub(crate) replica: Arc<dyn Repository>,
    pub(crate) store: Arc<dyn ReplicaCapability>,
    pub(crate) owned: Option<Arc<dyn DefineCapability>>,

    pub(crate) ledger: Arc<Mutex<Ledger>>,
    pub(crate) gate: tokio::sync::Mutex<Gate>,
    pub(crate) tables: Tables,
    pub(crate) link: watch::Sender<Link>,
    pub(crate) progress: watch::Sender<Progress>,
    pub(crate) follow_ups: FollowUps,
    pub(crate) changes: Arc<ChangeLog>,
    pub(crate) jobs: Jobs,

    /// Wakes the probe, when a call suggests that the master is gone.
    pub(crate) doubt: Notify,
    /// Wakes the look at the master's catalog.
    pub(crate) recheck: Notify,
    pub(crate) reconciling: tokio::sync::Mutex<()>,
    pub(crate) loads: Semaphore,
    pub(crate) stop: CancellationToken,
    tasks: TaskTracker,
    /// Where background work runs, whichever runtime asks for it.
    runtime: tokio::runtime::Handle,
    /// The commits under way, which a stop lets finish.
    pub(crate) commits: TaskTracker,
}

impl Replicator {
    pub(crate) async fn start(
        master: Arc<dyn Repository>,
        replica: Arc<dyn Repository>,
        options: ReplicatorOptions,
    ) -> Result<Arc<Self>> {
        Throttle::new(options.resync_speed, None)?;
        let (store, feed) = (replica.require::<dyn ReplicaCapability>()?, master.capability());
        let clean = !store.notes(CLEAN)?.is_empty();
        let this = Arc::new(Self {
            source: master.require()?,
            discovery: master.require()?,
            owned: replica.capability(),
            tables: Tables::load(&*store, clean)?,
            ledger: Arc::default(),
            gate: Default::default(),
            link: Default::default(),
            progress: Default::default(),
            follow_ups: Default::default(),
            changes: Arc::new(ChangeLog::new()),
            jobs: Jobs::default(),
            doubt: Notify::new(),
            recheck: Notify::new(),
            reconciling: Default::default(),
            loads: Semaphore::new(3),
            stop: CancellationToken::new(),
            tasks: TaskTracker::new(),
            runtime: tokio::runtime::Handle::current(),
            commits: TaskTracker::new(),
            options,
            master,
            feed,
            replica,
            store,
        });
        this.save([(CLEAN.to_owned(), None)]).await?;
        this.store.persist().await?;
        this.declare_again().await?;
        this.adopt_noted()?;
        this.resume_following().await?;
        this.spawn(this.clone().watch_master());
        this.spawn(this.clone().watch_catalog());
        this.spawn(this.clone().recover_noted());
        this.spawn(this.clone().run_schedule());
        if let Some(feed) = this.feed.clone() {
            this.spawn(this.clone().follow(feed));
            this.spawn(this.clone().run_follow_ups());
        }
        Ok(this)
    }

    async fn declare_again(&self) -> Result<()> {
        let Some(master) = self.master.capability::<dyn DeclareCapability>() else { return Ok(()) };
        for (name, note) in self.store.notes(DECLARED)? {
            // One that cannot be read is made again when the program asks for the type.
            if let Ok((version, indexes)) = serde_json::from_str(&note) {
                master.declare(&name[DECLARED.len()..], version, indexes).await?;
            }
        }
        Ok(())
    }

    /// Runs `task` until it ends or the stack stops.
    pub(crate) fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        let task = self.tasks.track_future(self.stop.clone().run_until_cancelled_owned(task));
        nearcopy_core::backend::spawn(&self.runtime, async move { _ = task.await });
    }

    /// Sets notes, or with `None` removes them.
    pub(crate) async fn save(
        &self,
        notes: impl IntoIterator<Item = (String, Option<String>)>,
    ) -> Result<()> {
        let mut batch = Batch::default();
        batch.notes.extend(notes);
        if !batch.notes.is_empty() {
            self.store.apply(batch).await?;
        }
        Ok(())
    }
}

#[async_trait]
impl ShutdownCapability for Replicator {
    async fn shutdown(&self) -> Result<()> {
        self.commits.close();
        let drained = tokio::time::timeout(DRAIN, self.commits.wait()).await.is_ok();
        self.stop.cancel();
        self.tasks.close();
        self.tasks.wait().await;
        self.source.disconnect();
        self.changes.close();
        self.checkpoint().await?;
        if drained && self.follow_ups.is_idle() && !self.tables.any_due() {
            self.save([(CLEAN.to_owned(), Some(String::new()))]).await?;
        }
        for layer in [&self.master, &self.replica] {
            if let Some(below) = layer.capability::<dyn ShutdownCapability>() {
                below.shutdown().await?;
            }
        }
        Ok(())
    }
}
