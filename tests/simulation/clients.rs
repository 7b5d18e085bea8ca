//! Those who use nearcopy. They die with its process.

use std::sync::Arc;
use std::time::Duration;

use nearcopy_core::capability::{
    FreshnessCapability, PlacementCapability, Position, ResyncCapability, ResyncOptions,
};
use nearcopy_core::{ErrorKind, Query, Reader, Repository, RepositoryExt, Result, Row};
use parking_lot::Mutex;

use crate::checker::{Breach, Read, Reply};
use crate::executor::{
    self, begin_operation, below, clock, drop_at_wait, one_in, pick, sleep_millis, spawn_for,
};
use crate::scenario::{Fault, Feature};
use crate::schema::{KINDS, Kind, Place};
use crate::store::Store;
use crate::workload::Plan;
use crate::world::World;

/// No operation may take longer.
const PATIENCE: Duration = Duration::from_secs(40);
/// Nor a local read longer than this, which the delays of the store stay under.
const LOCAL_READ: Duration = Duration::from_millis(50);
/// The table that is made master-only, if one is.
const KEPT_ON_MASTER: Kind = Kind::Item;

/// Waits as a client does between operations: often hardly at all, so that they overlap.
pub(crate) async fn think(world: &World) {
    let longest = if world.scenario.has(Feature::Crowd) { 30 } else { 250 };
    sleep_millis(1 + if one_in(2) { below(4) } else { below(longest) }).await;
}

/// What a read covered, and found there.
#[derive(Debug)]
struct Found {
    places: Vec<Place>,
    rows: Vec<Row>,
}

async fn read_some(reader: &dyn Reader, kind: Kind) -> Result<Found> {
    let mut places = Vec::from_iter(kind.places());
    if one_in(2) {
        let place = pick(&places);
        let rows = Vec::from_iter(reader.get(kind.name(), &place.key()).await?);
        return Ok(Found { places: vec![place], rows });
    }

    let limit = pick(&[2, 100]);
    let rows = Query::new(kind.name()).limit(limit).all(reader).await?;
    if let Some(last) = rows.get(limit as usize - 1) {
        places.retain(|place| *place <= Place::of_row(last));
    }
    Ok(Found { places, rows })
}

#[derive(Clone)]
pub(crate) struct Clients {
    pub(crate) world: Arc<World>,
    pub(crate) store: Arc<Mutex<Store>>,
    pub(crate) stack: Arc<dyn Repository>,
}

impl Clients {
    pub(crate) fn start(&self) {
        let scenario = &self.world.scenario;
        self.repeat(true, |this, _| async move { this.read_locally().await });
        for _ in 0..3 {
            let writes = scenario.has(Feature::OwnWrites);
            self.repeat(writes, |this, operation| async move { this.write(operation).await });
        }
        for _ in 0..2 {
            let reads = scenario.has(Feature::MasterReads);
            self.repeat(reads, |this, _| async move { this.read_master().await });
        }
        self.repeat(scenario.has(Feature::Resyncs), |this, _| async move { this.resync().await });
        let keeps = scenario.has(Feature::KeepOnMaster);
        self.repeat(keeps, |this, _| async move { this.keep_on_master().await });

        drop(spawn_for(executor::owner(), self.clone().watch_ages()));
    }

