//! Transfers, deletes, key changes, cascades, backdoor writes and resyncs, all at once and under
//! injected faults.
//!
//! A seed fixes the stream of random choices, but not how threads interleave. `NEARCOPY_SEEDS`
//! sets how many are run.

mod chaos;
mod clients;
mod dice;
mod documents;
mod families;
mod feed_faults;
mod history;
mod meddlers;
mod plan;
mod run;
mod setup;
mod slots;
mod transfers;

use futures::{Stream, StreamExt, stream};
use rand::Rng;

use self::dice::{Fault, Tally};
use self::plan::{Feed, Plan, Sabotage};
use self::run::{Report, run};
use crate::harness::{Kind, seeded};

on_masters!([sqlite, postgres, mariadb]: the_promises_hold);
on_masters!([postgres, mariadb]: the_promises_hold_with_a_feed);

const SEEDS: usize = 120;

/// The report of each of `plans`, as it ends.
fn runs(plans: impl Iterator<Item = Plan>) -> impl Stream<Item = Report> {
    let mut random = seeded();
    stream::iter(plans)
        .map(move |plan| run(Plan { seed: random.random(), ..plan }))
        .buffer_unordered(4)
}

/// Runs `plans` in turn, for one part in `share` of the seeds. Returns the faults that they met.
async fn hold(plans: &[Plan], share: usize) -> Tally {
    let all = std::env::var("NEARCOPY_SEEDS").map_or(SEEDS, |seeds| seeds.parse().unwrap());
    let seeds = all.div_ceil(share).max(plans.len());

    let mut reports = std::pin::pin!(runs(plans.iter().copied().cycle().take(seeds)));
    let mut faults = Tally::default();
    let mut events = 0;
    let mut without_resyncs = 0;
    while let Some(report) = reports.next().await {
        assert!(report.violations.is_empty(), "{:?}: {:#?}", report.plan, report.violations);
        faults.merge(&report.faults);
        events += report.events;
        without_resyncs += usize::from(!report.plan.resyncs);
    }

    let kind = plans[0].kind;
    println!(
        "{kind:?}: {seeds} seeds ({without_resyncs} without resyncs), {events} events, {faults}"
    );
    faults
}

async fn the_promises_hold(kind: Kind) {
    let faults = hold(&[Plan::new(kind)], if kind == Kind::Sqlite { 1 } else { 10 }).await;
    assert!(faults.count(Fault::LostReply) > 0);
}

async fn the_promises_hold_with_a_feed(kind: Kind) {
    let plan = |feed, resyncs| Plan { feed, resyncs, ..Plan::new(kind) };
    let plans = [
        plan(Feed::Steady, false),
        plan(Feed::Unsteady, false),
        plan(Feed::Unsteady, true),
        plan(Feed::Replaying, false),
        plan(Feed::Losing, true),
        plan(Feed::Losing, false),
    ];

    let faults = hold(&plans, 10).await;
    for fault in [Fault::Lag, Fault::Cut, Fault::Disconnection, Fault::Replay, Fault::LostLog] {
        assert!(faults.count(fault) > 0, "no run met {fault:?}");
    }
}

async fn is_noticed(sabotage: Sabotage, violation: &str) -> bool {
    let plan = Plan { sabotage: Some(sabotage), ..Plan::new(Kind::Sqlite) };
    let has_it =
        async |report: Report| report.violations.iter().any(|text| text.contains(violation));
    runs(std::iter::repeat_n(plan, 200)).any(has_it).await
}

#[tokio::test(flavor = "multi_thread")]
async fn the_checker_notices_a_broken_rule() {
    assert!(is_noticed(Sabotage::IgnoreTickets, "had reached").await);
    assert!(is_noticed(Sabotage::SkipInvalidation, "had reached").await);
}

#[tokio::test(flavor = "multi_thread")]
async fn the_checker_notices_a_torn_transaction() {
    for violation in ["a torn transfer", "a torn key change", "a torn cascade"] {
        assert!(is_noticed(Sabotage::SplitBatches, violation).await, "{violation}");
    }
}
