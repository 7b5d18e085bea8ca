//! Deciding when the log has no relay, and whether this member should be it.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use nearcopy_core::backend::{LogPlace, Mirror, Waypoint, random};

use super::session::{Read, Session};
use crate::format::SnapshotInfo;
use crate::seat::Seat;

/// A relay that has written nothing for this long is replaced.
pub(super) const LEASE: Duration = Duration::from_secs(6);
/// The same for one whose connection is gone.
const DESERTED: Duration = Duration::from_secs(1);
/// A member that lacks something leaves the office to others for this much longer.
pub(super) const DEFERENCE: Duration = Duration::from_secs(3);
const TICK: Duration = Duration::from_millis(50);

/// A log that nobody writes, and what a relay would start from.
pub(crate) struct Vacancy {
    /// Its last message. With the term 0, the relay starts another history after that.
    pub(crate) last: LogPlace,
    /// Where the log has left the master, if this member's copy has all up to there.
    pub(crate) continues: Option<Waypoint>,
    pub(crate) terms: Vec<LogPlace>,
    pub(crate) snapshots: BTreeMap<String, SnapshotInfo>,
}

impl Vacancy {
    pub(super) fn for_new_history(sequence: u64) -> Self {
        let last = LogPlace { term: 0, sequence };
        Self { last, continues: None, terms: Vec::new(), snapshots: BTreeMap::new() }
    }
}

pub(super) fn is_candidate(seat: &Seat, mirror: &dyn Mirror) -> bool {
    let is_willing =
        seat.options().relay && seat.view.borrow().is_whole && !seat.view.borrow().is_resigning;
    is_willing && mirror.is_whole() && !mirror.has_failed()
}

/// A member that reaches another database would take the fleet there, so all others come first.
pub(super) fn deference_for_master(seat: &Seat) -> Duration {
    let own = seat.sighting.borrow().identity.clone();
    let is_other = own.zip(seat.charter()).is_some_and(|(own, charter)| own != charter.identity);
    if is_other { 2 * DEFERENCE } else { Duration::ZERO }
}

impl Session<'_> {
    pub(super) async fn await_vacancy(&self) -> Vacancy {
        // So that a thousand members do not all claim at once.
        let jitter = Duration::from_millis(random() % 400);
        loop {
            tokio::time::sleep(TICK).await;
            // Snapshots cost the master nothing, and a relay that lacks a table must scan it.
            if !is_candidate(self.seat, &**self.mirror) || self.loads.load(Relaxed) > 0 {
                continue;
            }

            let last = self.last_read();
            let read = self.read.lock().clone();
            let is_complete = !read.has_unapplied && self.mirror.lacking().is_empty();
            let lease = if self.deserted.load(Relaxed) == last.term { DESERTED } else { LEASE };
            let lacks = if is_complete { Duration::ZERO } else { DEFERENCE };
            let deference = lacks.max(deference_for_master(self.seat));

            let is_silent = self.silence.length() > lease + deference + jitter;
            if !(is_silent || (is_complete && self.is_better_placed(jitter))) {
                continue;
            }
            // No step may be on its way to the store, though one that is held back can be dropped.
            if self.silence.length().is_zero() {
                continue;
            }
            if read.has_unapplied {
                return Vacancy::for_new_history(last.sequence);
            }
            return self.vacancy(last, read);
        }
    }

    /// Whether the relay has long failed to reach a master that this member does reach.
    fn is_better_placed(&self, jitter: Duration) -> bool {
        let Some(doubted_since) = self.seat.view.borrow().relay_lacks_master else { return false };
        let up_since = self.seat.sighting.borrow().up_since;
        up_since.is_some_and(|up_since| up_since.max(doubted_since).elapsed() > LEASE + jitter)
    }

    fn vacancy(&self, last: LogPlace, read: Read) -> Vacancy {
        let view = self.seat.view.borrow();
        let mut terms =
            view.adopted.as_ref().map(|it| it.directory.terms.clone()).unwrap_or_default();
        let is_later = |start: &LogPlace| terms.iter().all(|known| known.term != start.term);
        let later = Vec::from_iter(read.terms.into_iter().filter(is_later));
        terms.extend(later);
        terms.sort_by_key(|start| start.sequence);

        let continues = Some(read.point.waypoint);
        Vacancy { last, continues, terms, snapshots: view.snapshots.clone() }
    }
}
