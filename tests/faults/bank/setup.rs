//! Building the master and the stack that a plan calls for.

use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use nearcopy::backend::{Batch, ReplicaCapability};
use nearcopy::*;

use super::chaos::{Chaos, LateCommits};
use super::clients::Bank;
use super::dice::Dice;
use super::history::History;
use super::plan::{Feed, Plan, Sabotage};
use super::{documents, families, slots, transfers};
use crate::harness::{Master, Offering, PATIENCE, Point, Stack, Tap, Valve};

/// How long calls wait for a feed that is not steady.
pub(super) const FEED_WAIT: Duration = Duration::from_millis(60);

pub(super) async fn open(plan: Plan) -> Bank {
    let master = Arc::new(tokio::task::spawn_blocking(move || create(plan)).await.unwrap());
    let dice = Arc::new(Dice::new(plan.seed));
    let late_commits = Arc::<LateCommits>::default();
    let (tap, valve) = (Tap::default(), Valve::default());
    if plan.feed == Feed::Replaying {
        valve.drop_acknowledgements();
    }

    let backdoor = Sql::open(sql_options(&master.url)).await.unwrap();
    let mut sql = Chaos::new(Sql::new(own_options(&master, plan)).unwrap(), &dice, &late_commits);
    sql.refuses_reads = plan.feed != Feed::Steady;

    let local = Local::open(LocalOptions::new(master.path("replica"))).await.unwrap();
    // Half the runs have room for only a few rows.
    let room = CacheOptions::default().bytes([2000, 1 << 20][plan.seed as usize / 2 % 2]);
    let cached = Cached::new(Chaos::new(local.clone(), &dice, &late_commits), room);
    if plan.sabotage == Some(Sabotage::SplitBatches) {
        split_batches(&tap, cached.require().unwrap());
    }
    let bypass = local.capability::<dyn ReplicaCapability>();
    let bypass = bypass.filter(|_| plan.sabotage == Some(Sabotage::SkipInvalidation));

    let replica = tap.store(Offering::new(cached, bypass));
    let stack = Replicated::open(valve.fit(sql), replica, replicator_options(plan));
    Bank {
        plan,
        stack: Stack(Arc::new(stack.await.unwrap())),
        backdoor,
        master,
        tap,
        valve,
        dice,
        late_commits,
        history: History::default(),
        is_feed_mended: false.into(),
        family: 0.into(),
    }
}

fn create(plan: Plan) -> Master {
    let schema =
        [transfers::SCHEMA, slots::SCHEMA, families::SCHEMA, &documents::schema(plan.kind)];
    let master = Master::new(plan.kind, &schema.concat());
    if plan.follows() && plan.kind.is_mysql() {
        // The server is shared, and only its user tells this run's feed from the others.
        let user = &master.name;
        master.sql(&format!("CREATE USER {user}; GRANT ALL ON *.* TO {user}"));
    }
    master
}

fn sql_options(url: &str) -> SqlOptions {
    let mut options = SqlOptions::new(url);
    options.selection.version_column = Some("version".into());
    options
}

fn own_options(master: &Master, plan: Plan) -> SqlOptions {
    if !plan.follows() {
        return sql_options(&master.url);
    }
    let url = master.url.replace("root@", &format!("{}@", master.name));
    sql_options(&url).follow(Follow::new(format!("nearcopy_{}", master.name)))
}

fn replicator_options(plan: Plan) -> ReplicatorOptions {
    let mut options = ReplicatorOptions::default().resync_every(None);
    // It would repair what the checker looks for.
    options.audit = false;
    options.watch = false;
    options.probe_every = Duration::from_millis(200);
    options.probe_timeout = PATIENCE;
    options.feed_wait = if plan.feed == Feed::Steady { PATIENCE } else { FEED_WAIT };
    options.digest_rows = plan.seed % 2 * 1000;
    options.ignore_tickets = plan.sabotage == Some(Sabotage::IgnoreTickets);
    options
}

fn split_batches(tap: &Tap, store: Arc<dyn ReplicaCapability>) {
    tap.on(move |point| {
        let Point::Applying(batch) = point else { return None };
        let [first, _, ..] = &batch.changes[..] else { return None };
        let mut part = Batch::default();
        part.changes.push(first.clone());

        let store = store.clone();
        let show_part = async move {
            store.apply(part).await?;
            tokio::time::sleep(Duration::from_millis(2)).await;
            Ok(())
        };
        Some(show_part.boxed())
    });
}
