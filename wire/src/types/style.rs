//! The settings of a session that decide how values print.

use std::sync::Arc;

use nearcopy_core::backend::{Definitions, Profile};

use super::Zone;
use crate::reason::{Cause, Reason};

bitflags::bitflags! {
    /// Settings that must be as they were when the copy was printed.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub(crate) struct Needs: u8 {
        const DATE_STYLE = 1;
        const TIME_ZONE = 1 << 1;
        const FLOAT_DIGITS = 1 << 2;
        const BYTEA_OUTPUT = 1 << 3;
        const INTERVAL_STYLE = 1 << 4;
        const MONETARY = 1 << 5;
        /// It is never taken to be.
        const SEARCH_PATH = 1 << 6;
    }
}

const SETTINGS: [(Needs, &str); 7] = [
    (Needs::DATE_STYLE, "DateStyle"),
    (Needs::TIME_ZONE, "TimeZone"),
    (Needs::FLOAT_DIGITS, "extra_float_digits"),
    (Needs::BYTEA_OUTPUT, "bytea_output"),
    (Needs::INTERVAL_STYLE, "IntervalStyle"),
    (Needs::MONETARY, "lc_monetary"),
    (Needs::SEARCH_PATH, "search_path"),
];

impl Needs {
    /// Those of the scalar type with this number.
    pub(crate) fn of(oid: u32) -> Self {
        const MONEY: u32 = 790;
        const REGCONFIG: u32 = 3734;
        match oid {
            1082 | 1114 => Self::DATE_STYLE,
            1184 => Self::DATE_STYLE | Self::TIME_ZONE,
            // Floats, the geometric types, and those of extensions, which may print floats too.
            700 | 701 | 600..=604 | 628 | 718 | 16384.. => Self::FLOAT_DIGITS,
            17 => Self::BYTEA_OUTPUT,
            1186 => Self::INTERVAL_STYLE,
            MONEY => Self::MONETARY,
            REGCONFIG => Self::SEARCH_PATH,
            _ => Self::empty(),
        }
    }
}

#[derive(Clone)]
pub(crate) struct Style {
    met: Needs,
    zone: Option<Arc<Zone>>,
    /// Whether the copy holds intervals in the style that the front can read.
    pub(super) reads_intervals: bool,
}

impl Style {
    pub(crate) fn new(
        profile: &Profile,
        definitions: &Definitions,
        zone: Option<Arc<Zone>>,
    ) -> Self {
        // Before version 12, floats have a fixed number of digits.
        let has_shortest_floats = definitions.version >= 120_000
            && profile.extra_float_digits.parse::<i32>().is_ok_and(|digits| digits > 0);

        let mut met = Needs::empty();
        met.set(Needs::DATE_STYLE, profile.date_style.starts_with("ISO"));
        met.set(Needs::TIME_ZONE, zone.as_ref().is_some_and(|zone| zone.is_utc()));
        met.set(Needs::FLOAT_DIGITS, has_shortest_floats);
        met.set(Needs::BYTEA_OUTPUT, profile.bytea_output == "hex");
        met.set(Needs::INTERVAL_STYLE, profile.interval_style == definitions.interval_style);
        met.set(Needs::MONETARY, profile.lc_monetary == definitions.monetary);
        Self { met, zone, reads_intervals: definitions.interval_style == "postgres" }
    }

    /// The one in which the copy holds values.
    pub(crate) fn of_the_copy() -> Self {
        Self { met: Needs::all(), zone: Some(Zone::utc().into()), reads_intervals: true }
    }

    pub(super) fn require(&self, needs: Needs) -> Result<(), Reason> {
        let unmet = needs.difference(self.met);
        match SETTINGS.iter().find(|(need, _)| unmet.contains(*need)) {
            Some((_, name)) => Err(Cause::Setting.about(name)),
            None => Ok(()),
        }
    }

    pub(super) fn zone(&self) -> Option<&Zone> {
        self.zone.as_deref()
    }
}