    fn repeat<F>(&self, is_wanted: bool, operate: impl Fn(Self, u32) -> F + Send + 'static)
    where
        F: Future<Output = ()> + Send,
    {
        let this = self.clone();
        let client = async move {
            while is_wanted && !this.world.is_calm() {
                let operation = this.world.checker.lock().new_operation();
                begin_operation(operation);
                let operating = operate(this.clone(), operation);
                if tokio::time::timeout(PATIENCE, operating).await.is_err() {
                    let detail = format_args!("op{operation} does not end");
                    this.world.checker.lock().report(Breach::NoProgress, detail);
                }
                this.world.checker.lock().end_operation();
                think(&this.world).await;
            }
        };
        drop(spawn_for(executor::owner(), client));
    }

    /// Runs `work`, unless the client goes away first, at any of its waits.
    async fn impatiently<T>(&self, chances: u64, work: impl Future<Output = T>) -> Option<T> {
        if !(self.world.may_strike(Fault::FutureIsDropped) && one_in(chances)) {
            return Some(work.await);
        }
        let result = drop_at_wait(below(pick(&[3, 10, 30])), work).await;
        if result.is_none() {
            self.world.count(Fault::FutureIsDropped);
        }
        result
    }

    fn freshness(&self) -> Arc<dyn FreshnessCapability> {
        self.stack.require().unwrap()
    }

    fn is_stored(&self, kind: Kind) -> bool {
        self.store.lock().image().copies.contains_key(&kind)
    }

    fn judge(&self, read: &Read, found: &Found) {
        self.world.record(format_args!("read {found:?}"));
        let server = self.world.server.lock();
        self.world.checker.lock().judge_read(&server, read, &found.places, &found.rows);
    }

    async fn read_locally(&self) {
        let kind = pick(&KINDS);
        let began = clock();
        let may_leave = kind == KEPT_ON_MASTER && self.world.scenario.has(Feature::KeepOnMaster);
        let must_answer = self.is_stored(kind) && !may_leave;

        let mut read = self.world.checker.lock().begin_read();
        read.current_as_of = self.freshness().age(kind.name()).map(|age| began.saturating_sub(age));
        let result = read_some(&*self.stack, kind).await;

        if must_answer && (result.is_err() || clock() - began > LOCAL_READ) {
            let detail = format_args!("{result:?} after {:?}", clock() - began);
            self.world.checker.lock().report(Breach::ReadFailed, detail);
        }
        result.iter().for_each(|found| self.judge(&read, found));
    }

    async fn read_master(&self) {
        let kind = pick(&KINDS);
        let mut read = self.world.checker.lock().begin_read();
        read.current_as_of = Some(clock());

        let reading = async {
            let master = self.freshness().read_master().await?;
            if one_in(8) {
                master.count(&Query::new(kind.name())).await?;
            }
            read_some(&*master, kind).await
        };
        match self.impatiently(6, reading).await {
            Some(Ok(found)) => self.judge(&read, &found),
            failed => self.world.record(format_args!("no read from the master: {failed:?}")),
        }
    }

    async fn write(&self, operation: u32) {
        let plan = Plan::random(&mut self.world.server.lock());
        if plan.is_empty() {
            return;
        }
        let Some(result) = self.impatiently(6, plan.run(&*self.stack)).await else { return };
        self.world.record(format_args!("write ends with {result:?}"));

        let reply = match &result {
            Ok(commit) if commit.visible => Reply::Visible,
            Ok(_) => Reply::NotVisibleYet,
            Err(error) if error.kind() == ErrorKind::OutcomeUnknown => return,
            Err(_) => Reply::Failed,
        };
        self.world.checker.lock().judge_reply(&self.world.server.lock(), operation, reply);

        if let Some(position) = result.ok().and_then(|commit| commit.position)
            && reply == Reply::NotVisibleYet
        {
            self.wait_for(operation, position).await;
        }
    }

    async fn wait_for(&self, operation: u32, position: Position) {
        let kind = pick(&KINDS);
        if self.freshness().wait_for(position, &[kind.name()]).await.unwrap() {
            self.world.record(format_args!("{kind:?} has reached {position:?}"));
            self.world.checker.lock().expect_visible(&self.world.server.lock(), operation, &[kind]);
        }
    }

    async fn resync(&self) {
        sleep_millis(below(1000)).await;
        begin_operation(0);
        let mut options = ResyncOptions::default().table(pick(&KINDS).name());
        options.dry_run = one_in(4);

        let Ok(job) = self.stack.require::<dyn ResyncCapability>().unwrap().start(options) else {
            return;
        };
        match self.impatiently(3, sleep_millis(below(30))).await {
            Some(()) => self.world.record(format_args!("resync: {:?}", job.wait().await)),
            None => job.cancel(),
        }
    }

    async fn keep_on_master(&self) {
        sleep_millis(500 + below(3000)).await;
        let placement = self.stack.require::<dyn PlacementCapability>().unwrap();
        let result = self.impatiently(1, placement.keep_on_master(KEPT_ON_MASTER.name())).await;
        self.world.record(format_args!("keep_on_master ends with {result:?}"));
    }

    /// Ages move without any commit to the store, so they are judged all the time.
    async fn watch_ages(self) {
        let freshness = self.freshness();
        loop {
            for kind in self.store.lock().image().copies.keys() {
                let age = freshness.age(kind.name());
                self.world.checker.lock().judge_claim(&self.world.server.lock(), *kind, age);
            }
            sleep_millis(if self.world.is_calm() { 250 } else { 1 + below(40) }).await;
        }
    }
}
