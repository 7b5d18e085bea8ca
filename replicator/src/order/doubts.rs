//! Rows that come out wrong when the log is replayed over rows that are ahead of it.
//!
//! Replay heals nearly every such row, since its last change wins. The exception is a change of key
//! that leaves a large value out: it takes the value from the row under the old key, and if that is
//! ahead, it may be another row by now. Such a row is *wrong* until it is read from the master.

use std::collections::BTreeSet;

use nearcopy_core::backend::Change;

use super::rows::{RowId, RowSet};

pub(crate) struct Doubts {
    /// Whether any row may be ahead, and not only those in `ahead`.
    all_are_ahead: bool,
    ahead: RowSet,
    wrong: RowSet,
    /// The tables with more wrong rows than can be listed.
    overflowed: BTreeSet<String>,
    max_weight: usize,
}

impl Doubts {
    /// For a replay over rows that are level with the log.
    pub(crate) fn over_level_rows(max_weight: usize) -> Self {
        Self {
            all_are_ahead: false,
            ahead: RowSet::default(),
            wrong: RowSet::default(),
            overflowed: BTreeSet::new(),
            max_weight,
        }
    }

    /// For a replay over rows of which any may be ahead.
    pub(crate) fn over_any_rows(max_weight: usize) -> Self {
        Self { all_are_ahead: true, ..Self::over_level_rows(max_weight) }
    }

    /// Records that replay has passed all rows that were ahead.
    pub(crate) fn caught_up(&mut self) {
        self.all_are_ahead = false;
        self.ahead = RowSet::default();
    }

    /// Takes in the next change of the replay.
    pub(crate) fn replay(&mut self, change: &Change) {
        match change {
            Change::Patch { row, from, .. } if row.key() != *from => {
                let source = RowId::new(&row.table().name, from.clone());
                let source_is_doubtful = self.clear(&source) || self.all_are_ahead;

                self.clear(&RowId::of(row));
                if source_is_doubtful {
                    self.mark_wrong(RowId::of(row));
                }
            }
            // It leaves the row as doubtful as it was.
            Change::Patch { .. } => {}
            _ if self.ahead.is_empty() && self.wrong.is_empty() => {}
            Change::Put(_) | Change::Delete(..) => {
                RowId::all_of(change).for_each(|row| _ = self.clear(&row));
            }
            Change::Truncate(table) => {
                self.ahead.remove_table(&table.name);
                self.wrong.remove_table(&table.name);
            }
        }
    }

    /// Records that `row` was just set to what the master has now.
    pub(crate) fn mark_ahead(&mut self, row: RowId) {
        self.wrong.remove(&row);
        if self.ahead.weight() > self.max_weight {
            self.all_are_ahead = true;
        } else {
            self.ahead.insert(row);
        }
    }

    pub(crate) fn mark_wrong(&mut self, row: RowId) {
        if self.wrong.weight() > self.max_weight {
            self.mark_all_wrong(&row.table);
        } else if !self.overflowed.contains(&row.table) {
            self.wrong.insert(row);
        }
    }

    pub(crate) fn mark_all_wrong(&mut self, table: &str) {
        self.wrong.remove_table(table);
        self.overflowed.insert(table.to_owned());
    }

    /// Adds what is wrong by another account of the same replay.
    pub(crate) fn merge(&mut self, other: Self) {
        other.overflowed.iter().for_each(|table| self.mark_all_wrong(table));
        other.wrong.into_rows().into_iter().for_each(|row| self.mark_wrong(row));
    }

    pub(crate) fn wrong(&self) -> &BTreeSet<RowId> {
        self.wrong.rows()
    }

    pub(crate) fn overflowed(&self) -> &BTreeSet<String> {
        &self.overflowed
    }

    /// Whether `row` was ahead or wrong.
    fn clear(&mut self, row: &RowId) -> bool {
        let was_ahead = self.ahead.remove(row);
        self.wrong.remove(row) || was_ahead
    }
}

#[cfg(test)]
mod tests {
    use nearcopy_core::{Column, Row, Table, Type, Value};

    use super::*;

    fn row(key: i64) -> Row {
        let table = Table::builder("t")
            .column(Column::new("id", Type::Int))
            .column(Column::new("body", Type::Text).nullable())
            .key(["id"]);
        Row::new(table.build().unwrap(), vec![key.into(), Value::Null]).unwrap()
    }

    fn rekey(from: i64, to: i64) -> Change {
        Change::Patch { row: row(to), kept: vec![1], from: from.into() }
    }

    fn wrong_keys(doubts: &Doubts) -> Vec<i64> {
        doubts.wrong().iter().filter_map(|row| row.key[0].as_i64()).collect()
    }

    #[test]
    fn doubt_follows_a_row_from_key_to_key_until_it_is_logged_whole() {
        let mut doubts = Doubts::over_level_rows(usize::MAX);
        doubts.mark_ahead(RowId::of(&row(1)));

        for change in [rekey(7, 8), rekey(1, 2), rekey(2, 2), rekey(2, 3)] {
            doubts.replay(&change);
        }
        assert_eq!(wrong_keys(&doubts), [3]);

        doubts.replay(&Change::Put(row(3)));
        assert!(doubts.wrong().is_empty());
    }

    #[test]
    fn too_many_wrong_rows_condemn_their_table() {
        let mut doubts = Doubts::over_any_rows(1000);
        (0..100).for_each(|key| doubts.replay(&rekey(key, key + 100)));

        assert!(doubts.wrong().is_empty());
        assert!(doubts.overflowed().contains("t"));
    }
}
