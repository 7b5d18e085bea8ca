//! How far the copy is ahead of the feed.
//!
//! A row that is read from the master while the feed lags, or is down, is newer than the changes
//! that the feed has yet to deliver. Applied one by one, those would take it back. So the feed
//! gathers them, and applies all up to the end of the lead as one step.
//!
//! ```text
//! log:   ---- v1 ------ v2 ------ v3 ---- v4 ---->
//!            ^ applied      ^ read    ^ end of the lead
//! copy:  shows v1, then v2 when it is read, then v3 when the feed gets to the end
//! ```
//!
//! Steady reads could move the end on as fast as the feed follows. So once the feed is where the
//! lead first ended, the end moves no further, and reads that need that wait for the step.

use nearcopy_core::capability::Position;

#[derive(Default)]
pub(crate) struct Lead {
    /// None while the copy is level with the feed.
    end: Option<Position>,
    /// Where it first ended after the last step, if that was measured.
    first_end: Option<Position>,
    /// Whether reads may no longer move the end.
    is_fixed: bool,
    /// Whether the feed has decided on its next step, which no new row may get ahead of.
    sealed: bool,
}

impl Lead {
    pub(crate) fn exists(&self) -> bool {
        self.end.is_some()
    }

    /// Whether a step of the feed that ends at `position` makes the copy level.
    pub(crate) fn ends_by(&self, position: Position) -> bool {
        self.end.is_some_and(|end| end <= position)
    }

    /// Records that the copy gets ahead of a feed that is down. Its next session measures how far.
    pub(crate) fn begin_unmeasured(&mut self) {
        self.end.get_or_insert_default();
    }

    /// Keeps the feed from stopping before `position`, from the first step that is not sealed.
    pub(crate) fn extend(&mut self, position: Position) {
        self.end = self.end.max(Some(position));
        self.first_end.get_or_insert(position);
    }

    /// The same for a read, if the end may still move. Tells whether rows from `position` may get
    /// ahead of the next step.
    pub(crate) fn request(&mut self, position: Position) -> bool {
        if !self.is_fixed {
            self.extend(position);
        }
        !self.sealed && self.end.is_some_and(|end| end >= position)
    }

    /// Whether reads may have to wait for the next step.
    pub(crate) fn holds_up_reads(&self) -> bool {
        self.sealed || self.is_fixed
    }

    /// Records that a step would end at `position` but for the lead.
    pub(crate) fn held_back_step(&mut self, position: Position) {
        self.is_fixed |= self.first_end.is_some_and(|first_end| first_end <= position);
    }

    /// Whether a step may end at `position`.
    pub(crate) fn allows_step_to(&self, position: Position) -> bool {
        self.sealed || self.end.is_none_or(|end| end <= position)
    }

    pub(crate) fn seal(&mut self) {
        self.sealed = true;
    }

    pub(crate) fn step_applied(&mut self, position: Position) {
        let end = self.end.filter(|end| *end > position);
        *self = Self { end, first_end: end, ..Self::default() };
    }

    /// The next session may be in another log, where the positions of this one mean nothing.
    pub(crate) fn session_ended(&mut self) {
        *self = Self { end: self.end.map(|_| Position::default()), ..Self::default() };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lead_that_grows_during_a_sealed_step_holds_back_the_next() {
        let mut lead = Lead::default();
        lead.extend(Position(10));
        assert!(!lead.allows_step_to(Position(9)));

        lead.seal();
        lead.extend(Position(20));
        assert!(lead.allows_step_to(Position(10)));

        lead.step_applied(Position(10));
        assert!(!lead.allows_step_to(Position(19)));
        lead.step_applied(Position(20));
        assert!(!lead.exists());
    }

    #[test]
    fn reads_move_the_end_only_until_the_feed_is_where_it_first_was() {
        let mut lead = Lead::default();
        assert!(lead.request(Position(10)));
        lead.held_back_step(Position(9));
        assert!(lead.request(Position(20)));

        lead.held_back_step(Position(10));
        assert!(lead.request(Position(20)) && !lead.request(Position(30)));
        assert!(lead.allows_step_to(Position(20)));

        lead.step_applied(Position(20));
        assert!(lead.request(Position(30)));
    }
}
