//! One table's state, and the age that follows from it.

use std::collections::BTreeMap;
use std::time::SystemTime;

use nearcopy_core::Error;
use nearcopy_core::backend::{Coverage, Shortfall};
use nearcopy_core::capability::TableState;
use tokio::time::Instant;

use super::audits::AuditFailures;
use super::memo::Memo;
use super::relayed::Relayed;
use super::unrepaired::Unrepaired;

/// What readers get.
#[derive(Clone, Default)]
pub(crate) enum State {
    /// Nothing: there is no copy yet.
    #[default]
    Absent,
    /// Nothing: it cannot be copied as it is defined, for this reason.
    Skipped(String),
    /// The master's rows, since the program wants no copy.
    MasterOnly,
    /// A copy that writes, repairs and resyncs keep current.
    Polled(Origin),
    /// A copy that is the master's table as of the feed's position.
    Followed(Origin),
}

/// Where a copy is from.
#[derive(Clone)]
pub(crate) struct Origin {
    identity: String,
    /// When a fill or resync last found it to equal the master's table.
    as_of: SystemTime,
    /// The epoch of the enrollment that it was loaded under.
    epoch: Option<u64>,
}

impl From<Memo> for State {
    fn from(memo: Memo) -> Self {
        // A copy of unknown age is as old as can be.
        let as_of = memo.as_of.unwrap_or(SystemTime::UNIX_EPOCH);
        let origin = Origin { identity: memo.identity, as_of, epoch: memo.epoch };
        if memo.followed { Self::Followed(origin) } else { Self::Polled(origin) }
    }
}

/// Whether the feed carries a table's changes.
#[derive(Clone, Default, PartialEq)]
pub(crate) enum Enrollment {
    #[default]
    None,
    /// It has done so without a break for as long as the epoch has been this. That of a copy from
    /// a release without epochs is unknown.
    Enrolled {
        epoch: Option<u64>,
    },
    LeftOut(String),
}

impl Enrollment {
    pub(crate) fn epoch(&self) -> Option<u64> {
        match self {
            Self::Enrolled { epoch } => *epoch,
            Self::None | Self::LeftOut(_) => None,
        }
    }
}

impl From<Coverage> for Enrollment {
    fn from(coverage: Coverage) -> Self {
        match coverage {
            Coverage::Logged { epoch } => Self::Enrolled { epoch: Some(epoch) },
            Coverage::LeftOut(reason) => Self::LeftOut(reason),
        }
    }
}

/// The long work that is under way on a table.
#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) enum Work {
    #[default]
    None,
    /// A new copy is being loaded, and has this many rows.
    Loading(u64),
    /// A new copy is being put in place. Readers may have it already.
    Flipping { rows: u64, as_of: SystemTime },
    /// Indexes are being built or dropped.
    Altering,
}

impl Work {
    pub(crate) fn rows_loaded(self) -> Option<u64> {
        match self {
            Self::Loading(rows) | Self::Flipping { rows, .. } => Some(rows),
            Self::None | Self::Altering => None,
        }
    }
}

#[derive(Clone)]
pub(crate) struct Failure {
    pub(crate) error: Error,
    pub(crate) at: Instant,
}

/// Why a copy that is still stored is not served in this run.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Shelved {
    /// Its table is not included.
    LeftOut,
    /// It may have columns or rows that the rules now hide, so its table waits for a new copy.
    PartlyHidden,
}

/// Whether a copy needs comparing with the master.
#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) enum Check {
    #[default]
    NotNeeded,
    Due,
    /// The resync or fill that it needed has begun, and has not gone through.
    Begun,
}

/// The start of a pass over all of a table's rows, which vouches for the copy if it ends.
#[derive(Clone, Copy)]
pub(crate) struct Evidence {
    pub(crate) as_of: SystemTime,
    distrusts: u64,
}

/// How often a table that is level with the feed has not been.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Standing {
    distrusts: u64,
    holds: u64,
}

/// A time past which the feed's word does not count for a table. `None` is before all times.
type Cap = Option<SystemTime>;

