//! The default stack, with a tap on both its sides and a valve on its feed.

use std::sync::Arc;
use std::time::Duration;

use nearcopy::backend::ChangeFeedCapability;
use nearcopy::capability::{FeedState, FreshnessCapability, HealthCapability, Status};
use nearcopy::*;

use crate::harness::{Master, PATIENCE, Stack, Tap, Valve, eventually};

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Feed {
    Off,
    /// Calls wait for it as long as it takes.
    Awaited,
    /// Calls soon give up waiting for it.
    Lagging,
}

pub(super) struct Rig {
    pub(super) stack: Stack,
    pub(super) tap: Tap,
    pub(super) valve: Valve,
    /// The store below the stack. Reading it sets nothing off.
    pub(super) local: Local,
    pub(super) master: Arc<Master>,
    feed: Feed,
}

impl Rig {
    /// A rig whose tables are all copied, and with a feed followed.
    pub(super) async fn open(master: Master, feed: Feed) -> Self {
        Self::open_tapped(master, feed, Tap::default()).await
    }

    /// The same, with hooks that see the first fill too.
    pub(super) async fn open_tapped(master: Master, feed: Feed, tap: Tap) -> Self {
        let rig = Self::start(Arc::new(master), feed, tap, Valve::default()).await;
        if feed != Feed::Off {
            rig.await_level().await;
        }
        rig
    }

    /// Stops the stack and starts it again, with no hooks and with the valve as it is.
    pub(super) async fn restart(self) -> Self {
        let Self { stack, tap, valve, local, master, feed } = self;
        stack.close().await;
        drop((tap, local));
        Self::start(master, feed, Tap::default(), valve).await
    }

    async fn start(master: Arc<Master>, feed: Feed, tap: Tap, valve: Valve) -> Self {
        let mut sql = SqlOptions::new(&master.url);
        sql.selection.version_column = Some("version".into());
        sql.follow = (feed != Feed::Off).then(|| Follow::new(format!("nearcopy_{}", master.name)));

        let mut options = ReplicatorOptions::default().resync_every(None);
        options.watch = false;
        options.audit = false;
        options.probe_every = Duration::from_millis(200);
        options.probe_timeout = PATIENCE;
        options.feed_wait =
            if feed == Feed::Lagging { Duration::from_millis(300) } else { PATIENCE };

        let local = Local::open(LocalOptions::new(master.path("replica"))).await.unwrap();
        let stack = Replicated::open(
            tap.master(valve.fit(Sql::new(sql).unwrap())),
            tap.store(Cached::new(local.clone(), CacheOptions::default())),
            options,
        );
        let stack = Stack(Arc::new(stack.await.unwrap()));

        let health = stack.require::<dyn HealthCapability>().unwrap();
        eventually("the stack is ready", async || health.is_ready()).await;
        Self { stack, tap, valve, local, master, feed }
    }

    pub(super) fn status(&self) -> Status {
        self.stack.require::<dyn HealthCapability>().unwrap().status()
    }

    pub(super) fn freshness(&self) -> Arc<dyn FreshnessCapability> {
        self.stack.require().unwrap()
    }

    /// Reads a row as `max_stale=0` does, and again if that says to.
    pub(super) async fn get_from_master(&self, table: &str, key: impl Into<Key>) -> Option<Row> {
        let key = key.into();
        let mut row = None;
        eventually("the master is read", async || {
            match async { self.freshness().read_master().await?.get(table, &key).await }.await {
                Ok(found) => row = found,
                Err(error) if error.is_retryable() => return false,
                Err(error) => panic!("{error:?}"),
            }
            true
        })
        .await;
        row
    }

    /// Cuts the feed, and waits until the stack has noticed.
    pub(super) async fn cut_feed(&self) {
        self.valve.cut();
        eventually("the feed is down", async || self.status().feed.state == FeedState::Down).await;
    }

    /// Waits until the feed has brought every table to where the master is now.
    pub(super) async fn await_level(&self) {
        let feed = self.stack.require::<dyn ChangeFeedCapability>().unwrap();
        let position = feed.barrier().await.unwrap();
        eventually("the feed is level", async || {
            let tables = self.status().tables;
            let names = Vec::from_iter(tables.iter().map(|table| table.name.as_str()));
            tables.iter().all(|table| table.followed)
                && self.freshness().wait_for(position, &names).await.unwrap()
        })
        .await;
    }
}
