//! Transfers and audits on many connections of the front, while its feed meets one fault after
//! another.
//!
//! A seed fixes each client's random choices and the order of the faults, but not how threads
//! interleave.

mod books;
mod feed_faults;
mod reads;
mod transfers;

use std::thread;
use std::time::Duration;

use rand::rngs::StdRng;
use rand::seq::SliceRandom;
use rand::{Rng, SeedableRng};

use self::books::{Books, Closing, SCHEMA};
use self::feed_faults::FeedFault;
use self::reads::Session;
use self::transfers::transfer;
use crate::harness::{Front, Kind, Master, Proxy, Wire, seeded, until};

on_masters!([postgres, postgres18]: the_promises_hold_under_feed_faults);

const BALANCES: &str = "SELECT id, balance, version FROM account ORDER BY id";
const ASYNCHRONOUS: &str = "SET synchronous_commit = off";
const AUDITORS: usize = 3;

struct Bank {
    front: Front,
    proxy: Proxy,
    master: Master,
    books: Books,
}

impl Bank {
    fn open(kind: Kind) -> Self {
        let master = Master::private(kind, SCHEMA);
        let proxy = Proxy::new(master.server().port);
        let front = Front::at(&master, &master.url_at(proxy.port), "");
        Self { front, proxy, master, books: Books::default() }
    }

    fn back_door(&self) -> Wire {
        Wire::connect(self.master.server().port, &self.master.name)
    }

    /// Repeats `step` until the bank closes. The pauses keep the ledger small enough to be read
    /// from the copy, and vary how the clients interleave.
    fn work(&self, mut random: StdRng, most_millis: u64, mut step: impl FnMut(&mut StdRng)) {
        let _closing = Closing(&self.books);
        while self.books.is_open() {
            step(&mut random);
            thread::sleep(Duration::from_micros(random.random_range(0..most_millis * 1000)));
        }
    }

    fn teller(&self, random: StdRng, is_asynchronous: bool) {
        let mut session = Session::new(self.front.connect(), &self.books);
        if is_asynchronous {
            session.wire.sql(ASYNCHRONOUS);
        }
        self.work(random, 60, |random| {
            let versions = transfer(&mut session.wire, random);
            self.books.acknowledge(&versions);
            for version in versions {
                session.read_account(version.account, random);
            }
        });
    }

    /// The front is not told of these writes, so a read may miss them until it has seen them.
    fn outsider(&self, random: StdRng, is_asynchronous: bool) {
        let mut wire = self.back_door();
        if is_asynchronous {
            wire.sql(ASYNCHRONOUS);
        }
        self.work(random, 40, |random| drop(transfer(&mut wire, random)));
    }

    fn auditor(&self, random: StdRng) {
        let mut session = Session::new(self.front.connect(), &self.books);
        self.work(random, 4, |random| session.audit(random));
    }

    /// Waits until the copy answers the clients' reads, in the midst of their writes.
    fn await_local_reads(&self) {
        self.front.await_followed();
        self.front.await_local(&mut self.front.connect(), BALANCES);

        let before = self.front.local_reads();
        self.books.await_work();
        self.books
            .until("the copy answers the clients", || self.front.local_reads() > before + 200);
    }
}

async fn the_promises_hold_under_feed_faults(kind: Kind) {
    let bank = &Bank::open(kind);
    let mut random = seeded();
    let mut faults = FeedFault::ALL.repeat(2);
    faults.shuffle(&mut random);

    thread::scope(|scope| {
        let _closing = Closing(&bank.books);
        let mut fork = || StdRng::from_rng(&mut random);
        for is_asynchronous in [false, true] {
            for random in [fork(), fork()] {
                scope.spawn(move || bank.teller(random, is_asynchronous));
            }
            let random = fork();
            scope.spawn(move || bank.outsider(random, is_asynchronous));
        }
        for random in [(); AUDITORS].map(|()| fork()) {
            scope.spawn(move || bank.auditor(random));
        }

        bank.await_local_reads();
        for fault in faults {
            println!("{fault:?}, after {}", bank.books);
            fault.inflict(bank);
            bank.await_local_reads();
        }
    });
    println!("{}, {} local reads", bank.books, bank.front.local_reads());

    let (mut wire, balances) = (bank.front.connect(), bank.master.sql(BALANCES));
    until("the copy has the last transfer", || {
        bank.front.await_local(&mut wire, BALANCES) == balances
    });
    assert_eq!(bank.front.sidecar.drift(), Some(0));
}
