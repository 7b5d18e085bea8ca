//! The faults of the feed. Each lasts while the clients work, and fails unless it has taken effect.

use super::Bank;
use crate::harness::Fault;

const WALSENDER: &str = "SELECT active_pid FROM pg_replication_slots WHERE active";

#[derive(Clone, Copy, Debug)]
pub(super) enum FeedFault {
    Stall,
    Cut,
    Termination,
    LostSlot,
}

impl FeedFault {
    pub(super) const ALL: [Self; 4] = [Self::Stall, Self::Cut, Self::Termination, Self::LostSlot];

    pub(super) fn inflict(self, bank: &Bank) {
        match self {
            Self::Stall => stall(bank),
            Self::Cut => cut(bank),
            Self::Termination => terminate(bank),
            Self::LostSlot => {
                cut(bank);
                drop_slot(bank);
            }
        }
        bank.proxy.set(Fault::None);
    }
}

fn stall(bank: &Bank) {
    bank.proxy.set(Fault::StallFeed);
    bank.books.await_work();

    let mut wire = bank.back_door();
    let position = wire.sql("SELECT pg_current_wal_insert_lsn()");
    bank.books.await_work();
    let is_behind = format!("SELECT bool_and(write_lsn < '{position}') FROM pg_stat_replication");
    assert_ne!(wire.sql(&is_behind), "f", "the feed was not stalled");
}

fn cut(bank: &Bank) {
    bank.proxy.set(Fault::CutFeed);
    bank.books.until("the feed is down", || bank.front.sidecar.status()["feed"]["state"] == "down");
    bank.books.await_work();
}

fn terminate(bank: &Bank) {
    let mut wire = bank.back_door();
    let mut ended = String::new();
    bank.books.until("the walsender is terminated", || {
        ended = wire.sql(&format!("{WALSENDER} AND pg_terminate_backend(active_pid)"));
        !ended.is_empty()
    });
    bank.books.until("another walsender has the slot", || {
        wire.sql(WALSENDER).lines().any(|process| process != ended)
    });
}

fn drop_slot(bank: &Bank) {
    let mut wire = bank.back_door();
    let drop = "SELECT slot_name, pg_drop_replication_slot(slot_name) FROM pg_replication_slots";
    // It fails until the walsender has noticed the cut.
    bank.books.until("the slot is dropped", || wire.try_sql(drop).is_ok_and(|row| !row.is_empty()));
    // No log is kept of these transfers, so only a resync brings them.
    bank.books.await_work();
}
