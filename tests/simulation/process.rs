//! One run of nearcopy, from its start to its end.

use std::sync::Arc;
use std::time::Duration;

use nearcopy_cache::{CacheOptions, Cached};
use nearcopy_core::capability::{HealthCapability, ShutdownCapability};
use nearcopy_core::{Repository, RepositoryExt};
use nearcopy_replicator::{Replicated, ReplicatorOptions};
use parking_lot::Mutex;

use crate::checker::Breach;
use crate::clients::Clients;
use crate::disk::Disk;
use crate::executor::{self, Owner, pick, sleep_millis, spawn_for};
use crate::master::Connection;
use crate::scenario::{FEED_WAIT, Feature, Sabotage, Scenario};
use crate::store::Store;
use crate::world::World;

pub(crate) struct Process {
    world: Arc<World>,
    owner: Owner,
    pub(crate) stack: Arc<dyn Repository>,
}

fn options(scenario: &Scenario) -> ReplicatorOptions {
    let resync_every = scenario.needs_resyncs().then_some(Duration::from_secs(3));
    let mut options = ReplicatorOptions::default().resync_every(resync_every);
    options.probe_timeout = Duration::from_millis(600);
    options.feed_wait = FEED_WAIT;
    options.audit = scenario.has(Feature::Audit);
    options.audit_every = Duration::from_millis(200);
    options.audit_rows_per_second = 1_000_000.try_into().unwrap();
    options.ignore_tickets = scenario.sabotage == Some(Sabotage::NoTickets);

    // A row weighs about 400 bytes.
    options.limits.feed_batch = 1500;
    options.limits.spool = 2500;
    options.limits.page = pick(&[1000, 100_000]);
    if scenario.has(Feature::TightLimits) {
        options.limits.keys = pick(&[1500, 4000]);
        options.limits.tied_rows = pick(&[8000, 100_000]);
    }
    options
}

impl Process {
    /// Starts the stack that the sidecar has, over the model master, and its clients.
    pub(crate) async fn start(world: &Arc<World>, store: &Arc<Mutex<Store>>, number: u32) -> Self {
        world.record(format_args!("process {number} starts"));
        let owner = Owner { process: number, operation: 0 };
        let stack = spawn_for(owner, open(world.clone(), store.clone())).await.unwrap();
        Self { world: world.clone(), owner, stack }
    }

    pub(crate) async fn stop_cleanly(self) {
        let shutdown = self.stack.require::<dyn ShutdownCapability>().unwrap();
        let result = spawn_for(self.owner, async move { shutdown.shutdown().await }).await;
        self.world.record(format_args!("shutdown ends with {result:?}"));
        self.kill();
    }

    pub(crate) fn kill(self) {
        let audit = self.stack.require::<dyn HealthCapability>().unwrap().status().audit;
        if audit.wrong > 0 {
            self.world.checker.lock().report(Breach::FailedAudit, format_args!("{audit:?}"));
        }

        executor::kill(self.owner.process);
        self.world.checker.lock().process_ended();
    }
}

async fn open(world: Arc<World>, store: Arc<Mutex<Store>>) -> Arc<dyn Repository> {
    loop {
        let replica = Cached::new(Disk::new(&world, &store), CacheOptions::default());
        let master = Connection::for_nearcopy(&world);
        match Replicated::open(master, replica, options(&world.scenario)).await {
            Ok(stack) => {
                let stack: Arc<dyn Repository> = Arc::new(stack);
                Clients { world, store, stack: stack.clone() }.start();
                return stack;
            }
            Err(error) => assert_eq!(error.kind(), nearcopy_core::ErrorKind::Storage, "{error}"),
        }
        sleep_millis(10).await;
    }
}
