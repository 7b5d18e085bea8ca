//! One run: some seconds of work and faults, and then quiet, in which the copy must converge.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use nearcopy_core::capability::{FreshnessCapability, HealthCapability};
use nearcopy_core::{Repository, RepositoryExt};
use parking_lot::Mutex;

use crate::checker::{Breach, Violation};
use crate::executor::{self, below, clock, one_in, pick, sleep_millis};
use crate::logging::Recording;
use crate::outside;
use crate::process::Process;
use crate::scenario::{Fault, Feature, Log, Scenario};
use crate::schema::{KINDS, Kind};
use crate::store::Store;
use crate::world::World;

const BUSY_TIME: Duration = Duration::from_secs(5);
/// Long enough for the longest back-off, a retry of a failed fill, and a checkpoint.
const TIME_TO_CONVERGE: Duration = Duration::from_secs(60);
/// Probes, looks at the catalog, heartbeats and scheduled resyncs take fewer.
const MAX_IDLE_CALLS_PER_SECOND: u64 = 60;

pub(crate) struct Report {
    pub(crate) violations: Vec<Violation>,
    pub(crate) faults: BTreeMap<Fault, u64>,
    pub(crate) commits: u64,
    pub(crate) judged: u64,
    pub(crate) history: Vec<String>,
}

/// Runs `scenario` as `seed` decides, in a store that later runs use again.
pub(crate) fn run(
    seed: u64,
    scenario: Scenario,
    store: &Arc<Mutex<Store>>,
    record: bool,
) -> Report {
    let store = store.clone();
    executor::run(seed, async move {
        store.lock().reset();
        let world = World::new(scenario, record);
        let _recording = record.then(|| Recording::start(&world));

        outside::start(&world);
        let process = work_and_fail(&world, &store).await;
        world.calm_down();
        converge(&world, &store, &*process.stack).await;
        process.kill();

        let server = world.server.lock();
        let mut checker = world.checker.lock();
        checker.judge_outcomes(&server);
        Report {
            violations: checker.violations(),
            faults: world.fault_counts(),
            commits: server.log.len() as u64,
            judged: checker.judged,
            history: world.take_history(),
        }
    })
}

/// Starts nearcopy, and ends and starts it again as the scenario allows.
async fn work_and_fail(world: &Arc<World>, store: &Arc<Mutex<Store>>) -> Process {
    let mut endings = Vec::new();
    for fault in [Fault::Crash, Fault::PowerCut] {
        endings.extend(world.scenario.allows(fault).then_some(Some(fault)));
    }
    endings.extend(world.scenario.has(Feature::CleanRestarts).then_some(None));

    for number in 1.. {
        let process = Process::start(world, store, number).await;
        let lifetime = Duration::from_millis(below(pick(&[300, 3000, 6000])));
        if endings.is_empty() || clock() + lifetime > BUSY_TIME {
            tokio::time::sleep(BUSY_TIME.saturating_sub(clock())).await;
            return process;
        }
        tokio::time::sleep(lifetime).await;

        let Some(fault) = pick(&endings) else {
            process.stop_cleanly().await;
            continue;
        };
        world.count(fault);
        process.kill();
        if fault == Fault::PowerCut {
            let mut store = store.lock();
            store.cut_power();
            world.checker.lock().power_was_cut(&world.server.lock(), &store.image());
        } else if one_in(50) {
            // It takes real time, and a store that is left open has the same contents.
            store.lock().reopen();
        }
        sleep_millis(below(200)).await;
    }
    unreachable!("the busy time ends")
}

async fn converge(world: &World, store: &Mutex<Store>, stack: &dyn Repository) {
    while let Some((breach, detail)) = unfinished(world, store, stack) {
        if clock() > BUSY_TIME + TIME_TO_CONVERGE {
            return world.checker.lock().report(breach, detail);
        }
        sleep_millis(500).await;
    }

    let calls_before = world.checker.lock().calls();
    sleep_millis(1000).await;
    let mut checker = world.checker.lock();
    let calls = checker.calls() - calls_before;
    if calls > MAX_IDLE_CALLS_PER_SECOND {
        checker.report(Breach::Harm, format_args!("{calls} calls in a quiet second"));
    }
}

/// What nearcopy has yet to do, and what it breaks if it never does.
fn unfinished(
    world: &World,
    store: &Mutex<Store>,
    stack: &dyn Repository,
) -> Option<(Breach, String)> {
    if world.checker.lock().has_running_operations() {
        return Some((Breach::NoProgress, "an operation does not end".into()));
    }
    let pending = stack.require::<dyn HealthCapability>().unwrap().status().pending_commits;
    if pending.count > 0 {
        return Some((Breach::NoProgress, format!("{pending:?}")));
    }
    if world.server.lock().has_transactions() {
        return Some((Breach::Harm, "a transaction is left open".into()));
    }
    if let Some(detail) = KINDS.into_iter().find_map(|kind| difference(world, store, stack, kind)) {
        return Some((Breach::Diverged, detail));
    }

    let server = world.server.lock();
    let holds_log = server.slot.confirmed < Some(server.end_of_log);
    (world.scenario.log != Log::None && holds_log).then(|| (Breach::Harm, "log is held".into()))
}

fn difference(
    world: &World,
    store: &Mutex<Store>,
    stack: &dyn Repository,
    kind: Kind,
) -> Option<String> {
    let status = stack.require::<dyn HealthCapability>().unwrap().status();
    let status = status.tables.into_iter().find(|table| table.name == kind.name());
    let reason = status.as_ref().and_then(|status| status.reason.as_deref());
    let image = store.lock().image();
    let Some(copy) = image.copies.get(&kind) else {
        return (reason != Some("it is kept on the master"))
            .then(|| format!("no copy: {status:?}"));
    };

    let server = world.server.lock();
    let table = server.catalog.get(kind.name()).unwrap();
    let rows = kind.places().filter_map(|place| server.versions[&place].last()?.fields);
    let rows = Vec::from_iter(rows.map(|fields| fields.to_row(table)));
    if copy.table != *table || copy.rows != rows {
        return Some(format!("the master has {rows:?}, and the copy {:?}: {status:?}", copy.rows));
    }

    let age = stack.require::<dyn FreshnessCapability>().unwrap().age(kind.name());
    let is_current = status.as_ref()?.followed && age < Some(Duration::from_secs(1));
    let must_be = world.scenario.log != Log::None && reason.is_none();
    (must_be && !is_current).then(|| format!("{kind:?} has the age {age:?}: {status:?}"))
}
