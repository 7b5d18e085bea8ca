//! Single rows: none goes back, none is made up, and none is older than its table claims.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::time::Duration;

use nearcopy_core::Row;

use super::{Breach, Checker};
use crate::executor::clock;
use crate::master::{Server, Version};
use crate::scenario::{Feature, Log};
use crate::schema::{Fields, Kind, Place, TWICE, has_unlogged_column};
use crate::store::{Copy, Image};

/// The oldest version of a row that a read may still find, and what it breaks otherwise.
#[derive(Clone, Copy)]
pub(super) struct Floor {
    pub(super) version: usize,
    pub(super) breach: Breach,
}

#[derive(Default)]
pub(super) struct Rows {
    floors: BTreeMap<Place, Floor>,
    /// The first and the last version that the stored row can be.
    pub(super) stored: BTreeMap<Place, RangeInclusive<usize>>,
    /// The rows that the copy lacks, since they were gone before a generated column could be read.
    pub(super) left_out: Vec<Place>,
}

/// What was known when a read began. Whatever happens while it runs, it may see or not.
pub(crate) struct Read {
    floors: BTreeMap<Place, Floor>,
    left_out: Vec<Place>,
    /// The time on the run's clock up to which it claims to have every change.
    pub(crate) current_as_of: Option<Duration>,
}

impl Rows {
    pub(super) fn raise(&mut self, place: Place, floor: Floor) {
        if self.floors.get(&place).is_none_or(|known| known.version < floor.version) {
            self.floors.insert(place, floor);
        }
    }
}

fn find(copy: &Copy, place: Place) -> Option<&Row> {
    copy.rows.iter().find(|row| Fields::of_row(row).place(place.kind) == place)
}

impl Checker {
    pub(crate) fn begin_read(&self) -> Read {
        let Rows { floors, left_out, .. } = &self.rows;
        Read { floors: floors.clone(), left_out: left_out.clone(), current_as_of: None }
    }

    /// Records the rows that the last step of the feed had to leave out.
    pub(crate) fn step_was_applied(&mut self, mut incomplete: Vec<Place>) {
        incomplete.retain(|place| has_unlogged_column(place.kind, &self.scenario));
        self.rows.left_out = incomplete;
    }

    /// Judges a read that covered `places`, and found `rows` there.
    pub(crate) fn judge_read(
        &mut self,
        server: &Server,
        read: &Read,
        places: &[Place],
        rows: &[Row],
    ) {
        self.judged += 1;
        for place in places {
            let row = rows.iter().find(|row| Place::of_row(row) == *place);
            if row.is_none() && read.left_out.contains(place) {
                continue;
            }
            let versions = self.identify(server, *place, row, read.floors.get(place).copied());
            if let Some((versions, as_of)) = versions.zip(read.current_as_of) {
                self.judge_age(server, *place, *versions.end(), as_of);
                self.judge_generated(server, *place, row, as_of);
            }
        }
    }

    /// Judges the store right after a commit to `tables`, since a reader may come at any moment.
    pub(crate) fn store_committed(&mut self, server: &Server, image: &Image, tables: &[Kind]) {
        self.judged += u64::from(!tables.is_empty());
        let before = self.rows.stored.clone();
        for place in tables.iter().flat_map(|kind| kind.places()) {
            let floor = self.rows.floors.get(&place).copied();
            let copy = image.copies.get(&place.kind);
            match copy.and_then(|copy| self.identify(server, place, find(copy, place), floor)) {
                Some(versions) => self.rows.stored.insert(place, versions),
                None => self.rows.stored.remove(&place),
            };
        }
        self.judge_wholeness(server, image, &before);
    }

