//! Deciding when a feed that gets nowhere must stop holding the master's log.

use std::time::Duration;

use tokio::time::Instant;

/// Giving up costs a new copy of each table, so a feed has this many tries and this long first.
const TRIES: u32 = 3;
const GRACE: Duration = Duration::from_secs(10);
/// Whatever stopped one feed may stop the next, so the pauses before a new start double.
const FIRST_PAUSE: Duration = Duration::from_secs(2);
const LONGEST_PAUSE: Duration = Duration::from_secs(300);
/// After this long, an earlier impasse is forgotten.
const MEMORY: Duration = Duration::from_secs(900);

/// How one try at following has ended.
#[derive(Clone, Copy)]
pub(super) enum Ending {
    /// The feed had moved on.
    Further,
    /// The feed is where it was.
    Fruitless,
    /// The log has something that no later try would get past.
    Unreadable,
}

#[derive(Default)]
pub(super) struct Impasse {
    fruitless_tries: u32,
    fruitless_since: Option<Instant>,
    last_given_up: Option<Instant>,
    pause: Duration,
}

impl Impasse {
    /// Takes note of a try, and tells whether it is time to give up.
    pub(super) fn is_reached(&mut self, ending: Ending, now: Instant) -> bool {
        let is_reached = match ending {
            Ending::Further => false,
            Ending::Unreadable => true,
            Ending::Fruitless => {
                self.fruitless_tries += 1;
                let since = *self.fruitless_since.get_or_insert(now);
                if self.fruitless_tries < TRIES || now - since < GRACE {
                    return false;
                }
                true
            }
        };
        self.excuse();
        is_reached
    }

    /// Forgets the tries so far, as when the master was down.
    pub(super) fn excuse(&mut self) {
        self.fruitless_tries = 0;
        self.fruitless_since = None;
    }

    /// How long to wait before starting again, having given up `now`.
    pub(super) fn pause(&mut self, now: Instant) -> Duration {
        self.pause = match self.last_given_up.replace(now) {
            Some(before) if now - before < MEMORY => {
                (self.pause * 2).clamp(FIRST_PAUSE, LONGEST_PAUSE)
            }
            _ => Duration::ZERO,
        };
        self.pause
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_takes_several_tries_and_some_time_and_pauses_grow() {
        let start = Instant::now();
        let at = |second| start + Duration::from_secs(second);
        let mut impasse = Impasse::default();
        let (further, fruitless) = (Ending::Further, Ending::Fruitless);

        let tries = [
            (fruitless, 0),
            (fruitless, 60),
            (further, 61),
            (fruitless, 62),
            (fruitless, 63),
            (fruitless, 64),
        ];
        assert!(tries.iter().all(|(ending, second)| !impasse.is_reached(*ending, at(*second))));
        assert!(impasse.is_reached(fruitless, at(72)));
        assert!(impasse.is_reached(Ending::Unreadable, at(73)));

        let pauses = [0, 1, 2, 3, 2000].map(|second| impasse.pause(at(second)).as_secs());
        assert_eq!(pauses, [0, 2, 4, 8, 0]);
    }
}
