//! The faults. Each lasts until the fleet has got over it, and then everything is put back.

use parking_lot::RwLock;
use rustix::process::Signal;

use super::books::Books;
use crate::fleet::log::{Log, await_middle};
use crate::fleet::rig::{Member, await_relay};
use crate::harness::{Nats, eventually, output, until};

#[derive(Clone, Copy, Debug)]
pub(super) enum Fault {
    Relay { kills: bool, within_transaction: bool },
    Leader { kills: bool },
    Master { kills: bool },
}

pub(super) const FAULTS: [Fault; 8] = [
    Fault::Relay { kills: true, within_transaction: false },
    Fault::Relay { kills: true, within_transaction: true },
    Fault::Relay { kills: false, within_transaction: false },
    Fault::Relay { kills: false, within_transaction: true },
    Fault::Leader { kills: true },
    Fault::Leader { kills: false },
    Fault::Master { kills: true },
    Fault::Master { kills: false },
];

pub(super) struct Chaos<'a> {
    pub(super) books: &'a Books<'a>,
    pub(super) brokers: &'a [Nats; 3],
    pub(super) log: Log,
    pub(super) members: [Member; 3],
    /// Where the clients find each member.
    pub(super) addresses: &'a [RwLock<String>; 3],
}

impl Chaos<'_> {
    pub(super) async fn inflict(&mut self, fault: Fault) {
        match fault {
            Fault::Relay { kills, within_transaction } => {
                self.strike_relay(kills, within_transaction).await
            }
            Fault::Leader { kills } => self.strike_leader(kills).await,
            Fault::Master { kills } => self.strike_master(kills),
        }
        self.members.iter().for_each(Member::await_following);
    }

    async fn strike_relay(&mut self, kills: bool, within_transaction: bool) {
        let relay = await_relay(&self.members.each_ref());
        if within_transaction {
            let messages = self.log.watch().await;
            self.books.commit_many_messages();
            await_middle(messages).await;
        }
        if kills {
            self.members[relay].kill()
        } else {
            self.members[relay].signal(Signal::STOP)
        }

        (0..3).filter(|at| *at != relay).for_each(|at| self.members[at].await_current());
        if kills {
            self.members[relay].0.start();
            self.addresses[relay].write().clone_from(&self.members[relay].url);
        } else {
            self.members[relay].signal(Signal::CONT);
        }
    }

    async fn strike_leader(&mut self, kills: bool) {
        let mut leader = None;
        eventually("the stream has a leader, and two servers that are level", async || {
            let cluster = self.log.info().await.cluster.unwrap();
            leader =
                self.brokers.iter().find(|broker| Some(&broker.name) == cluster.leader.as_ref());
            leader.is_some() && cluster.replicas.iter().all(|replica| replica.current)
        })
        .await;
        let leader = leader.unwrap();
        if kills {
            leader.stop(Signal::KILL)
        } else {
            leader.signal(Signal::STOP)
        }

        self.members.iter().for_each(Member::await_current);
        if kills { leader.start() } else { leader.signal(Signal::CONT) }
    }

    fn strike_master(&self, kills: bool) {
        let server = self.books.master.server();
        let pid = std::fs::read_to_string(server.directory.join("pid")).unwrap();
        // Each process of PostgreSQL has a group of its own.
        let signal_all = |signal: &str| {
            let script = format!(
                "kill -{signal} {pid}; kill -{signal} $(cat /proc/{pid}/task/*/children) || true"
            );
            output(std::process::Command::new("sh").args(["-c", &script]));
        };
        if kills {
            server.stop(Signal::KILL)
        } else {
            signal_all("STOP")
        }

        until("all know that it is down", || {
            self.members.iter().all(|it| it.metric("master_up") == 0.0)
        });
        if kills { server.start() } else { signal_all("CONT") }
    }
}
