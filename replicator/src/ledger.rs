//! The ticket rule, which orders observations of the master without holding a lock across them.
//!
//! - Take a ticket before observing rows on the master.
//! - Apply the observation only if nothing was applied to those rows since the ticket.
//! - Otherwise you are done with each row that was applied under a ticket from after the moment you
//!   care about. Read the others again.
//! - A transaction notes its rows before it commits, and whoever applies one must apply them all.

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;

use foldhash::{HashMap, HashSet};
use nearcopy_core::{Key, Row};
use parking_lot::Mutex;

/// Past this many stamps, all are dropped and every open ticket is void.
const MAX_STAMPS: usize = 200_000;

/// A table's name and a key.
pub(crate) type RowId = (String, Key);

pub(crate) fn id_of(row: &Row) -> RowId {
    (row.table().name.clone(), row.key())
}

/// A reading of the ledger's clock. While it lives, what is applied after it is remembered.
pub(crate) struct Ticket {
    pub(crate) number: u64,
    ledger: Arc<Mutex<Ledger>>,
}

impl Ticket {
    pub(crate) fn take(ledger: &Arc<Mutex<Ledger>>) -> Self {
        let mut locked = ledger.lock();
        let number = locked.tick();
        locked.open.insert(number);
        Self { number, ledger: ledger.clone() }
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        let ledger = &mut *self.ledger.lock();
        ledger.open.remove(&self.number);
        let oldest = ledger.open.first().copied().unwrap_or(u64::MAX);
        while let Some((at, row)) = ledger.history.pop_front_if(|(at, _)| *at < oldest) {
            if ledger.stamps.get(&row).is_some_and(|stamp| stamp.at == at) {
                ledger.stamps.remove(&row);
            }
        }
    }
}

#[derive(Clone, Copy, Default)]
struct Stamp {
    /// When the row was last applied.
    at: u64,
    /// What was applied is no older than the master's row was at this time.
    ticket: u64,
}

/// When something happened to a table whose rows cannot be listed.
#[derive(Clone, Copy, Default)]
struct Upheaval {
    any_row: u64,
    /// Rows may have gone or changed on the master, so earlier sightings of one are void.
    present_rows: u64,
}

/// A transaction that is between its two commits.
#[derive(Clone)]
pub(crate) struct Noted {
    pub(crate) rows: Vec<RowId>,
    /// The tables with changes that are not listed.
    pub(crate) wholesale: BTreeSet<String>,
    pub(crate) token: Option<String>,
    /// Whether the replica has a note of it.
    pub(crate) stored: bool,
    /// Since when nobody waits for it, and it is left to recovery.
    pub(crate) orphaned: Option<tokio::time::Instant>,
}

#[derive(Default)]
pub(crate) struct Ledger {
    clock: u64,
    open: BTreeSet<u64>,
    stamps: HashMap<RowId, Stamp>,
    history: VecDeque<(u64, RowId)>,
    upheavals: HashMap<String, Upheaval>,
    /// Tickets before this are void.
    floor: u64,
    /// The feed has delivered all that was committed before this time.
    pub(crate) feed_horizon: u64,
    pub(crate) noted: HashMap<u64, Noted>,
    noted_by_row: HashMap<RowId, Vec<u64>>,
}

impl Ledger {
    pub(crate) fn tick(&mut self) -> u64 {
        self.clock += 1;
        self.clock
    }

    /// Moves the clock past a number that an earlier run gave out.
    pub(crate) fn advance(&mut self, past: u64) {
        self.clock = self.clock.max(past);
    }

    /// Whether an observation of `row` under `ticket`, which found it `present` or not, may be applied.
    pub(crate) fn allows(&self, ticket: u64, row: &RowId, present: bool) -> bool {
        let upheaval = self.upheavals.get(&row.0).copied().unwrap_or_default();
        let stamped = self.stamps.get(row).map_or(0, |stamp| stamp.at);
        self.floor.max(stamped).max(upheaval.any_row).max(if present {
            upheaval.present_rows
        } else {
            0
        }) < ticket
    }

    /// Whether the replica has `row` as the master had it at `since`, or later.
    pub(crate) fn is_settled(&self, since: u64, row: &RowId) -> bool {
        self.stamps.get(row).is_some_and(|stamp| stamp.ticket >= since)
    }

    pub(crate) fn has_open_tickets(&self) -> bool {
        !self.open.is_empty()
    }

    /// Records that `rows` are being applied as they were at `ticket` or later.
    pub(crate) fn stamp(&mut self, ticket: u64, rows: impl IntoIterator<Item = RowId>) {
        let at = self.tick();
        for row in rows {
            let stamp = self.stamps.entry(row.clone()).or_default();
            *stamp = Stamp { at, ticket: stamp.ticket.max(ticket) };
            self.history.push_back((at, row));
        }
        if self.history.len() > MAX_STAMPS {
            self.void_tickets();
        }
    }

    pub(crate) fn void_tickets(&mut self) {
        (self.floor, self.stamps, self.history) =
            (self.tick(), HashMap::default(), VecDeque::new());
    }

    /// Voids open tickets for all rows of `table`, or only for those that they found present.
    pub(crate) fn upheave(&mut self, table: &str, any_row: bool) {
        let now = self.tick();
        let upheaval = self.upheavals.entry(table.to_owned()).or_default();
        *(if any_row { &mut upheaval.any_row } else { &mut upheaval.present_rows }) = now;
    }

    pub(crate) fn note(&mut self, id: u64, noted: Noted) {
        noted
            .rows
            .iter()
            .for_each(|row| self.noted_by_row.entry(row.clone()).or_default().push(id));
        self.noted.insert(id, noted);
    }

    pub(crate) fn release(&mut self, id: u64) -> Option<Noted> {
        let noted = self.noted.remove(&id)?;
        for row in &noted.rows {
            if self.noted_by_row.get_mut(row).is_some_and(|ids| {
                ids.retain(|other| *other != id);
                ids.is_empty()
            }) {
                self.noted_by_row.remove(row);
            }
        }
        Some(noted)
    }

    /// Unties the rows of a table that is gone, which can be read no more, from all others.
    pub(crate) fn forget(&mut self, table: &str) {
        self.noted.values_mut().for_each(|noted| noted.rows.retain(|row| row.0 != table));
        self.noted_by_row.retain(|row, _| row.0 != table);
    }

    pub(crate) fn is_noted(&self, row: &Row) -> bool {
        !self.noted.is_empty() && self.noted_by_row.contains_key(&id_of(row))
    }

    /// `rows`, and all that noted transactions tie to them.
    pub(crate) fn closure(&self, rows: impl IntoIterator<Item = RowId>) -> HashSet<RowId> {
        let (mut pending, mut closed, mut seen) =
            (Vec::from_iter(rows), HashSet::default(), HashSet::default());
        while let Some(row) = pending.pop() {
            for id in
                self.noted_by_row.get(&row).into_iter().flatten().filter(|id| seen.insert(**id))
            {
                pending.extend(
                    self.noted.get(id).into_iter().flat_map(|noted| noted.rows.iter().cloned()),
                );
            }
            closed.insert(row);
        }
        closed
    }
}
