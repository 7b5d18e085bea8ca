//! Three members on a cluster of three, while the relay, the stream's leader and the master are
//! killed and paused in a random order.

mod books;
mod chaos;

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use parking_lot::RwLock;
use rand::seq::SliceRandom;
use rand::{Rng, SeedableRng};

use self::books::{Auditor, Books, Teller};
use self::chaos::{Chaos, FAULTS};
use super::log::{Log, SMALL_MESSAGES};
use super::rig::Member;
use crate::harness::{Kind, Master, Nats, Sidecar, seeded};

on_masters!([postgres, mariadb]: the_promises_hold_on_every_member);

/// Ends the clients, even if the test fails.
struct Stop<'a>(&'a AtomicBool);

impl Drop for Stop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

async fn the_promises_hold_on_every_member(kind: Kind) {
    let mut random = seeded();
    let master = Master::private(kind, "");
    let books = Books::open(&master);
    let brokers = Nats::cluster(SMALL_MESSAGES);
    let urls = brokers.each_ref().map(Nats::url).join(",");
    let members = [(); 3].map(|()| {
        let member = Member(Sidecar::at(&master, &master.url, &format!("fleet = '{urls}'")));
        member.await_following();
        member
    });
    let log = Log::at(&urls).await;
    assert_eq!(log.info().await.config.num_replicas, 3);

    let addresses = members.each_ref().map(|member| RwLock::new(member.url.clone()));
    let mut chaos = Chaos { books: &books, brokers: &brokers, log, members, addresses: &addresses };
    let mut faults = FAULTS;
    faults.shuffle(&mut random);
    let mut backdoor = rand::rngs::StdRng::seed_from_u64(random.random());
    let is_over = AtomicBool::new(false);
    let runs = || !is_over.load(Relaxed);

    let (tellers, auditors) = std::thread::scope(|scope| {
        let stop = Stop(&is_over);
        scope.spawn(|| {
            while runs() {
                books.transfer_by_backdoor(&mut backdoor);
            }
        });
        let (books, addresses, runs) = (&books, &addresses, &runs);
        let tellers =
            [0, 1, 2].map(|at| scope.spawn(move || Teller::new(at, &addresses[at]).work(runs)));
        let auditors =
            [0, 1, 2].map(|at| scope.spawn(move || Auditor::new(books, &addresses[at]).work(runs)));

        for fault in faults {
            println!("{fault:?}");
            tokio::task::block_in_place(|| {
                tokio::runtime::Handle::current().block_on(chaos.inflict(fault))
            });
        }
        drop(stop);
        (
            tellers.map(|teller| teller.join().unwrap()),
            auditors.map(|auditor| auditor.join().unwrap()),
        )
    });

    assert!(auditors.iter().all(|audits| *audits > 20), "{auditors:?}");
    tellers.iter().for_each(|teller| teller.assert_agrees_with(&master));
    for member in &chaos.members {
        member.await_equal(&master, "account", "id, balance, moves");
        member.await_equal(&master, "ballast", "id, round, body");
    }
}
