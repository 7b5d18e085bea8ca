//! The clock that tickets are read from, and what happened to each row while one was open.

use std::collections::{BTreeSet, VecDeque};

use foldhash::HashMap;

use super::rows::RowId;

#[derive(Clone, Copy, Default)]
struct Stamp {
    /// When the row was last applied to its copy.
    applied_at: u64,
    /// What was applied is no older than the master's row was at this time.
    as_of: u64,
    /// When the feed last gave it to a new copy that is being loaded.
    loaded_at: u64,
}

pub(crate) struct Stamps {
    clock: u64,
    open_tickets: BTreeSet<u64>,
    by_row: HashMap<RowId, Stamp>,
    /// Each stamping, oldest first, so that it can be forgotten once no ticket is older.
    history: VecDeque<(u64, RowId)>,
    weight: usize,
    max_weight: usize,
    /// Tickets from before these times are void: for one table, and for all.
    table_voided_at: HashMap<String, u64>,
    voided_at: u64,
    /// When the feed last changed more of a table than could be listed.
    table_fed_at: HashMap<String, u64>,
    /// The feed has applied all that was committed before this time.
    feed_horizon: u64,
}

impl Stamps {
    pub(super) fn new(max_weight: usize) -> Self {
        Self {
            clock: 0,
            open_tickets: BTreeSet::new(),
            by_row: HashMap::default(),
            history: VecDeque::new(),
            weight: 0,
            max_weight,
            table_voided_at: HashMap::default(),
            voided_at: 0,
            table_fed_at: HashMap::default(),
            feed_horizon: 0,
        }
    }

    pub(crate) fn tick(&mut self) -> u64 {
        self.clock += 1;
        self.clock
    }

    /// Moves the clock past a number that an earlier run gave out.
    pub(crate) fn advance_past(&mut self, number: u64) {
        self.clock = self.clock.max(number);
    }

    pub(super) fn open_ticket(&mut self) -> u64 {
        let number = self.tick();
        self.open_tickets.insert(number);
        number
    }

    pub(super) fn close_ticket(&mut self, number: u64) {
        self.open_tickets.remove(&number);

        let oldest = self.open_tickets.first().copied().unwrap_or(u64::MAX);
        while let Some((at, row)) = self.history.pop_front_if(|(at, _)| *at < oldest) {
            self.weight -= 2 * row.weight();
            let is_last = |stamp: &Stamp| stamp.applied_at.max(stamp.loaded_at) == at;
            if self.by_row.get(&row).is_some_and(is_last) {
                self.by_row.remove(&row);
            }
        }
    }

    pub(crate) fn has_open_tickets(&self) -> bool {
        !self.open_tickets.is_empty()
    }

    /// Whether an observation of `row` under `ticket` may be applied.
    pub(crate) fn allows(&self, ticket: u64, row: &RowId) -> bool {
        let table_voided_at = self.table_voided_at.get(&row.table).copied().unwrap_or(0);
        self.voided_at.max(table_voided_at).max(self.of(row).applied_at) < ticket
    }

    /// Whether the copy has `row` as the master had it at `since`, or later.
    pub(crate) fn is_fresh(&self, since: u64, row: &RowId) -> bool {
        self.of(row).as_of >= since
    }

    /// Whether a change to `row` may have reached the copy since `ticket`. Beginning a new copy
    /// voids tickets too, but brings no change.
    pub(crate) fn was_heard_of_since(&self, ticket: u64, row: &RowId) -> bool {
        let table_fed_at = self.table_fed_at.get(&row.table).copied().unwrap_or(0);
        self.voided_at.max(table_fed_at).max(self.of(row).applied_at) > ticket
    }

    pub(crate) fn was_loaded_since(&self, ticket: u64, row: &RowId) -> bool {
        self.of(row).loaded_at > ticket
    }

