//! Whether the change feed is connected, how far it is applied, and what time that stands for.

mod fleet;

use std::collections::VecDeque;
use std::time::{Duration, SystemTime};

use nearcopy_core::Error;
use nearcopy_core::backend::Waypoint;
use nearcopy_core::capability::{FeedState, FeedStatus, Position};
use tokio::sync::watch;

use self::fleet::Mirroring;
pub(crate) use self::fleet::{InLog, time_before};

/// A feed that is further behind than this is catching up.
const LEVEL: Duration = Duration::from_secs(1);
const MAX_HEARTBEATS: usize = 1000;

/// A place in the log of one database.
#[derive(Clone, Default)]
pub(crate) struct Place {
    pub(crate) identity: String,
    pub(crate) at: Waypoint,
    pub(crate) in_log: Option<InLog>,
}

/// Every commit from before `asked` is at or before `position`.
struct Heartbeat {
    position: Position,
    asked: SystemTime,
}

/// How a wait for the feed ended.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Waited {
    Reached,
    Lagging,
    Down,
}

#[derive(Default)]
struct State {
    /// Whether the master is set up to be followed.
    prepared: bool,
    /// The number of the session that is connected, if one is.
    session: Option<u64>,
    sessions: u64,
    error: Option<String>,
    /// None if this copy has never followed a master.
    applied: Option<Place>,
    /// The heartbeats that the feed has not reached, oldest first.
    heartbeats: VecDeque<Heartbeat>,
    /// The time of the last one that it has.
    passed: Option<SystemTime>,
    /// The time up to which the log is known to have held every change of the followed tables.
    complete: Option<SystemTime>,
    /// Set while a fleet's log stands for the feed. A session is then a time with a relay.
    mirroring: Option<Mirroring>,
}

impl State {
    fn as_of(&self) -> Option<SystemTime> {
        self.passed.min(self.complete)
    }

    fn has_reached(&self, position: Position) -> bool {
        self.applied.as_ref().is_some_and(|applied| applied.at.position >= position)
    }

    fn pass_heartbeats(&mut self) {
        while self.heartbeats.front().is_some_and(|beat| self.has_reached(beat.position)) {
            self.passed = self.heartbeats.pop_front().map(|beat| beat.asked);
        }
    }
}

pub(crate) struct FeedProgress {
    is_configured: bool,
    state: watch::Sender<State>,
}

impl FeedProgress {
    pub(crate) fn new(is_configured: bool) -> Self {
        Self { is_configured, state: watch::Sender::default() }
    }

    /// Takes up where an earlier run left off.
    pub(crate) fn restore(&self, applied: Place, as_of: Option<SystemTime>) {
        self.state.send_modify(|state| {
            state.applied = Some(applied);
            state.passed = as_of;
            state.complete = as_of;
        });
    }

    pub(crate) fn is_configured(&self) -> bool {
        self.is_configured
    }

    pub(crate) fn is_live(&self) -> bool {
        self.session().is_some()
    }

    pub(crate) fn session(&self) -> Option<u64> {
        self.state.borrow().session
    }

    pub(crate) fn applied(&self) -> Option<Place> {
        self.state.borrow().applied.clone()
    }

    pub(crate) fn has_reached(&self, position: Position) -> bool {
        self.state.borrow().has_reached(position)
    }

    /// The feed has applied every commit from before this time.
    pub(crate) fn as_of(&self) -> Option<SystemTime> {
        self.state.borrow().as_of()
    }

    /// Whether the feed has reached every heartbeat.
    pub(crate) fn is_level(&self) -> bool {
        self.state.borrow().heartbeats.is_empty()
    }

    /// Whether the last review could set the master up, and found out which tables it logs.
    pub(crate) fn is_prepared(&self) -> bool {
        self.state.borrow().prepared
    }

    pub(crate) fn prepared(&self) {
        self.state.send_if_modified(|state| {
            if state.session.is_some() {
                state.error = None;
            }
            !std::mem::replace(&mut state.prepared, true)
        });
    }

    /// Records that the master could not be set up. A session that is connected goes on.
    pub(crate) fn not_prepared(&self, error: &Error) {
        self.state.send_modify(|state| state.prepared = false);
        self.failed(error);
    }

