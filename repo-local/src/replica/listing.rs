//! Telling the caller what a batch did, in bounded memory.
//!
//! A small batch can remove or patch rows of any size, so its own weight bounds nothing.

use std::collections::BTreeMap;

use nearcopy_core::backend::Applied;
use nearcopy_core::{Key, Row, Table, Written};

const MAX_INCOMPLETE: usize = 10_000;

pub(super) struct Listing {
    applied: Applied,
    /// By table name and key.
    incomplete: BTreeMap<(String, Key), Table>,
    /// The bytes that are left for changed rows. The last row may overdraw them.
    room_for_rows: usize,
    /// The same for the keys of incomplete rows.
    room_for_keys: usize,
}

impl Listing {
    /// Lists up to about `bytes` of changed rows.
    pub(super) fn new(bytes: usize) -> Self {
        Self {
            applied: Applied::default(),
            incomplete: BTreeMap::new(),
            room_for_rows: bytes,
            room_for_keys: bytes / 4,
        }
    }

    pub(super) fn changed(&mut self, table: &Table, written: Written) {
        if self.room_for_rows == 0 || self.applied.unlisted.contains(&table.name) {
            return self.leave_out(table);
        }

        let weight = written.old.iter().chain(&written.new).map(Row::weight).sum();
        self.room_for_rows = self.room_for_rows.saturating_sub(weight);
        self.applied.rows.push(written);
    }

    /// Names `table` in place of its rows.
    pub(super) fn leave_out(&mut self, table: &Table) {
        if self.applied.unlisted.contains(&table.name) {
            return;
        }

        self.applied.unlisted.insert(table.name.clone());
        self.applied.rows.retain(|written| {
            written.old.iter().chain(&written.new).all(|row| row.table().name != table.name)
        });
    }

    pub(super) fn incomplete(&mut self, table: &Table, key: Key) {
        if self.room_for_keys == 0 || self.incomplete.len() >= MAX_INCOMPLETE {
            self.applied.incomplete_tables.insert(table.name.clone());
            return;
        }

        self.room_for_keys = self.room_for_keys.saturating_sub(key.weight());
        self.incomplete.insert((table.name.clone(), key), table.clone());
    }

    /// Records that the row under `key` is known, or known to be gone.
    pub(super) fn complete(&mut self, table: &Table, key: &Key) {
        if !self.incomplete.is_empty()
            && self.incomplete.remove(&(table.name.clone(), key.clone())).is_some()
        {
            self.room_for_keys += key.weight();
        }
    }

    pub(super) fn finish(mut self) -> Applied {
        self.applied.incomplete =
            self.incomplete.into_iter().map(|((_, key), table)| (table, key)).collect();
        self.applied
    }
}
