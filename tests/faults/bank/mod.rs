//! Transfers, deletes, backdoor writes and resyncs, all at once and under injected faults.
//!
//! A seed fixes the stream of random choices, but not how threads interleave. `NEARCOPY_SEEDS`
//! sets how many are run.

mod chaos;
mod history;
mod splitting;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use futures::future::join_all;
use futures::{StreamExt, stream};
use nearcopy::backend::ReplicaCapability;
use nearcopy::capability::{
    FreshnessCapability, HealthCapability, Request, ResyncCapability, ResyncOptions,
};
use nearcopy::*;
use rand::Rng;

use self::chaos::{Chaos, Dice};
use self::history::{Event, History, Place};
use self::splitting::Splitting;
use crate::harness::{Kind, Master, Stack, eventually, seeded};

const SCHEMA: &str = "
    CREATE TABLE account (id integer PRIMARY KEY, balance integer, version integer NOT NULL);
    CREATE TABLE ledger (id integer PRIMARY KEY, payer integer, payee integer);
    CREATE TABLE slot (id integer PRIMARY KEY, step integer);
    INSERT INTO account VALUES (0, 0, 1), (1, 0, 1), (2, 0, 1), (3, 0, 1), (4, 0, 1);";
const ACCOUNTS: i64 = 5;
const SLOTS: i64 = 2;
const ROUNDS: i64 = 15;

#[derive(Clone, Copy, PartialEq)]
enum Setup {
    Sound,
    Following,
    WithoutTickets,
    WithoutInvalidation,
    SplittingBatches,
}

/// A cache whose store is changed behind its back.
struct Bypassed(Cached, Arc<dyn ReplicaCapability>);

forward_reads!(Bypassed, 0);

#[async_trait]
impl Repository for Bypassed {
    async fn begin(&self, options: TransactionOptions) -> Result<Box<dyn Transaction>> {
        self.0.begin(options).await
    }

    fn provide(&self, request: &mut Request) {
        self.0.provide(request.offer(self.1.clone()));
    }
}

struct Bank {
    stack: Stack,
    backdoor: Sql,
    dice: Arc<Dice>,
    history: History,
    closed: AtomicBool,
}

fn number(row: &Row, column: &str) -> i64 {
    row.get(column).unwrap().as_i64().unwrap()
}

async fn table(reader: &dyn Reader, name: &str) -> Vec<Row> {
    Query::new(name).all(reader).await.unwrap()
}

impl Bank {
    async fn open(master: &Master, setup: Setup, seed: u64) -> Self {
        let (dice, mut sql, mut options) = (
            Dice::new(seed),
            SqlOptions::new(&master.url),
            ReplicatorOptions::default().resync_every(None),
        );
        sql.selection.version_column = Some("version".into());
        let backdoor = Sql::open(sql.clone()).await.unwrap();
        sql.follow =
            (setup == Setup::Following).then(|| Follow::new(format!("nearcopy_{}", master.name)));
        (options.watch, options.probe_every, options.probe_timeout) =
            (false, Duration::from_millis(200), Duration::from_secs(60));
        (options.digest_rows, options.ignore_tickets) =
            (seed % 2 * 1000, setup == Setup::WithoutTickets);

        let local = Local::open(LocalOptions::new(master.path("replica"))).await.unwrap();
        // Half the runs have room for only a few rows.
        let cached = Cached::new(
            Chaos::new(local.clone(), &dice),
            CacheOptions::default().bytes([2000, 1 << 20][seed as usize / 2 % 2]),
        );
        let above: Arc<dyn ReplicaCapability> = match setup {
            Setup::WithoutInvalidation => local.require().unwrap(),
            Setup::SplittingBatches => Arc::new(Splitting(cached.require().unwrap())),
            _ => cached.require().unwrap(),
        };
        let stack = Replicated::open(
            Chaos::new(Sql::new(sql).unwrap(), &dice),
            Bypassed(cached, above),
            options,
        )
        .await
        .unwrap();
        stack.require::<dyn HealthCapability>().unwrap().ready().await;
        Self {
            stack: Stack(Arc::new(stack)),
            backdoor,
            dice,
            history: History::default(),
            closed: false.into(),
        }
    }

    fn any(&self, count: i64) -> i64 {
        self.dice.below(count as u64) as i64
    }