    /// Judges the age that a stored table claims now.
    pub(crate) fn judge_claim(&mut self, server: &Server, kind: Kind, age: Option<Duration>) {
        let Some(age) = age else {
            return self.report(Breach::NoAge, format_args!("{kind:?} is served with no age"));
        };
        for place in kind.places() {
            let Some(stored) = self.rows.stored.get(&place) else { continue };
            // The master may have returned to the stored value since.
            let versions = &server.versions[&place];
            let is_alike = |version: &Version| version.fields == versions[*stored.end()].fields;
            let latest = versions.iter().rposition(is_alike).unwrap();
            self.judge_age(server, place, latest, clock().saturating_sub(age));
        }
    }

    /// After a power cut the copy may be older than it was.
    pub(crate) fn power_was_cut(&mut self, server: &Server, image: &Image) {
        self.rows = Rows::default();
        self.transactions.excuse_all_so_far(server.log.len());
        self.store_committed(server, image, &crate::schema::KINDS);
    }

    /// The versions that `row` can be. Later reads may not find an earlier one.
    fn identify(
        &mut self,
        server: &Server,
        place: Place,
        row: Option<&Row>,
        floor: Option<Floor>,
    ) -> Option<RangeInclusive<usize>> {
        let found = row.map(Fields::of_row);
        let versions = &server.versions[&place];
        let last = versions.iter().rposition(|version| version.fields == found);
        let is_possible = last.is_some_and(|last| floor.is_none_or(|floor| floor.version <= last));
        if !is_possible && found.is_none() && self.rows.left_out.contains(&place) {
            return None;
        }

        let Some(last) = last else {
            self.report(Breach::NeverExisted, format_args!("{place:?} never was {found:?}"));
            return None;
        };

        if let Some(floor) = floor.filter(|floor| floor.version > last) {
            let (reached, read) = (versions[floor.version], versions[last]);
            self.report(floor.breach, format_args!("{place:?} had {reached:?}, then {read:?}"));
            return Some(last..=last);
        }
        let lowest = floor.map_or(0, |floor| floor.version);
        let first = (lowest..=last).find(|version| versions[*version].fields == found)?;
        self.rows.raise(place, Floor { version: first, breach: Breach::WentBack });
        Some(first..=last)
    }

    fn judge_age(&mut self, server: &Server, place: Place, version: usize, as_of: Duration) {
        if let Some(replaced) = server.replaced_at(place, version).filter(|at| *at < as_of) {
            let version = server.versions[&place][version];
            self.report(
                Breach::FalseAge,
                format_args!(
                    "{place:?} is {version:?} as of {as_of:?}, but changed at {replaced:?}"
                ),
            );
        }
    }

    /// A column that the log leaves out may be of another version than the rest of its row, but
    /// not of one from before the time claimed.
    fn judge_generated(
        &mut self,
        server: &Server,
        place: Place,
        row: Option<&Row>,
        as_of: Duration,
    ) {
        let Some(row) = row else { return };
        let twice = row.values()[TWICE].as_i64();
        if twice == Some(Fields::of_row(row).twice()) {
            return;
        }

        let may_differ =
            self.scenario.log != Log::None && has_unlogged_column(place.kind, &self.scenario);
        let has_it =
            |version: &Version| twice.is_some() && version.fields.map(Fields::twice) == twice;
        let was_under_another_key = || {
            self.scenario.has(Feature::KeyChanges)
                && place.kind.places().any(|other| server.versions[&other].iter().any(has_it))
        };
        match server.versions[&place].iter().rposition(has_it) {
            Some(version) if may_differ => self.judge_age(server, place, version, as_of),
            // The row has taken it along, so the time claimed must be from before it moved.
            None if may_differ && was_under_another_key() => {
                let found = Some(Fields::of_row(row));
                let mut versions = server.versions[&place].iter();
                let arrival = versions.position(|version| version.fields == found).unwrap_or(0);
                self.judge_age(server, place, arrival.saturating_sub(1), as_of);
            }
            _ => self.report(Breach::NeverExisted, format_args!("{row:?} has a wrong twice")),
        }
    }
}