#[derive(Clone, Default)]
pub(crate) struct Record {
    pub(crate) state: State,
    /// Whether it is master-only, or will be once its copy is removed.
    pub(crate) is_kept_on_master: bool,
    pub(crate) shelved: Option<Shelved>,
    pub(crate) enrollment: Enrollment,
    pub(crate) work: Work,
    /// Why the last such work failed.
    pub(crate) failure: Option<Failure>,
    /// Why the last resync failed, unless a pass has gone through since.
    pub(crate) resync_failure: Option<String>,
    pub(crate) rebuilds_asked: u64,
    /// How many of those a finished load began after.
    pub(crate) rebuilds_done: u64,
    /// The number of the last reshaping, of any table, that was of this one.
    pub(crate) last_reshaping: u64,
    pub(crate) check: Check,
    /// How many rows resyncs have found wrong.
    pub(crate) drift: u64,
    pub(crate) unrepaired: Unrepaired,
    pub(crate) audit_failures: AuditFailures,

    /// On a fleet's member, the relay's word, unless its own copy is level.
    pub(crate) relayed: Option<Relayed>,
    /// Whether an audit has found that, and no resync has ended since.
    pub(crate) differs_from_relay: bool,
    /// Whether one has compared some of it with the relay's since the last scheduled resync.
    pub(crate) was_audited: bool,

    /// Set while the copy may have missed changes that only a resync can find.
    distrusted: Option<Cap>,
    distrusts: u64,
    /// Why, if that is more than the routine of following this kind of master.
    suspicion: Option<&'static str>,
    /// How many distrusts there had been with the last one that had such a reason.
    suspected_at: u64,
    /// For each piece of work that will bring changes which the feed left out.
    pub(super) age_holds: BTreeMap<u64, Cap>,
    /// How many of those there have been.
    pub(super) holds: u64,
}

impl Record {
    pub(crate) fn has_copy(&self) -> bool {
        self.origin().is_some()
    }

    pub(crate) fn is_followed(&self) -> bool {
        matches!(self.state, State::Followed(_))
    }

    /// Whether the feed's changes go to its copy, or to one that may be loaded for it.
    pub(crate) fn is_on_feed(&self) -> bool {
        self.is_followed() || matches!(self.enrollment, Enrollment::Enrolled { .. })
    }

    /// Whether it has every change that the feed has passed.
    pub(crate) fn is_level_with_feed(&self) -> bool {
        self.is_followed() && self.cap().is_none()
    }

    /// Whether it is followed, and the log has not held its changes ever since it was loaded.
    pub(crate) fn has_left_the_log(&self) -> bool {
        let State::Followed(origin) = &self.state else { return false };
        let is_unfollowed = |relayed: &Relayed| relayed.shortfall == Shortfall::Unfollowed;
        origin.epoch.is_none()
            || origin.epoch != self.enrollment.epoch()
            || self.relayed.as_ref().is_some_and(is_unfollowed)
    }

    /// Whether the rows that readers get are the master's as of the feed's position.
    pub(super) fn shows_feed_position(&self) -> bool {
        let is_flipping = matches!(self.work, Work::Flipping { .. });
        self.is_level_with_feed() && !self.has_left_the_log() && !is_flipping
    }

    pub(crate) fn is_distrusted(&self) -> bool {
        self.distrusted.is_some()
    }

    /// Whether its age rests on the feed's word.
    pub(crate) fn is_auditable(&self) -> bool {
        self.is_followed() && !self.is_distrusted()
    }

    pub(crate) fn standing(&self) -> Option<Standing> {
        self.is_level_with_feed()
            .then_some(Standing { distrusts: self.distrusts, holds: self.holds })
    }

    pub(crate) fn is_trusted_since(&self, standing: Standing) -> bool {
        self.is_followed() && self.distrusts == standing.distrusts
    }