    /// Records that `rows` were applied as they were at the time `as_of`, or later.
    pub(crate) fn applied(&mut self, as_of: u64, rows: impl IntoIterator<Item = RowId>) {
        self.stamp(rows, |stamp, now| {
            stamp.applied_at = now;
            stamp.as_of = stamp.as_of.max(as_of);
        });
    }

    /// Records that the feed gave `rows` to a new copy.
    pub(crate) fn loaded(&mut self, rows: impl IntoIterator<Item = RowId>) {
        self.stamp(rows, |stamp, now| stamp.loaded_at = now);
    }

    /// Voids all open tickets, for a table whose changes cannot be listed.
    pub(crate) fn void_table(&mut self, table: &str) {
        let now = self.tick();
        self.table_voided_at.insert(table.to_owned(), now);
    }

    /// The same, where the feed has brought those changes.
    pub(crate) fn void_fed_table(&mut self, table: &str) {
        self.void_table(table);
        self.table_fed_at.insert(table.to_owned(), self.clock);
    }

    pub(crate) fn void_all(&mut self) {
        self.voided_at = self.tick();
        self.table_voided_at = HashMap::default();
        self.table_fed_at = HashMap::default();
        self.by_row = HashMap::default();
        self.history = VecDeque::new();
        self.weight = 0;
    }

    /// What the feed applies from now on is no older than the master's rows were at this time.
    pub(crate) fn feed_horizon(&self) -> u64 {
        self.feed_horizon
    }

    /// Records that the feed has applied all that was committed before `ticket`.
    pub(crate) fn feed_has_passed(&mut self, ticket: u64) {
        self.feed_horizon = self.feed_horizon.max(ticket);
    }

    fn of(&self, row: &RowId) -> Stamp {
        self.by_row.get(row).copied().unwrap_or_default()
    }

    fn stamp(&mut self, rows: impl IntoIterator<Item = RowId>, change: impl Fn(&mut Stamp, u64)) {
        if !self.has_open_tickets() {
            return;
        }

        let now = self.tick();
        for row in rows {
            self.weight += 2 * row.weight();
            if self.weight > self.max_weight {
                return self.void_all();
            }
            change(self.by_row.entry(row.clone()).or_default(), now);
            self.history.push_back((now, row));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn row(key: i64) -> RowId {
        RowId::new("t", key.into())
    }

    #[test]
    fn an_observation_yields_to_whatever_was_applied_since_its_ticket() {
        let mut stamps = Stamps::new(usize::MAX);
        let earlier = stamps.open_ticket();
        let later = stamps.open_ticket();
        stamps.applied(earlier, [row(1)]);

        assert!(!stamps.allows(later, &row(1)), "the order of the two is unknown");
        assert!(!stamps.is_fresh(later, &row(1)));
        assert!(stamps.is_fresh(earlier, &row(1)));
        assert!(stamps.allows(later, &row(2)));
    }

    #[test]
    fn stamps_are_forgotten_with_the_last_ticket_that_is_older() {
        let mut stamps = Stamps::new(usize::MAX);
        let ticket = stamps.open_ticket();
        stamps.applied(ticket, [row(1), row(2)]);
        stamps.loaded([row(1)]);
        stamps.close_ticket(ticket);

        assert_eq!((stamps.by_row.len(), stamps.weight), (0, 0));
    }

    #[test]
    fn past_the_limit_every_open_ticket_is_void() {
        let mut stamps = Stamps::new(10 * row(0).weight());
        let ticket = stamps.open_ticket();
        stamps.applied(ticket, (0..100).map(row));

        assert!(stamps.by_row.is_empty());
        assert!(!stamps.allows(ticket, &row(1000)));
    }

    #[test]
    fn beginning_a_new_copy_is_no_news_of_a_row() {
        let (mut stamps, row) = (Stamps::new(usize::MAX), row(1));
        let ticket = stamps.open_ticket();
        stamps.void_table("t");
        assert!(!stamps.allows(ticket, &row) && !stamps.was_heard_of_since(ticket, &row));

        stamps.void_fed_table("t");
        assert!(stamps.was_heard_of_since(ticket, &row));
    }
}
