//! The bank's tables, and what its clients know together.

use std::fmt;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU64};

use crate::harness::until;

pub(super) const ACCOUNTS: usize = 12;

/// The balances add up to zero. An account's entries add up to its balance, and are as many as its
/// version.
pub(super) const SCHEMA: &str = "
    CREATE TABLE account (id int PRIMARY KEY, balance bigint NOT NULL, version bigint NOT NULL);
    CREATE TABLE ledger (
        id bigserial PRIMARY KEY, account_id int NOT NULL REFERENCES account, amount int NOT NULL);
    CREATE INDEX ON ledger (account_id);
    INSERT INTO account SELECT n, 0, 0 FROM generate_series(0, 11) n;

    CREATE FUNCTION record() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
        NEW.version := OLD.version + 1;
        INSERT INTO ledger (account_id, amount) VALUES (NEW.id, NEW.balance - OLD.balance);
        RETURN NEW;
    END $$;
    CREATE TRIGGER record BEFORE UPDATE ON account FOR EACH ROW EXECUTE FUNCTION record();

    CREATE FUNCTION transfer(low int, high int, amount int) RETURNS SETOF account LANGUAGE sql AS $$
        UPDATE account SET balance = balance - amount WHERE id = low;
        UPDATE account SET balance = balance + amount WHERE id = high;
        SELECT * FROM account WHERE id IN (low, high);
    $$;";

/// How many times an account has been changed.
#[derive(Clone, Copy)]
pub(super) struct Version {
    pub(super) account: usize,
    pub(super) number: i64,
}

/// The rows of an answer that has only integers. A null counts as zero.
pub(super) fn numbers<const N: usize>(rows: &str) -> Vec<[i64; N]> {
    let number = |text: &str| if text.is_empty() { 0 } else { text.parse().unwrap() };
    rows.lines().map(|row| Vec::from_iter(row.split('|').map(number)).try_into().unwrap()).collect()
}

#[derive(Default)]
pub(super) struct Books {
    /// The latest version of each account whose commit the front has acknowledged.
    acknowledged: [AtomicI64; ACCOUNTS],
    transfers: AtomicU64,
    reads: AtomicU64,
    is_closed: AtomicBool,
}

impl Books {
    pub(super) fn acknowledge(&self, versions: &[Version]) {
        for version in versions {
            self.acknowledged[version.account].fetch_max(version.number, SeqCst);
        }
        self.transfers.fetch_add(u64::from(!versions.is_empty()), SeqCst);
    }

    /// The versions that a read must show if it begins now.
    pub(super) fn begin_read(&self) -> [i64; ACCOUNTS] {
        self.reads.fetch_add(1, SeqCst);
        self.acknowledged.each_ref().map(|version| version.load(SeqCst))
    }

    pub(super) fn is_open(&self) -> bool {
        !self.is_closed.load(SeqCst)
    }

    /// Waits until `condition` holds, but not for clients that have failed.
    #[track_caller]
    pub(super) fn until(&self, what: &str, mut condition: impl FnMut() -> bool) {
        until(what, || {
            assert!(self.is_open(), "a client has failed");
            condition()
        });
    }

    /// Waits until the front has served some more transfers and reads.
    pub(super) fn await_work(&self) {
        let (transfers, reads) = (self.transfers.load(SeqCst), self.reads.load(SeqCst));
        self.until("the clients get on", || {
            self.transfers.load(SeqCst) > transfers + 25 && self.reads.load(SeqCst) > reads + 100
        });
    }
}

impl fmt::Display for Books {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} transfers, {} reads", self.transfers.load(SeqCst), self.reads.load(SeqCst))
    }
}

/// Closes the bank when it is dropped, so that one thread's panic ends the others.
pub(super) struct Closing<'a>(pub(super) &'a Books);

impl Drop for Closing<'_> {
    fn drop(&mut self) {
        self.0.is_closed.store(true, SeqCst);
    }
}
