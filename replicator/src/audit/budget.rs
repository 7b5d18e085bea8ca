//! What one round may take of the master, however many tables there are.

use std::time::Duration;

use nearcopy_core::{ErrorKind, Result};
use tokio::time::Instant;

use crate::ReplicatorOptions;

/// At this many rows a second or fewer, the master works for at most one part in `SHARE` of the time.
const USUAL_RATE: f64 = 500.0;
const SHARE: f64 = 125.0;
/// What any query is taken to cost. A short one may take no longer than the probe that times the network.
const LEAST_WORK: Duration = Duration::from_micros(800);
/// A query is bounded in rows and bytes. One that calls for a longer pause has waited, not worked.
const LONGEST_PAUSE: Duration = Duration::from_secs(10);
const LONGEST_CALL: Duration = Duration::from_secs(3);

pub(super) struct Budget {
    /// How many rows may still be read.
    rows: usize,
    /// How many of those are set aside to read suspects again, and may go to recent changes.
    pub(super) fifth: usize,
    /// How long the master has worked, at most: the time of each call, less that of the network.
    work: Duration,
    round_trip: Duration,
    pause_per_work: f64,
    least_pause: Duration,
}

impl Budget {
    pub(super) fn new(options: &ReplicatorOptions, round_trip: Duration) -> Self {
        let rate = f64::from(options.audit_rows_per_second.get());
        // A round takes longer where the rate is too low for a row in each part of it.
        let least_pause = options.audit_every.max(Duration::from_secs_f64(5.0 / rate));
        let fifth = (rate * least_pause.as_secs_f64() / 5.0).max(1.0) as usize;

        Self {
            rows: 4 * fifth,
            fifth,
            work: Duration::ZERO,
            round_trip,
            pause_per_work: SHARE * (USUAL_RATE / rate).min(1.0),
            least_pause,
        }
    }

    pub(super) fn rows(&self) -> usize {
        self.rows
    }

    /// Whether another page can be compared without putting off the next round.
    pub(super) fn has_room(&self) -> bool {
        self.rows > 1 && self.work.mul_f64(self.pause_per_work) < self.least_pause
    }

    pub(super) fn spend_rows(&mut self, rows: usize) {
        self.rows = self.rows.saturating_sub(rows);
    }

    /// Makes a call to the master, and charges for its time.
    pub(super) async fn charge<T>(&mut self, call: impl Future<Output = Result<T>>) -> Result<T> {
        let began = Instant::now();
        let Ok(result) = tokio::time::timeout(LONGEST_CALL, call).await else {
            return Err(ErrorKind::Busy.because("a table is locked, or the master is slow"));
        };
        self.work += began.elapsed().saturating_sub(self.round_trip).max(LEAST_WORK);
        result
    }

    /// Charges for reading a fifth of the rows again. The time of that is mostly a wait for the feed.
    pub(super) fn charge_for_suspects(&mut self) {
        self.work += self.work / 4 + LEAST_WORK;
    }

    pub(super) fn pause(&self) -> Duration {
        self.work.mul_f64(self.pause_per_work).min(LONGEST_PAUSE).max(self.least_pause)
    }
}

#[cfg(test)]
mod tests {
    use std::num::NonZeroU32;

    use super::*;

    #[test]
    fn no_rate_is_exceeded() {
        for rate in [1, 7, 500, 1_000_000] {
            let audit_rows_per_second = NonZeroU32::new(rate).unwrap();
            let budget = Budget::new(
                &ReplicatorOptions { audit_rows_per_second, ..Default::default() },
                Duration::ZERO,
            );
            let rows = (budget.rows() + budget.fifth) as f64;
            assert!(
                budget.has_room() && rows <= f64::from(rate) * budget.pause().as_secs_f64(),
                "{rate}"
            );
        }
    }

    #[test]
    fn slow_queries_make_for_long_pauses() {
        let mut budget = Budget::new(&ReplicatorOptions::default(), Duration::ZERO);
        budget.work = Duration::from_millis(40);
        assert!(!budget.has_room() && budget.pause() > 100 * budget.work);
    }
}
