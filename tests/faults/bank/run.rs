//! One run, from the first write to the last check.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use nearcopy::capability::HealthCapability;
use nearcopy::{RepositoryExt, Row};
use tokio::sync::watch;
use tokio::task::JoinSet;

use super::clients::{Bank, all_rows, number};
use super::dice::Tally;
use super::meddlers::Meddler;
use super::plan::Plan;
use super::{documents, families, feed_faults, setup, slots, transfers};
use crate::harness::{Gate, Point, comes_true};

/// The tables that are written only through the stack, unless it follows the master.
const OWN_TABLES: [&str; 6] = ["ledger", "slot", "gauge", "customer", "purchase", "item"];
const SHARED_TABLES: [&str; 2] = ["account", "document"];

pub(super) struct Report {
    pub(super) plan: Plan,
    pub(super) violations: Vec<String>,
    pub(super) events: usize,
    pub(super) faults: Tally,
}

pub(super) async fn run(plan: Plan) -> Report {
    let bank = Arc::new(setup::open(plan).await);
    bank.stack.require::<dyn HealthCapability>().unwrap().ready().await;
    if plan.follows() {
        feed_faults::await_followed(&bank).await;
    }
    let resyncs = bank.tap.hold(move |point| matches!(point, Point::Comparing) && !plan.resyncs);

    bank.dice.set_calm(false);
    trade(&bank).await;
    bank.dice.set_calm(true);
    bank.late_commits.wait().await;

    transfers::audit(&bank, &bank.backdoor, "a lost or doubled write").await;
    let ledger = all_rows(&bank.backdoor, "ledger").await;
    let violations = bank.history.check(&ledger.iter().map(|line| number(line, "id")).collect());
    if violations.is_empty() && plan.sabotage.is_none() {
        converge(&bank, &resyncs).await;
    }

    drop(resyncs);
    let report =
        Report { plan, violations, events: bank.history.now(), faults: bank.dice.faults() };
    Arc::into_inner(bank).unwrap().stack.close().await;
    report
}

/// Runs the workers to their end, with the meddlers beside them and the feed's faults below.
async fn trade(bank: &Arc<Bank>) {
    let is_closed = watch::Sender::new(false);
    let mut meddlers = JoinSet::new();
    let roles = [Meddler::Reader, Meddler::Reader, Meddler::MasterReader, Meddler::Auditor];
    for meddler in roles.into_iter().chain(bank.plan.resyncs.then_some(Meddler::Resyncer)) {
        let (bank, is_closed) = (bank.clone(), is_closed.subscribe());
        meddlers.spawn(async move {
            while !*is_closed.borrow() {
                meddler.act(&bank).await;
                tokio::time::sleep(Duration::from_millis(1)).await;
            }
        });
    }

    let mut workers = JoinSet::new();
    for teller in 0..transfers::TELLERS {
        let bank = bank.clone();
        workers.spawn(async move { transfers::work(&bank, teller).await });
    }
    for table in slots::TABLES {
        let bank = bank.clone();
        workers.spawn(async move { slots::work(&bank, table).await });
    }
    let for_documents = bank.clone();
    workers.spawn(async move { documents::work(&for_documents).await });
    let for_families = bank.clone();
    workers.spawn(async move { families::work(&for_families).await });

    feed_faults::inflict(bank).await;
    bank.is_feed_mended.store(true, SeqCst);
    workers.join_all().await;

    is_closed.send_replace(true);
    meddlers.join_all().await;
}

/// Waits for the copy to equal the master, with as little help as the promises allow.
async fn converge(bank: &Bank, resyncs: &Gate) {
    if bank.plan.follows() {
        await_equal(bank, &bank.plan.fully_logged(), "by the feed").await;
    }

    // The stack may have started resyncs for what it knows that it was not told.
    resyncs.open();
    await_equal(bank, &OWN_TABLES, "by itself").await;

    if !bank.plan.follows() {
        bank.stack.repairs().await;
    }
    await_equal(bank, &SHARED_TABLES, "in the end").await;
}

async fn await_equal(bank: &Bank, tables: &[&str], how: &str) {
    for table in tables {
        let expected = all_rows(&bank.backdoor, table).await;
        let is_equal = async || all_rows(&*bank.stack, table).await == expected;
        if !comes_true(is_equal).await {
            let found = all_rows(&*bank.stack, table).await;
            panic!(
                "{table} does not converge {how}, in {:?}: the master has {:?}, the copy {:?}",
                bank.plan,
                only_in(&expected, &found),
                only_in(&found, &expected)
            );
        }
    }
}

/// The start of each of `rows` that `others` lack.
fn only_in(rows: &[Row], others: &[Row]) -> Vec<String> {
    let lacking = rows.iter().filter(|row| !others.contains(row));
    lacking.map(|row| format!("{:.80}", row.to_json())).collect()
}