    async fn read(&self, place: Place) -> Option<Row> {
        let began = self.history.now();
        let row = match self.any(3) {
            0 => Query::new(place.0)
                .and(Filter::column("id").eq(place.1))
                .at_most_one(&*self.stack)
                .await
                .unwrap(),
            _ => self.stack.get(place.0, &place.1.into()).await.unwrap(),
        };
        let step =
            row.as_ref().map(|row| number(row, if place.0 == "slot" { "step" } else { "version" }));
        self.history.record(Event::Read(place, began, step));
        row
    }

    /// Whether `writes` were made, unless that is unknown.
    async fn write(&self, writes: &[Write], steps: &[(Place, i64)]) -> Option<bool> {
        match self.stack.write_all(writes).await {
            Ok((_, commit)) => {
                steps.iter().filter(|_| commit.visible).for_each(|(place, step)| {
                    self.history.record(Event::Acknowledged(*place, *step))
                });
                Some(true)
            }
            Err(error) => {
                let expected = error.is_retryable()
                    || error.is_conflict()
                    || error.kind() == ErrorKind::OutcomeUnknown;
                self.history
                    .require(expected, || format!("an error that no fault explains: {error:?}"));
                (error.kind() != ErrorKind::OutcomeUnknown).then_some(false)
            }
        }
    }

    async fn teller(&self, teller: i64) {
        for id in teller * ROUNDS..(teller + 1) * ROUNDS {
            let payer = self.any(ACCOUNTS - 1);
            let payee = payer + 1 + self.any(ACCOUNTS - 1 - payer);
            let (mut writes, mut steps) = (Vec::new(), Vec::new());
            for (account, amount) in [(payer, -1), (payee, 1)] {
                let row = self.read(("account", account)).await.unwrap();
                writes.push(
                    Write::update("account", account)
                        .set("balance", number(&row, "balance") + amount)
                        .set("version", number(&row, "version")),
                );
                steps.push((("account", account), number(&row, "version") + 1));
            }
            if self.any(4) == 0 {
                // One row by itself, which takes the short way on a master that has one.
                self.write(
                    &[Write::update("account", payer).set("version", steps[0].1 - 1)],
                    &steps[..1],
                )
                .await;
                continue;
            }
            writes.push(
                Write::insert("ledger").set("id", id).set("payer", payer).set("payee", payee),
            );
            if let Some(done) = self.write(&writes, &steps).await {
                self.history.record(Event::Transfer(id, done));
            }
        }
    }

    /// Inserts, updates and deletes one row, over and over.
    async fn cycle(&self, id: i64) {
        for step in 1..=ROUNDS {
            let write = [
                Write::delete("slot", id),
                Write::insert("slot").set("id", id).set("step", step),
                Write::update("slot", id).set("step", step),
            ];
            self.history.record(Event::Sent(("slot", id), step));
            loop {
                let mut done =
                    self.write(&write[step as usize % 3..][..1], &[(("slot", id), step)]).await;
                if done.is_none() {
                    self.dice.await_commits().await;
                    let stored = self.backdoor.get("slot", &id.into()).await.unwrap();
                    done = Some(
                        stored.map(|row| number(&row, "step")) == (step % 3 > 0).then_some(step),
                    );
                }
                if done == Some(true) {
                    break;
                }
            }
        }
    }

    /// Checks that each balance is what the transfers in the same snapshot make it.
    async fn audit(&self, repository: &dyn Repository, otherwise: &str) {
        let snapshot = repository.begin(TransactionOptions::read_only()).await.unwrap();
        let ledger = table(&*snapshot, "ledger").await;
        for account in table(&*snapshot, "account").await {
            let times = |role| {
                ledger.iter().filter(|row| number(row, role) == number(&account, "id")).count()
                    as i64
            };
            self.history
                .require(number(&account, "balance") == times("payee") - times("payer"), || {
                    format!("{otherwise}: {account:?} in {ledger:?}")
                });
        }
    }

