//! A layer that holds back, cuts and moves the change feed.

use std::collections::BTreeMap;
use std::sync::Arc;

use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use nearcopy::backend::{ChangeFeedCapability, Coverage, Feed, FeedEvent, Waypoint};
use nearcopy::capability::Position;
use nearcopy::{Catalog, Error, ErrorKind, Repository, RepositoryExt, Result, async_trait};
use parking_lot::Mutex;
use tokio::sync::watch;

use super::Offering;

/// Where the feed goes on, if not at the position that is asked for.
#[derive(Clone, Copy)]
pub(crate) enum Jump {
    /// Where it last began, as if the master had forgotten what was acknowledged since.
    Back,
    /// At the end of the log, as if the master had lost the rest.
    Ahead,
}

#[derive(Default)]
struct Setting {
    /// Nothing is delivered after a commit at or past this.
    held_from: Option<Position>,
    is_cut: bool,
    /// How many cuts there have been. A connection ends when this changes.
    cuts: u64,
    trickles: bool,
    drops_acknowledgements: bool,
}

/// The controls of one stack's feed. Clones share them.
#[derive(Clone, Default)]
pub(crate) struct Valve {
    setting: Arc<watch::Sender<Setting>>,
    jump: Arc<Mutex<Option<Jump>>>,
}

impl Valve {
    /// `master`, with its feed passing this valve if it has one.
    pub(crate) fn fit(&self, master: impl Repository) -> Offering {
        let feed = master.capability().map(|inner| {
            Arc::new(ValvedFeed { inner, valve: self.clone(), last_start: Mutex::default() }) as _
        });
        Offering::new::<dyn ChangeFeedCapability>(master, feed)
    }

    /// The feed stays connected, and delivers nothing.
    pub(crate) fn hold(&self) {
        self.hold_from(Position::default());
    }

    /// The same, once it has delivered all up to `position`.
    pub(crate) fn hold_from(&self, position: Position) {
        self.setting.send_modify(|setting| setting.held_from = Some(position));
    }

    /// The feed fails, and cannot be opened.
    pub(crate) fn cut(&self) {
        self.setting.send_modify(|setting| {
            setting.is_cut = true;
            setting.cuts += 1;
        });
    }

    /// Ends a hold or a cut.
    pub(crate) fn release(&self) {
        self.setting.send_modify(|setting| {
            setting.held_from = None;
            setting.is_cut = false;
        });
    }

    /// From now on a transaction is never ready right after another, so none arrive together.
    pub(crate) fn trickle(&self) {
        self.setting.send_modify(|setting| setting.trickles = true);
    }

    /// From now on the master keeps its log, which [`Jump::Back`] needs.
    pub(crate) fn drop_acknowledgements(&self) {
        self.setting.send_modify(|setting| setting.drops_acknowledgements = true);
    }

    /// Moves the start of the next connection.
    pub(crate) fn jump(&self, jump: Jump) {
        *self.jump.lock() = Some(jump);
    }

    pub(crate) fn has_jumped(&self) -> bool {
        self.jump.lock().is_none()
    }
}

fn cut_off() -> Error {
    ErrorKind::MasterUnavailable.because("the test has cut the feed")
}

struct ValvedFeed {
    inner: Arc<dyn ChangeFeedCapability>,
    valve: Valve,
    last_start: Mutex<Option<Waypoint>>,
}

#[async_trait]
impl ChangeFeedCapability for ValvedFeed {
    async fn enroll(
        &self,
        catalog: &Catalog,
        enrolled: &BTreeMap<String, u64>,
    ) -> Result<BTreeMap<String, Coverage>> {
        self.inner.enroll(catalog, enrolled).await
    }

    async fn open(&self, from: Option<Waypoint>) -> Result<Feed> {
        let setting = self.valve.setting.subscribe();
        let cuts = setting.borrow().cuts;
        if setting.borrow().is_cut {
            return Err(cut_off());
        }

        let jump = *self.valve.jump.lock();
        let from = match jump {
            None => from,
            Some(Jump::Back) => *self.last_start.lock(),
            Some(Jump::Ahead) => Some(self.inner.barrier().await?.into()),
        };
        let mut feed = self.inner.open(from).await?;
        *self.last_start.lock() = Some(feed.start);
        if jump.is_some() {
            *self.valve.jump.lock() = None;
        }

        let connection = Connection {
            events: feed.events,
            setting,
            cuts,
            delivered: feed.start.position,
            is_after_commit: false,
        };
        feed.events = stream::try_unfold(connection, Connection::next).boxed();
        Ok(feed)
    }

    async fn position(&self) -> Result<Position> {
        self.inner.position().await
    }

    async fn barrier(&self) -> Result<Position> {
        self.inner.barrier().await
    }

    async fn conditions(&self) -> Result<String> {
        self.inner.conditions().await
    }

    async fn await_visible(&self) -> Result<()> {
        self.inner.await_visible().await
    }

    fn acknowledge(&self, position: Position) {
        if !self.valve.setting.borrow().drops_acknowledgements {
            self.inner.acknowledge(position);
        }
    }

    fn logs_cascades(&self) -> bool {
        self.inner.logs_cascades()
    }
}

struct Connection {
    events: BoxStream<'static, Result<FeedEvent>>,
    setting: watch::Receiver<Setting>,
    /// The cuts that there had been when it opened.
    cuts: u64,
    delivered: Position,
    is_after_commit: bool,
}

impl Connection {
    async fn next(mut self) -> Result<Option<(FeedEvent, Self)>> {
        if self.is_after_commit && self.setting.borrow().trickles {
            tokio::task::yield_now().await;
        }

        let cuts = self.cuts;
        let event = tokio::select! {
            biased;
            event = self.events.try_next() => event?,
            _ = self.setting.wait_for(|now| now.cuts != cuts) => return Err(cut_off()),
        };
        let delivered = self.delivered;
        let is_held = |now: &Setting| now.held_from.is_some_and(|position| position <= delivered);
        if is_held(&self.setting.borrow()) {
            drop(self.setting.wait_for(|now| !is_held(now) || now.cuts != cuts).await);
        }
        if self.setting.borrow().cuts != cuts {
            return Err(cut_off());
        }

        if let Some(FeedEvent::Commit(at)) = &event {
            self.delivered = delivered.max(at.position);
        }
        self.is_after_commit = matches!(event, Some(FeedEvent::Commit(_)));
        Ok(event.map(|event| (event, self)))
    }
}
