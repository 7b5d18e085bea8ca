//! Transactions: replies tell the truth, acknowledged ones are seen, and none shows in part.
//!
//! Each exception that is made here is a limit that `docs/guarantees.md` states.

use std::collections::BTreeMap;
use std::iter::successors;
use std::ops::RangeInclusive;
use std::time::Duration;

use super::reads::Floor;
use super::{Breach, Checker};
use crate::executor::clock;
use crate::master::{Author, Committed, Server};
use crate::scenario::{FEED_WAIT, Feature, Log};
use crate::schema::{KINDS, Kind, Place, is_filtered};
use crate::store::Image;

/// How long after its return a feed may still be working off what was read past it.
const FEED_RECOVERY: Duration = Duration::from_millis(700);

/// What a client was told of its write.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Reply {
    Visible,
    NotVisibleYet,
    Failed,
}

#[derive(Default)]
pub(super) struct Transactions {
    last_operation: u32,
    running_operations: u32,
    /// The writes that were reported as failed, which must never commit.
    failed: Vec<u32>,
    /// The operations up to this one began before a power cut.
    last_before_power_cut: u32,
    has_restarted: bool,
    /// For each table, how many commits there were when it was last copied, or left or joined the feed.
    unsettled_until: [usize; 4],
    followed: [bool; 4],
    feed_held_up_until: Duration,
}

impl Transactions {
    pub(super) fn excuse_all_so_far(&mut self, commits: usize) {
        self.last_before_power_cut = self.last_operation;
        self.unsettled_until = [commits; 4];
    }
}

/// The place among a row's versions of the one that commit `number` wrote.
fn version_of(server: &Server, place: Place, number: usize) -> usize {
    server.versions[&place].partition_point(|version| version.commit <= number) - 1
}

fn commit_of(server: &Server, operation: u32) -> Option<usize> {
    server.log.iter().rposition(|commit| commit.author == Author::Own(operation)).map(|at| at + 1)
}

impl Checker {
    pub(crate) fn new_operation(&mut self) -> u32 {
        self.transactions.running_operations += 1;
        self.transactions.last_operation += 1;
        self.transactions.last_operation
    }

    pub(crate) fn end_operation(&mut self) {
        self.transactions.running_operations -= 1;
    }

    pub(crate) fn has_running_operations(&self) -> bool {
        self.transactions.running_operations > 0
    }

    pub(crate) fn process_ended(&mut self) {
        self.transactions.running_operations = 0;
        self.transactions.has_restarted = true;
    }

    pub(crate) fn copy_was_replaced(&mut self, kind: Kind, commits: usize) {
        self.transactions.unsettled_until[kind as usize] = commits;
    }

    pub(crate) fn feed_is_held_up(&mut self, millis: u64) {
        let until = &mut self.transactions.feed_held_up_until;
        *until = (clock() + Duration::from_millis(millis)).max(*until);
    }

    pub(crate) fn judge_reply(&mut self, server: &Server, operation: u32, reply: Reply) {
        match (reply, commit_of(server, operation)) {
            (Reply::Failed, _) => self.transactions.failed.push(operation),
            (_, None) => self.report(Breach::WrongOutcome, format_args!("op{operation} is lost")),
            (Reply::Visible, Some(_)) => self.expect_visible(server, operation, &KINDS),
            (Reply::NotVisibleYet, Some(_)) => {}
        }
    }

    /// From now on, reads of `tables` must see what `operation` wrote.
    pub(crate) fn expect_visible(&mut self, server: &Server, operation: u32, tables: &[Kind]) {
        let Some(number) = commit_of(server, operation) else { return };
        let work = &server.log[number - 1].work;
        for place in work.written.keys().filter(|place| tables.contains(&place.kind)) {
            if !work.cascaded.contains(place) || self.knows_cascades(server, number, *place) {
                let version = version_of(server, *place, number);
                self.rows.raise(*place, Floor { version, breach: Breach::StaleAfterWrite });
            }
        }
    }

    /// Judges the replies once no commit can land any more.
    pub(crate) fn judge_outcomes(&mut self, server: &Server) {
        for operation in std::mem::take(&mut self.transactions.failed) {
            if commit_of(server, operation).is_some() {
                self.report(Breach::WrongOutcome, format_args!("op{operation} failed, yet landed"));
            }
        }
        let mut authors = Vec::from_iter(server.log.iter().map(|committed| committed.author));
        while let Some(author) = authors.pop() {
            if author != Author::Other && authors.contains(&author) {
                self.report(Breach::WrongOutcome, format_args!("{author:?} landed twice"));
            }
        }
    }

    /// Judges the transactions that the store has begun to show since it had the versions `before`.
    pub(super) fn judge_wholeness(
        &mut self,
        server: &Server,
        image: &Image,
        before: &BTreeMap<Place, RangeInclusive<usize>>,
    ) {
        // A step that keeps going on for generated columns lags, however promptly the log is sent.
        let unapplied = |position| server.log.iter().find(|commit| commit.position > position);
        let oldest = image.overtaken_position().and_then(unapplied);
        if oldest.is_some_and(|commit| commit.logged_at + FEED_WAIT < clock()) {
            self.feed_is_held_up(0);
        }

        for kind in KINDS {
            let followed = image.is_followed(kind);
            if std::mem::replace(&mut self.transactions.followed[kind as usize], followed)
                != followed
            {
                self.transactions.unsettled_until[kind as usize] = server.log.len();
            }
        }

        for (shown, versions) in self.rows.stored.clone() {
            let judged = before.get(&shown).map_or(0, |versions| *versions.start());
            for version in judged + 1..=*versions.start() {
                self.judge_transaction(server, server.versions[&shown][version].commit, shown);
            }
        }
    }