    pub(crate) fn suspicion(&self) -> Option<&'static str> {
        self.suspicion
    }

    pub(crate) fn has_age_holds(&self) -> bool {
        !self.age_holds.is_empty()
    }

    pub(crate) fn is_copy_of(&self, identity: &str) -> bool {
        self.origin().is_some_and(|origin| origin.identity == identity)
    }

    pub(crate) fn public_state(&self) -> TableState {
        match self.state {
            State::Skipped(_) | State::MasterOnly => TableState::Skipped,
            State::Absent if self.shelved == Some(Shelved::LeftOut) => TableState::Skipped,
            State::Polled(_) | State::Followed(_) => TableState::Ready,
            State::Absent if self.failure.is_some() => TableState::Failed,
            State::Absent => TableState::Filling,
        }
    }

    /// The time up to which the copy has every change, given that of the feed.
    pub(super) fn as_of(&self, feed: Option<SystemTime>) -> Option<SystemTime> {
        match (&self.state, self.work) {
            (State::Followed(origin), _) => Some(origin.as_of).max(self.capped(feed)),
            (State::Polled(origin), _) => Some(origin.as_of),
            (_, Work::Flipping { as_of, .. }) => Some(as_of),
            _ => None,
        }
    }

    pub(super) fn capped(&self, feed: Option<SystemTime>) -> Option<SystemTime> {
        self.cap().map_or(feed, |cap| cap.min(feed))
    }

    fn cap(&self) -> Option<Cap> {
        self.own_cap().into_iter().chain(self.relayed.as_ref().map(|relayed| relayed.as_of)).min()
    }

    /// The same, without a relay's word.
    pub(super) fn own_cap(&self) -> Option<Cap> {
        self.age_holds.values().copied().chain(self.distrusted).min()
    }

    /// Stops the age until a pass that begins after now has vouched for the copy.
    pub(super) fn distrust(&mut self, feed: Option<SystemTime>) {
        self.distrusted = Some(self.capped(feed));
        self.distrusts += 1;
        self.check = Check::Due;
    }

    /// The same, with a reason to tell.
    pub(super) fn suspect(&mut self, feed: Option<SystemTime>, reason: &'static str) {
        self.distrust(feed);
        self.suspicion.get_or_insert(reason);
        self.suspected_at = self.distrusts;
    }

    /// Nobody knows since when its rows have been wrong, so the feed's word counts for no time at all.
    pub(crate) fn fail_audit(&mut self) {
        self.suspect(None, "the audit found rows that the feed has missed");
        self.audit_failures.add();
    }

    pub(crate) fn fail_audit_against_relay(&mut self) {
        self.suspect(None, "the audit found rows that differ from the relay's");
        self.differs_from_relay = true;
    }

    /// Whether only a resync can make it level, here or on a relay.
    pub(crate) fn awaits_resync(&self) -> bool {
        let is_lasting = |relayed: &Relayed| relayed.shortfall != Shortfall::Owed;
        !self.is_auditable() || self.relayed.as_ref().is_some_and(is_lasting)
    }

    pub(crate) fn gather_evidence(&self, as_of: SystemTime) -> Evidence {
        Evidence { as_of, distrusts: self.distrusts }
    }

    /// Takes the word of a pass that has ended.
    pub(crate) fn vouch(&mut self, evidence: Evidence) {
        self.advance_to(evidence.as_of);
        self.resync_failure = None;
        if evidence.distrusts == self.distrusts {
            self.distrusted = None;
        }
        if evidence.distrusts >= self.suspected_at {
            self.suspicion = None;
        }
        if self.check == Check::Begun {
            self.check = Check::NotNeeded;
        }
    }

    /// Records that the copy equalled the master's table at `as_of`.
    pub(crate) fn advance_to(&mut self, as_of: SystemTime) {
        if let State::Polled(origin) | State::Followed(origin) = &mut self.state {
            origin.as_of = origin.as_of.max(as_of);
        }
    }

    pub(crate) fn memo(&self) -> Option<Memo> {
        let Origin { identity, as_of, epoch } = self.origin()?.clone();
        Some(Memo { identity, followed: self.is_followed(), epoch, as_of: Some(as_of) })
    }

    fn origin(&self) -> Option<&Origin> {
        match &self.state {
            State::Polled(origin) | State::Followed(origin) => Some(origin),
            State::Absent | State::Skipped(_) | State::MasterOnly => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    fn at(second: u64) -> Option<SystemTime> {
        Some(SystemTime::UNIX_EPOCH + Duration::from_secs(second))
    }

    #[test]
    fn only_a_pass_that_began_after_the_last_distrust_ends_it() {
        let memo = Memo { followed: true, as_of: at(1), ..Memo::default() };
        let mut record = Record { state: memo.into(), ..Record::default() };
        let pass_at = |record: &Record, second| record.gather_evidence(at(second).unwrap());
        assert_eq!(record.as_of(at(5)), at(5));

        let too_early = pass_at(&record, 4);
        record.distrust(at(5));
        record.vouch(too_early);
        assert_eq!(record.as_of(at(9)), at(5));

        record.vouch(pass_at(&record, 7));
        assert_eq!(record.as_of(at(9)), at(9));
    }

    #[test]
    fn a_suspicion_ends_with_its_own_pass() {
        let mut record = Record::default();
        record.suspect(at(1), "a gap");
        let pass = record.gather_evidence(at(2).unwrap());
        record.distrust(at(3));

        record.vouch(pass);
        assert!(record.suspicion().is_none() && record.is_distrusted());
    }
}
