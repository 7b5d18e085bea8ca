//! Reads through the front, each checked against its promises.

use rand::Rng;
use rand::rngs::StdRng;

use super::BALANCES;
use super::books::{ACCOUNTS, Books, numbers};
use crate::harness::Wire;

pub(super) struct Session<'a> {
    pub(super) wire: Wire,
    books: &'a Books,
    /// The latest version of each account that this session has read.
    seen: [i64; ACCOUNTS],
}

impl<'a> Session<'a> {
    pub(super) fn new(wire: Wire, books: &'a Books) -> Self {
        Self { wire, books, seen: [0; ACCOUNTS] }
    }

    /// Makes a few reads, at times in a transaction.
    pub(super) fn audit(&mut self, random: &mut StdRng) {
        let in_transaction = random.random_ratio(1, 5);
        if in_transaction {
            self.wire.sql("BEGIN");
        }
        for _ in 0..2 {
            match random.random_range(0..5) {
                0 => self.read_total(),
                1 => self.read_balances(random),
                _ => self.read_account(random.random_range(0..ACCOUNTS), random),
            }
        }
        if in_transaction {
            self.wire.sql("COMMIT");
        }
    }

    pub(super) fn read_account(&mut self, id: usize, random: &mut StdRng) {
        match random.random_range(0..3) {
            0 => self.read_with_ledger(id, random),
            1 => self.read_version(id, &format!("SELECT version FROM account WHERE id = {id}")),
            // Only the trigger writes to this table.
            _ => self
                .read_version(id, &format!("SELECT count(*) FROM ledger WHERE account_id = {id}")),
        }
    }

    fn read_version(&mut self, id: usize, query: &str) {
        let acknowledged = self.books.begin_read();
        let version = self.wire.sql(query).parse().unwrap();
        self.observe(id, version, acknowledged[id], query);
    }

    fn read_total(&mut self) {
        self.books.begin_read();
        assert_eq!(self.wire.sql("SELECT sum(balance) FROM account"), "0", "a torn transfer");
    }

    fn read_balances(&mut self, random: &mut StdRng) {
        let query = sometimes_passed(BALANCES, random);
        let acknowledged = self.books.begin_read();
        let rows = numbers(&self.wire.sql(&query));

        assert_eq!(rows.len(), ACCOUNTS, "{rows:?}");
        let total: i64 = rows.iter().map(|[_, balance, _]| balance).sum();
        assert_eq!(total, 0, "a torn transfer: {rows:?}");
        for (id, [_, _, version]) in rows.into_iter().enumerate() {
            self.observe(id, version, acknowledged[id], &query);
        }
    }

    fn read_with_ledger(&mut self, id: usize, random: &mut StdRng) {
        let query = format!(
            "SELECT a.balance, a.version, sum(l.amount), count(l.id)
             FROM account a LEFT JOIN ledger l ON l.account_id = a.id
             WHERE a.id = {id} GROUP BY a.balance, a.version"
        );
        let query = sometimes_passed(&query, random);
        let acknowledged = self.books.begin_read();
        let rows = numbers(&self.wire.sql(&query));

        let [[balance, version, total, entries]] = rows[..] else { panic!("{rows:?} for {query}") };
        assert_eq!((balance, version), (total, entries), "account {id} is torn from its ledger");
        self.observe(id, version, acknowledged[id], &query);
    }

    fn observe(&mut self, id: usize, version: i64, acknowledged: i64, query: &str) {
        let seen = std::mem::replace(&mut self.seen[id], version);
        let found = || format!("{query} finds account {id} at version {version}");
        assert!(version >= acknowledged, "{}, though {acknowledged} was acknowledged", found());
        assert!(version >= seen, "{}, though the session had seen {seen}", found());
    }
}

/// The master shows writes by the back door that the copy lacks, and later reads must not lose them.
fn sometimes_passed(query: &str, random: &mut StdRng) -> String {
    let hint = if random.random_ratio(1, 6) { "/* nearcopy:master */ " } else { "" };
    format!("{hint}{query}")
}
