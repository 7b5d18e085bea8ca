//! How far a copy has come in its fleet's log, as a mirror of it or as its writer.

use std::time::{Duration, SystemTime};

use nearcopy_core::Error;
use nearcopy_core::backend::{Ages, LogPlace, LogPoint, Standing, Waypoint};
use nearcopy_core::capability::Position;
use serde::{Deserialize, Serialize};

use super::{FeedProgress, Place, State};

/// The relay's word is due about this long after the last. Only a longer wait is lag.
const BETWEEN_WORDS: Duration = Duration::from_millis(750);

/// The part of a [`Place`] that only a fleet has.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct InLog {
    /// The copy has all up to here. A relay's may have more.
    pub(crate) place: LogPlace,
    pub(crate) standing: Standing,
    /// If it wrote the log up to there itself, how far that has the master's. Its copy may be further.
    pub(crate) published: Option<Waypoint>,
    /// Whether it still writes it.
    pub(crate) is_relay: bool,
}

#[derive(Default)]
pub(super) struct Mirroring {
    /// Whether this session has found out how far the copy is ahead.
    is_lead_measured: bool,
    pub(super) behind_since: Option<SystemTime>,
}

/// A copy of unknown age is from 1970, and no earlier time can be stored.
pub(crate) fn time_before(at: SystemTime, age: Duration) -> SystemTime {
    at.checked_sub(age).unwrap_or(SystemTime::UNIX_EPOCH).max(SystemTime::UNIX_EPOCH)
}

impl State {
    fn in_log(&self) -> Option<&InLog> {
        self.applied.as_ref()?.in_log.as_ref()
    }

    fn in_log_mut(&mut self) -> &mut InLog {
        self.applied.get_or_insert_default().in_log.get_or_insert_default()
    }

    pub(super) fn has_relay_without_feed(&self) -> bool {
        self.mirroring.is_some() && self.in_log().is_none_or(|log| !log.standing.is_following)
    }
}

impl FeedProgress {
    pub(crate) fn is_mirroring(&self) -> bool {
        self.state.borrow().mirroring.is_some()
    }

    pub(crate) fn begin_mirroring(&self) {
        self.state.send_modify(|state| state.mirroring = Some(Mirroring::default()));
    }

    pub(crate) fn point(&self) -> Option<LogPoint> {
        let Place { at, in_log, .. } = self.applied()?;
        let InLog { place, standing, published, .. } = in_log?;
        Some(LogPoint { place, waypoint: published.unwrap_or(at), standing })
    }

    pub(crate) fn relayed_up_to(&self) -> Option<Position> {
        let Place { at, in_log, .. } = self.applied()?;
        in_log?.published.map(|_| at.position)
    }

    pub(crate) fn has_other_standing(&self, standing: &Standing) -> bool {
        self.state
            .borrow()
            .in_log()
            .is_none_or(|log| log.published.is_some() || log.standing != *standing)
    }

    /// Where a mirror is once it has reached `point`.
    pub(crate) fn place_at(&self, point: &LogPoint) -> Place {
        let identity = self.state.borrow().applied.as_ref().map(|place| place.identity.clone());
        let standing = point.standing.clone();
        let in_log = Some(InLog { place: point.place, standing, ..InLog::default() });
        Place { identity: identity.unwrap_or_default(), at: point.waypoint, in_log }
    }

    pub(crate) fn mirrored(&self, point: &LogPoint) {
        let place = self.place_at(point);
        self.state.send_modify(|state| state.applied = Some(place));
    }

    pub(crate) fn set_identity(&self, identity: &str) {
        self.state.send_modify(|state| {
            state.applied.get_or_insert_default().identity = identity.to_owned();
        });
    }

    /// What was said of one history says nothing of another.
    pub(crate) fn forget_time(&self) {
        self.state.send_modify(|state| (state.passed, state.complete) = (None, None));
    }

    pub(crate) fn attached(&self) {
        self.state.send_modify(|state| {
            state.sessions += 1;
            state.session = Some(state.sessions);
            state.error = None;
            let behind_since = state.as_of();
            state.mirroring = Some(Mirroring { is_lead_measured: false, behind_since });
        });
    }

    pub(crate) fn lead_measured(&self) {
        self.state.send_modify(|state| {
            state.mirroring.iter_mut().for_each(|mirroring| mirroring.is_lead_measured = true);
        });
    }

    pub(crate) fn is_lead_measured(&self) -> bool {
        let state = self.state.borrow();
        state.session.is_some() && state.mirroring.as_ref().is_some_and(|it| it.is_lead_measured)
    }

    pub(crate) fn lost_relay(&self, cause: &Error) {
        self.state.send_modify(|state| state.error = Some(cause.message().to_owned()));
    }

    /// Takes the ages that the relay had no earlier than `at`.
    pub(crate) fn hear(&self, at: SystemTime, ages: &Ages) {
        self.state.send_modify(|state| {
            let as_of = state.as_of().max(ages.feed.map(|age| time_before(at, age)));
            (state.passed, state.complete) = (as_of, as_of);
            if state.session.is_some() {
                state.error =
                    ages.feed_error.as_ref().map(|error| format!("on the relay: {error}"));
            }
            let behind_since = (at + BETWEEN_WORDS).checked_sub(ages.lag);
            state.mirroring.iter_mut().for_each(|mirroring| mirroring.behind_since = behind_since);
        });
    }

    pub(crate) fn begin_relaying(&self, place: LogPlace, continues: Option<Waypoint>) {
        self.state.send_modify(|state| {
            state.mirroring = None;
            state.prepared = false;
            state.error = None;
            let applied = state.applied.get_or_insert_default();
            applied.at = continues.unwrap_or(applied.at);
            let published = Some(applied.at);
            applied.in_log = Some(InLog { place, published, is_relay: true, ..InLog::default() });
        });
    }

    pub(crate) fn published(&self, point: &LogPoint) {
        // Nobody waits for it.
        self.state.send_if_modified(|state| {
            let in_log = state.in_log_mut();
            in_log.place = point.place;
            in_log.published = Some(point.waypoint);
            false
        });
    }

    pub(crate) fn end_relaying(&self, standing: Standing) {
        self.state.send_modify(|state| {
            state.mirroring = Some(Mirroring::default());
            state.heartbeats.clear();
            let in_log = state.in_log_mut();
            in_log.standing = standing;
            in_log.is_relay = false;
        });
    }
}
