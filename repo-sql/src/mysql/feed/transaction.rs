//! Holding a transaction's changes until the log tells how it ended.
//!
//! The log has work that was rolled back, if the transaction also touched something that cannot be:
//! a temporary table, or one without transactions. It has an XA transaction once that is prepared.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use nearcopy_core::Table;
use nearcopy_core::backend::FeedEvent;

use super::statement::Xid;

/// The most bytes that one transaction holds, and that all the prepared ones do.
const MAX_HELD: usize = 4 << 20;
const MAX_PREPARED: usize = 16 << 20;
/// About what it takes to hold anything at all.
const OVERHEAD: usize = 128;

/// Why a table's copy needs more than the rows in the log.
#[derive(Clone, Copy)]
pub(super) enum Loss {
    Missed(&'static str),
    Reshaped(&'static str),
}

impl Loss {
    pub(super) fn of(self, table: &str) -> FeedEvent {
        let table = table.to_owned();
        match self {
            Self::Missed(reason) => FeedEvent::Missed { table, reason },
            Self::Reshaped(reason) => FeedEvent::Reshaped { table, reason },
        }
    }
}

#[derive(Default)]
pub(super) struct Transaction {
    /// Whether it may end by being prepared.
    pub(super) is_xa: bool,
    pub(super) xid: Option<Xid>,
    held: Vec<FeedEvent>,
    /// For each savepoint, how many of `held` came before it.
    savepoints: HashMap<String, usize>,
    weight: usize,
    /// Set once it was too large to hold. Its changes are passed on since, or dropped if it is XA.
    has_overflowed: bool,
    touched: BTreeSet<String>,
    /// Those of the tables touched that no rollback restores.
    irreversible: BTreeSet<String>,
    /// The database and name of each table that it wrote to, and that was not followed then.
    pub(super) passed_over: BTreeSet<[String; 2]>,
    /// No rollback takes these back.
    losses: BTreeMap<String, Loss>,
}

impl Transaction {
    /// Takes changes to `table`.
    pub(super) fn add(&mut self, table: &Table, events: Vec<FeedEvent>, out: &mut Vec<FeedEvent>) {
        if self.touched.insert(table.name.clone()) && table.unwritable.is_some() {
            self.irreversible.insert(table.name.clone());
        }

        let weight = |event: &FeedEvent| match event {
            FeedEvent::Change(change) => change.weight(),
            _ => OVERHEAD,
        };
        self.weight += events.iter().map(weight).sum::<usize>();
        self.held.extend(events);
        self.overflow_if_full(out);
    }

    pub(super) fn lose(&mut self, table: &str, loss: Loss) {
        let known = self.losses.entry(table.to_owned()).or_insert(loss);
        if let Loss::Reshaped(_) = loss {
            *known = loss;
        }
    }

    pub(super) fn set_savepoint(&mut self, name: Option<String>, out: &mut Vec<FeedEvent>) {
        match name {
            Some(name) => {
                self.weight += OVERHEAD + name.len();
                self.savepoints.insert(name, self.held.len());
                self.overflow_if_full(out);
            }
            // It may have taken the place of any other.
            None => self.savepoints.clear(),
        }
    }

    pub(super) fn roll_back_to(&mut self, savepoint: Option<String>) {
        self.undo_after(savepoint.and_then(|name| self.savepoints.get(&name).copied()));
    }

    pub(super) fn roll_back(mut self, out: &mut Vec<FeedEvent>) {
        // Nothing of an XA transaction has been passed on.
        self.has_overflowed &= !self.is_xa;
        self.undo_after(Some(0));
        self.tell_losses(out);
    }

    pub(super) fn commit(mut self, out: &mut Vec<FeedEvent>) {
        if self.is_xa && self.has_overflowed {
            self.lose_touched(Loss::Reshaped("an XA transaction was too large to hold"));
        }
        out.append(&mut self.held);
        self.tell_losses(out);
    }

    fn overflow_if_full(&mut self, out: &mut Vec<FeedEvent>) {
        self.has_overflowed |= self.weight > MAX_HELD;
        if self.has_overflowed {
            self.savepoints.clear();
            out.extend(self.held.drain(..).filter(|_| !self.is_xa));
        }
    }

    /// Keeps only the first `kept` changes, or gives up on their tables if that is not possible.
    fn undo_after(&mut self, kept: Option<usize>) {
        match kept.filter(|_| !self.has_overflowed) {
            Some(kept) => self.held.truncate(kept),
            None => {
                self.lose_touched(Loss::Reshaped("the log has rows of it that were rolled back"))
            }
        }
        for table in self.irreversible.clone() {
            self.lose(&table, Loss::Missed("its engine may have kept rows that were rolled back"));
        }
    }

    fn lose_touched(&mut self, loss: Loss) {
        self.touched.clone().iter().for_each(|table| self.lose(table, loss));
    }

    fn tell_losses(&self, out: &mut Vec<FeedEvent>) {
        out.extend(self.losses.iter().map(|(table, loss)| loss.of(table)));
    }

    fn weight_when_prepared(&self) -> usize {
        let held = if self.has_overflowed { 0 } else { self.weight };
        held + OVERHEAD * (2 + self.touched.len() + self.passed_over.len() + self.losses.len())
    }
}

/// The XA transactions that are prepared, as far as they are known and there is room.
///
/// Their rows stay locked, so their changes are in order wherever their commit comes.
#[derive(Default)]
pub(super) struct Prepared {
    transactions: BTreeMap<Xid, Transaction>,
    weight: usize,
}

impl Prepared {
    pub(super) fn insert(&mut self, mut transaction: Transaction, out: &mut Vec<FeedEvent>) {
        // What it did to tables without transactions shows already.
        for table in transaction.irreversible.clone() {
            transaction.lose(&table, Loss::Missed("an XA transaction wrote to it"));
        }
        transaction.tell_losses(out);

        let Some(xid) = transaction.xid.take() else { return };
        self.take(&xid);
        let weight = self.weight + transaction.weight_when_prepared();
        if weight <= MAX_PREPARED {
            self.weight = weight;
            self.transactions.insert(xid, transaction);
        }
    }

    pub(super) fn take(&mut self, xid: &Xid) -> Option<Transaction> {
        let transaction = self.transactions.remove(xid)?;
        self.weight -= transaction.weight_when_prepared();
        Some(transaction)
    }
}