    async fn meddle(&self, role: usize) {
        while !self.closed.load(SeqCst) {
            let place = if self.any(2) == 0 {
                ("slot", self.any(SLOTS))
            } else {
                ("account", self.any(ACCOUNTS))
            };
            match (role, self.any(8)) {
                (0, _) => {
                    _ = self
                        .stack
                        .require::<dyn ResyncCapability>()
                        .unwrap()
                        .start(ResyncOptions::default())
                        .unwrap()
                        .wait()
                        .await
                }
                (1, 0) => {
                    _ = self
                        .backdoor
                        .write(&Write::update("account", place.1).any_version())
                        .await
                        .unwrap()
                }
                (1, _) => self.audit(&*self.stack, "a torn transaction").await,
                (2, 0..4) => {
                    if let Ok(master) =
                        self.stack.require::<dyn FreshnessCapability>().unwrap().read_master().await
                    {
                        drop(master.get(place.0, &place.1.into()).await);
                    }
                }
                _ => _ = self.read(place).await,
            }
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
    }

    async fn run(self: Arc<Self>) -> Vec<String> {
        self.dice.calm.store(false, SeqCst);
        let spawn = |work: fn(Arc<Self>, i64) -> futures::future::BoxFuture<'static, ()>, count| {
            join_all((0..count).map(|number| tokio::spawn(work(self.clone(), number))))
        };
        let meddlers =
            spawn(|bank, role| Box::pin(async move { bank.meddle(role as usize).await }), 5);
        let tellers = spawn(|bank, teller| Box::pin(async move { bank.teller(teller).await }), 3);
        let cycles = spawn(|bank, id| Box::pin(async move { bank.cycle(id).await }), SLOTS);
        let (tellers, cycles) = (tellers.await, cycles.await);
        self.closed.store(true, SeqCst);
        tellers.into_iter().chain(cycles).chain(meddlers.await).for_each(|task| task.unwrap());
        self.dice.calm.store(true, SeqCst);
        self.dice.await_commits().await;

        self.audit(&self.backdoor, "a lost or doubled write").await;
        let ledger = table(&self.backdoor, "ledger").await;
        let violations = self.history.check(&ledger.iter().map(|row| number(row, "id")).collect());
        if violations.is_empty() {
            let same =
                async |name| table(&*self.stack, name).await == table(&self.backdoor, name).await;
            eventually("our own writes converge, with no resync", async || {
                same("ledger").await && same("slot").await
            })
            .await;
            self.stack.repairs().await;
            assert!(same("account").await, "drift is left");
        }
        violations
    }
}

/// The violations of each seed, as they are run, with its events and faults.
fn runs(
    kind: Kind,
    setup: Setup,
    seeds: usize,
) -> impl futures::Stream<Item = (Vec<String>, usize, u64)> {
    let mut random = seeded();
    let run = move |seed: u64| async move {
        let master = tokio::task::spawn_blocking(move || Master::new(kind, SCHEMA)).await.unwrap();
        let bank = Arc::new(Bank::open(&master, setup, seed).await);
        let violations = bank
            .clone()
            .run()
            .await
            .iter()
            .map(|violation| format!("seed {seed}: {violation}"))
            .collect();
        let counts = (bank.history.now(), bank.dice.faults.load(SeqCst));
        Arc::into_inner(bank).unwrap().stack.close().await;
        (violations, counts.0, counts.1)
    };
    stream::iter(0..seeds).map(move |_| run(random.random())).buffer_unordered(4)
}

async fn hold(kind: Kind, setup: Setup, share: usize) {
    let seeds = std::env::var("NEARCOPY_SEEDS")
        .map_or(200, |seeds| seeds.parse::<usize>().unwrap())
        .div_ceil(share);
    let add = async |(all_events, all_faults),
                     (violations, events, faults): (Vec<String>, _, _)| {
        assert!(violations.is_empty(), "{violations:#?}");
        (all_events + events, all_faults + faults)
    };
    let (events, faults) = runs(kind, setup, seeds).fold((0, 0), add).await;
    println!("{kind:?}: {seeds} seeds, {events} events, {faults} faults, no violation");
}

on_masters!([sqlite, postgres, mariadb]: the_promises_hold);
on_masters!([postgres, mariadb]: the_promises_hold_with_a_feed);

async fn the_promises_hold(kind: Kind) {
    hold(kind, Setup::Sound, if kind == Kind::Sqlite { 1 } else { 10 }).await;
}

async fn the_promises_hold_with_a_feed(kind: Kind) {
    hold(kind, Setup::Following, 10).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn the_checker_notices_a_broken_rule() {
    for setup in [Setup::WithoutTickets, Setup::WithoutInvalidation] {
        let stale = async |(violations, ..): (Vec<String>, _, _)| {
            violations.iter().any(|violation| violation.contains("had reached"))
        };
        assert!(runs(Kind::Sqlite, setup, 200).any(stale).await);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_checker_notices_a_torn_transaction() {
    let torn = async |(violations, ..): (Vec<String>, _, _)| {
        violations.iter().any(|violation| violation.contains("a torn transaction"))
    };
    assert!(runs(Kind::Sqlite, Setup::SplittingBatches, 200).any(torn).await);
}
