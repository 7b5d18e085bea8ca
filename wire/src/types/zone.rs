//! A time zone, by the master's own rules for it.

use std::ops::Range;

use nearcopy_core::backend::ZoneOffset;

const DAY: i64 = 86_400;
const YEAR_1800: i64 = -5_364_662_400;
/// No place had left its mean solar time before this.
const YEAR_1840: i64 = -4_102_444_800;
/// No zone has a change after this that is not made by a yearly rule.
const YEAR_2101: i64 = 4_133_980_800;
/// The 28 years before it have each calendar.
const YEAR_2129: i64 = 5_017_593_600;
/// The calendar repeats after these 400 years.
const CYCLE: i64 = 146_097 * DAY;

pub(crate) struct Zone(Vec<ZoneOffset>);

impl Zone {
    /// The seconds for which the master is asked.
    pub(crate) const SPAN: Range<i64> = YEAR_1800..YEAR_2129 + DAY;

    pub(crate) fn new(offsets: Vec<ZoneOffset>) -> Self {
        Self(offsets)
    }

    pub(crate) fn utc() -> Self {
        Self(vec![ZoneOffset { since: YEAR_1800, east: 0 }])
    }

    pub(super) fn is_utc(&self) -> bool {
        matches!(self.0[..], [ZoneOffset { east: 0, .. }])
    }

    /// The seconds east of UTC at a second since 1970.
    pub(super) fn east_at(&self, second: i64) -> Option<i32> {
        let second = match self.0[..] {
            [only] => return Some(only.east),
            [_, first_change, ..] if second < YEAR_1800 && first_change.since > YEAR_1840 => {
                YEAR_1800
            }
            _ if second >= YEAR_2129 => same_in_a_known_year(second)?,
            _ => second,
        };
        let later = self.0.partition_point(|offset| offset.since <= second);
        Some(self.0[later.checked_sub(1)?].east)
    }

    /// The offset of a time on its clocks, unless they skip that or show it twice.
    pub(super) fn east_of_local(&self, local: i64) -> Option<i32> {
        let (before, after) = (self.east_at(local - DAY)?, self.east_at(local + DAY)?);
        let fits = |east: i32| self.east_at(local - i64::from(east)) == Some(east);
        match (fits(before), fits(after) && after != before) {
            (true, false) => Some(before),
            (false, true) => Some(after),
            _ => None,
        }
    }
}

/// The start of each year from 2101 on, and its length, in seconds.
fn years() -> impl Iterator<Item = (i64, i64)> {
    (2101..).scan(YEAR_2101, |start, year: i64| {
        let is_leap = year % 4 == 0 && (year % 100 != 0 || year % 400 == 0);
        let length = (365 + i64::from(is_leap)) * DAY;
        *start += length;
        Some((*start - length, length))
    })
}

/// The same moment of a year that is as long and begins on the same weekday.
fn same_in_a_known_year(second: i64) -> Option<i64> {
    let second = YEAR_2101 + (second - YEAR_2101) % CYCLE;
    let (start, length) = years().find(|(start, length)| second < start + length)?;
    let is_alike = |(known, its_length): &(i64, i64)| {
        *its_length == length && (start - known) % (7 * DAY) == 0
    };
    years().take(28).find(is_alike).map(|(known, _)| known + second - start)
}
