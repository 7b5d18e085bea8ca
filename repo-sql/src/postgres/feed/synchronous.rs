//! Staying out of synchronous replication.
//!
//! `synchronous_standby_names = '*'` takes any client of a WAL sender for a standby. Commits would
//! wait for our acknowledgements, and would count as safe with no real standby having them. But a
//! client that has never reported a position is passed over. So such a feed reports none, and now
//! and then connects anew, moving its slot on by a query in between.

use std::time::{Duration, Instant};

use nearcopy_core::capability::{Finding, Position, Severity};

/// The master frees its log a segment at a time.
const SEGMENT: u64 = 16 << 20;
const SOONEST: Duration = Duration::from_secs(10);
/// A slot also keeps old rows of the catalogs from being vacuumed.
const LATEST: Duration = Duration::from_secs(300);

/// Whether the setting `standby_names` takes in a client that has this `application` name.
pub(super) fn would_count(standby_names: &str, application: &str) -> bool {
    let mut names = standby_names.split([',', '(', ')']).map(|name| name.trim().trim_matches('"'));
    names.any(|name| name == "*" || name.eq_ignore_ascii_case(application))
}

pub(super) fn finding() -> Finding {
    let cost = "synchronous_standby_names would take the feed for a standby, so it acknowledges nothing, \
                and must connect anew to release WAL";
    Severity::Warning
        .finding(cost)
        .fix("list the real standbys by name in synchronous_standby_names")
}

/// A feed that reports no position.
#[derive(Clone, Copy)]
pub(super) struct Muted {
    pub(super) since: Instant,
    /// Where its slot stands.
    pub(super) confirmed: Position,
}

impl Muted {
    pub(super) fn should_reconnect(self, acknowledged: Position) -> bool {
        let held = acknowledged.0.saturating_sub(self.confirmed.0);
        held > 0 && self.since.elapsed() > if held >= SEGMENT { SOONEST } else { LATEST }
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_star_or_our_own_name_takes_us_in() {
        for (names, counts) in [
            ("*", true),
            ("ANY 1 (a, \"*\")", true),
            ("a,Nearcopy", true),
            ("2 (a, b)", false),
            ("", false),
        ] {
            assert_eq!(super::would_count(names, "nearcopy"), counts, "{names}");
        }
    }
}