    pub(crate) fn opened(&self, start: Place) {
        self.state.send_modify(|state| {
            state.sessions += 1;
            state.session = Some(state.sessions);
            state.error = None;
            let in_log = state.applied.take().and_then(|applied| applied.in_log);
            state.applied = Some(Place { in_log, ..start });
            state.heartbeats.clear();
        });
    }

    pub(crate) fn heartbeat(&self, position: Position, asked: SystemTime) {
        self.state.send_modify(|state| {
            state.heartbeats.truncate(MAX_HEARTBEATS);
            state.heartbeats.push_back(Heartbeat { position, asked });
            state.pass_heartbeats();
        });
    }

    /// Records that each table whose changes the log may have left out by `time` is distrusted.
    pub(crate) fn complete_until(&self, time: SystemTime) {
        self.state.send_modify(|state| state.complete = Some(time));
    }

    pub(crate) fn reached(&self, at: Waypoint) {
        self.state.send_modify(|state| {
            state.applied.iter_mut().for_each(|applied| applied.at = at);
            state.pass_heartbeats();
        });
    }

    pub(crate) fn closed(&self) {
        self.state.send_modify(|state| state.session = None);
    }

    pub(crate) fn failed(&self, error: &Error) {
        if self.state.borrow().error.is_none() {
            let trouble = if self.is_live() { "cannot be relied on" } else { "is down" };
            tracing::warn!(
                "the change feed {trouble}, so resyncs keep the tables current; retrying: {error}"
            );
        }
        self.state.send_modify(|state| state.error = Some(error.to_string()));
    }

    /// Waits up to `limit` for the feed to apply everything up to `position`.
    pub(crate) async fn wait_for(&self, position: Position, limit: Duration) -> Waited {
        let outcome = |state: &State| match state.session {
            None => Waited::Down,
            Some(_) if state.has_reached(position) => Waited::Reached,
            Some(_) if state.has_relay_without_feed() => Waited::Down,
            Some(_) => Waited::Lagging,
        };
        self.wait_until(limit, |state| outcome(state) != Waited::Lagging).await;
        outcome(&self.state.borrow())
    }

    /// Waits up to `limit` for the feed to move at all.
    pub(crate) async fn await_step(&self, limit: Duration) {
        let applied = self.applied().map_or(0, |applied| applied.at.position.0);
        self.wait_for(Position(applied.saturating_add(1)), limit).await;
    }

    /// Waits up to `limit` for the feed's time to move.
    pub(crate) async fn await_time(&self, limit: Duration) {
        let before = self.as_of();
        self.wait_until(limit, |state| state.as_of() != before).await;
    }

    /// Waits up to `limit` until the feed has opened or failed to, if there is one.
    pub(crate) async fn await_attempt(&self, limit: Duration) {
        let is_over = |state: &State| state.session.is_some() || state.error.is_some();
        self.wait_until(limit, |state| !self.is_configured || is_over(state)).await;
    }

    /// Waits until the master is set up or could not be, and tells which.
    pub(crate) async fn await_prepared(&self) -> bool {
        self.wait_until(Duration::MAX, |state| state.prepared || state.error.is_some()).await;
        self.state.borrow().prepared
    }

    async fn wait_until(&self, limit: Duration, test: impl FnMut(&State) -> bool) {
        // The caller looks at the state again, so how the wait ended does not matter.
        drop(tokio::time::timeout(limit, self.state.subscribe().wait_for(test)).await);
    }

    pub(crate) fn status(&self) -> FeedStatus {
        let mut status = FeedStatus::default();
        if !self.is_configured {
            return status;
        }

        let state = self.state.borrow();
        let is_connected = state.session.is_some() && !state.has_relay_without_feed();
        let behind_since = match &state.mirroring {
            _ if !is_connected => state.as_of(),
            Some(mirroring) => mirroring.behind_since,
            None => state.heartbeats.front().map(|beat| beat.asked),
        };
        let now = nearcopy_core::backend::now();
        let lag = behind_since.and_then(|since| now.duration_since(since).ok()).unwrap_or_default();

        status.state = match is_connected {
            false => FeedState::Down,
            true if lag > LEVEL => FeedState::CatchingUp,
            true => FeedState::Following,
        };
        status.lag_seconds = lag.as_millis() as f64 / 1e3;
        status.error.clone_from(&state.error);
        status
    }
}