    /// The store shows commit `number` at `shown`, so it must at all other rows too.
    fn judge_transaction(&mut self, server: &Server, number: usize, shown: Place) {
        for other in server.log[number - 1].work.written.keys().copied() {
            let Some(stored) = self.rows.stored.get(&other) else { continue };
            if *stored.end() < version_of(server, other, number)
                && self.must_appear_together(server, number, [shown, other])
            {
                self.report(
                    Breach::Torn,
                    format_args!("#{number} shows at {shown:?}, not {other:?}"),
                );
            }
        }
    }

    fn must_appear_together(&self, server: &Server, number: usize, places: [Place; 2]) -> bool {
        let committed = &server.log[number - 1];
        let [a, b] = places.map(|place| place.kind);
        let is_cascade = |place: &Place| committed.work.cascaded.contains(place);

        // What the log does not tell arrives later: cascades, and rows that enter a filter.
        let is_untold = |place: &Place| match self.scenario.log {
            Log::WithWholeRows => is_cascade(place),
            Log::WithCascades => is_filtered(place.kind, &self.scenario),
            Log::None => false,
        };
        let is_left_out = |place: &Place| {
            self.rows.left_out.iter().any(|other| other.kind == place.kind)
                && server.versions[place][*self.rows.stored[place].end()].fields.is_none()
        };
        if places.iter().any(is_untold) || places.iter().any(is_left_out) {
            return false;
        }
        if self.was_followed(server, number, a) && self.was_followed(server, number, b) {
            return true;
        }

        let Author::Own(operation) = committed.author else { return false };
        let followed = |kind: Kind| self.transactions.followed[kind as usize];
        let arrive_alike =
            followed(a) == followed(b) && self.is_settled(number, a) && self.is_settled(number, b);
        let has_settled_copy = |kind: Kind| {
            self.is_settled(number, kind) && self.rows.stored.keys().any(|place| place.kind == kind)
        };
        // The feed removes the documents by which a cascade would be traced to notes.
        let is_cut_off = followed(Kind::Doc) && !followed(Kind::Note);
        let is_traced = |place: &Place| {
            self.knows_cascades(server, number, *place)
                && !(place.kind == Kind::Note && is_cut_off)
                && successors(Some(place.kind), |kind| kind.parent()).all(has_settled_copy)
                && !self.scenario.has(Feature::TightLimits)
        };
        operation > self.transactions.last_before_power_cut
            && !committed.work.wholesale
            && (a == b || arrive_alike || self.scenario.log == Log::None)
            && places.iter().all(|place| !is_cascade(place) || is_traced(place))
    }

    fn is_settled(&self, number: usize, kind: Kind) -> bool {
        number > self.transactions.unsettled_until[kind as usize]
    }

    /// Whether a healthy feed has carried `kind` from before commit `number` until now.
    fn was_followed(&self, server: &Server, number: usize, kind: Kind) -> bool {
        let Some(connected) = server.slot.healthy_since else { return false };
        let level_since = connected.max(self.transactions.feed_held_up_until) + FEED_RECOVERY;
        self.transactions.followed[kind as usize]
            && self.is_settled(number, kind)
            && server.log[number - 1].logged_at > level_since
    }

    /// Whether nearcopy can know what its own commit cascaded to: from the log, or else from a copy
    /// that has missed no write.
    fn knows_cascades(&self, server: &Server, number: usize, place: Place) -> bool {
        let is_logged =
            self.scenario.log == Log::WithCascades && self.was_followed(server, number, place.kind);
        // A step of the feed may remove the documents by which notes would be traced. It then owes those.
        let cascaded = &server.log[number - 1].work.cascaded;
        // One that catches up reads its rows again, and so may remove notes from their old keys.
        let has_moved = server.versions[&place][version_of(server, place, number)].fields.is_some();
        let is_catching_up =
            server.slot.sent >= number && !self.was_followed(server, number, place.kind);
        let may_be_owed = self.scenario.log == Log::WithWholeRows
            && place.kind == Kind::Note
            && (cascaded.iter().any(|other| other.kind == Kind::Doc)
                || (has_moved && is_catching_up));
        let may_have_missed_writes =
            self.scenario.has_other_writers() || self.transactions.has_restarted;
        let awaits_copy = |kind: Kind| self.awaited_new_copy(server, number, kind);
        let is_past_old_copy = successors(Some(place.kind), |kind| kind.parent()).any(awaits_copy);
        is_logged || !(may_have_missed_writes || may_be_owed || is_past_old_copy)
    }

    /// Whether, at commit `number`, the copy of `kind` may have lacked rows that an earlier commit
    /// had left to a new copy.
    fn awaited_new_copy(&self, server: &Server, number: usize, kind: Kind) -> bool {
        let leaves_rows = |Committed { work, .. }: &Committed| {
            work.wholesale && work.written.keys().any(|place| place.kind == kind)
        };
        let replaced_after = self.transactions.unsettled_until[kind as usize];
        let last = server.log[..number - 1].iter().rposition(leaves_rows);
        last.is_some_and(|at| !(at + 1..number).contains(&replaced_after))
    }
}
