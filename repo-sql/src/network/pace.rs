//! Reading a flood of small packets in large pieces.
//!
//! A WAL sender sends each row by itself. A reader that keeps up is woken for each, which costs both
//! ends more than the row does. So in a flood the reader pauses when it has read all, and lets more gather.

use std::time::{Duration, Instant};

use super::hosts::Address;

pub(super) const PAUSE: Duration = Duration::from_millis(1);
/// So many bytes within so short a time are a flood. It is some pauses long, so that one lasts through them.
const FLOOD_BYTES: usize = 8 << 10;
const FLOOD_TIME: Duration = Duration::from_millis(5);

/// How soon what a server sends is read.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Pace {
    AtOnce,
    /// In a flood, up to a pause later.
    Gathered,
}

impl Pace {
    /// For the log of the server at `address`.
    pub(crate) fn of_log(address: &Address) -> Self {
        match address {
            Address::Tcp { .. } => Self::Gathered,
            // It holds only some hundred packets, however small, so a pause would stall the sender.
            Address::Socket(_) => Self::AtOnce,
        }
    }
}

/// Tells a flood from a trickle.
pub(super) struct Gauge {
    since: Instant,
    bytes: usize,
}

impl Gauge {
    pub(super) fn new(now: Instant) -> Self {
        Self { since: now, bytes: 0 }
    }

    pub(super) fn count(&mut self, bytes: usize) {
        self.bytes = self.bytes.saturating_add(bytes);
    }

    /// Whether a reader that has read all should pause.
    pub(super) fn calls_for_pause(&mut self, now: Instant) -> bool {
        if self.bytes < FLOOD_BYTES {
            return false;
        }
        let began = std::mem::replace(self, Self::new(now)).since;
        now.duration_since(began) <= FLOOD_TIME
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// How many pauses follow 1,000 reads of so many `bytes`, which come so many `micros` apart.
    fn pauses(bytes: usize, micros: u64) -> usize {
        let began = Instant::now();
        let mut gauge = Gauge::new(began);
        let pauses_after = |read: &u64| {
            gauge.count(bytes);
            gauge.calls_for_pause(began + Duration::from_micros(read * micros))
        };
        (1..=1000).filter(pauses_after).count()
    }

    #[test]
    fn steady_commits_and_lone_large_rows_wait_for_no_pause() {
        assert_eq!(pauses(400, 1000), 0);
        assert_eq!(pauses(1 << 20, 100_000), 0);
    }

    #[test]
    fn a_flood_is_gathered_for_as_long_as_it_lasts() {
        assert_eq!(pauses(256, 15), 1000 / 32);
        assert_eq!(pauses(30_000, 2000), 1000);
    }
}
