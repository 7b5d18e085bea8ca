//! The change feed: opening the slot, and telling where the log ends.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use async_trait::async_trait;
use futures::{StreamExt, TryStreamExt};
use nearcopy_core::backend::{ChangeFeedCapability, Coverage, Feed, Waypoint};
use nearcopy_core::capability::{Finding, Position, Severity};
use nearcopy_core::{Catalog, Error, ErrorKind, Result};
use parking_lot::Mutex;
use tokio::sync::watch;

use super::client::Sender;
use super::decode::Decoder;
use super::delivered::Delivered;
use super::directory::Directory;
use super::publication::Publisher;
use super::read_ahead::ReadAhead;
use super::retention::Retention;
use super::synchronous::{self, Muted};
use super::{history, prerequisites};
use crate::connection::{Lease, Pools, Pulse, Statement};
use crate::dialect::Dialect;
use crate::error::{require_met, unavailable};
use crate::options::Follow;
use crate::postgres::access::Endpoint;
use crate::postgres::dialect::PostgresDialect;
use crate::postgres::fingerprint::Fingerprint;
use crate::server::{CurrentCatalog, Follower};

/// How often a feed that is being opened is checked for being hung.
const WATCH: Duration = Duration::from_secs(20);
const SETUP: &str = "
    SELECT (extract(epoch FROM pg_postmaster_start_time()) * 1e6)::int8, (
        SELECT string_agg(setconfig::text, ' ' ORDER BY setdatabase, setrole) FROM pg_db_role_setting
        WHERE setdatabase IN (0, (SELECT oid FROM pg_database WHERE datname = current_database()))
            AND setrole IN (0, (SELECT oid FROM pg_roles WHERE rolname = session_user))),
        current_setting('synchronous_standby_names')";
const POSITION: &str = "
    SELECT (pg_current_wal_flush_lsn() - '0/0')::int8, (pg_current_wal_insert_lsn() - '0/0')::int8,
           current_setting('synchronous_commit') <> 'off', txid_current_snapshot()::text, $1";

/// What a connection keeps from the moment that it was opened.
#[derive(Clone, PartialEq)]
struct Setup {
    /// When the server started.
    run: u64,
    /// The settings of the database and the role, some of which decide how values print.
    settings: String,
    /// Whether the master would take the feed for a synchronous standby.
    must_be_mute: bool,
}

pub(in crate::postgres) struct Slot {
    retention: Arc<Retention>,
    endpoint: Arc<Endpoint>,
    pools: Arc<Pools>,
    catalog: CurrentCatalog,
    fingerprint: Arc<Fingerprint>,
    publisher: Publisher,
    acknowledged: watch::Sender<Position>,
    delivered: Arc<Delivered>,
    /// That of the feed's connection.
    setup: Mutex<Option<Setup>>,
    muted: Mutex<Option<Muted>>,
    pulse: Arc<Pulse>,
}

impl Slot {
    pub(in crate::postgres) fn new(
        endpoint: Arc<Endpoint>,
        follow: Follow,
        pools: Arc<Pools>,
        catalog: CurrentCatalog,
        fingerprint: Arc<Fingerprint>,
    ) -> Self {
        Self {
            retention: Arc::new(Retention::new(follow.slot.clone())),
            endpoint,
            pools,
            catalog,
            fingerprint,
            publisher: Publisher::new(follow),
            acknowledged: watch::Sender::default(),
            delivered: Arc::default(),
            setup: Mutex::default(),
            muted: Mutex::default(),
            pulse: Arc::default(),
        }
    }

    async fn read_setup(&self, lease: &mut Lease) -> Result<Setup> {
        let found = lease.one(SETUP).await?;
        let must_be_mute = synchronous::would_count(&found.text(2), self.endpoint.application());
        Ok(Setup { run: found.required(0)?, settings: found.text(1), must_be_mute })
    }

    /// Why the feed could not log in, if it could not.
    async fn try_login(&self, lease: &mut Lease) -> Result<Option<Finding>> {
        // A feed that is connected may have the last WAL sender.
        if self.retention.is_in_use(lease).await? {
            return Ok(None);
        }
        match Sender::start(&self.endpoint, lease).await {
            Ok(sender) => sender.dismiss().await.map(|()| None),
            Err(error) => Ok(Some(prerequisites::login_refused(&error))),
        }
    }

    /// Sees to it that the other connections are set up as a new one for the feed will be.
    async fn align_setup(&self) -> Result<Setup> {
        let setup = self.read_setup(&mut self.pools.background.lease().await?).await?;
        let before = self.setup.lock().replace(setup.clone());
        if before.as_ref().is_some_and(|before| *before != setup) {
            self.pools.renew();
        }
        if before.is_some_and(|before| before.run != setup.run) {
            // What was acknowledged may be of another history.
            *self.muted.lock() = None;
        }
        Ok(setup)
    }

    /// Has the slot made anew after an error that it would meet again.
    fn note_if_stuck(&self) -> impl Fn(&Error) + use<> {
        let retention = self.retention.clone();
        move |error| {
            if !error.is_retryable() {
                retention.mark_stuck();
            }
        }
    }

    /// Has `sender` stream the log from where the slot is.
    async fn stream(
        &self,
        sender: Sender,
        publication: String,
        confirmed: Position,
        is_mute: bool,
    ) -> Result<ReadAhead> {
        self.acknowledged.send_replace(confirmed);
        *self.muted.lock() = is_mute.then(|| Muted { since: Instant::now(), confirmed });

        // The client reports its start as a position. Zero is none, and means where the slot is.
        let (start, acknowledged) = match is_mute {
            true => (Position(0), watch::Sender::default().subscribe()),
            false => (confirmed, self.acknowledged.subscribe()),
        };
        let client = sender.stream(&self.retention.name, publication, start).await?;
        Ok(ReadAhead::start(client, acknowledged, self.pulse.clone()))
    }

    /// Ends only if the feed does nothing.
    async fn hang(&self) -> Result<bool> {
        loop {
            tokio::time::sleep(WATCH).await;
            if !self.is_working().await? {
                return Err(unavailable("the change feed does not get to where it was"));
            }
        }
    }

    /// The end of the log, if `reached` says that the feed will get there by itself.
    async fn end_of_log(
        &self,
        reached: fn(flushed: u64, inserted: u64, synchronous: bool) -> bool,
    ) -> Result<Position> {
        let mut lease = self.pools.background.lease().await?;
        let now = lease.one(Statement::with(POSITION, [""])).await?;
        self.delivered.forget_visible(&now.text(3));
        let (flushed, inserted) = (now.required(0)?, now.required(1)?);
        if reached(flushed, inserted, now.flag(2)) {
            return Ok(Position(flushed));
        }
        // A commit of our own has everything before it flushed, and is itself delivered.
        let mark = "SELECT (pg_logical_emit_message(true, 'nearcopy', $1) - '0/0')::int8, set_config('synchronous_commit', 'local', true)";
        Ok(Position(lease.one(Statement::with(mark, [""])).await?.required(0)?))
    }
}

#[async_trait]
impl ChangeFeedCapability for Slot {
    async fn enroll(
        &self,
        catalog: &Catalog,
        enrolled: &BTreeMap<String, u64>,
    ) -> Result<BTreeMap<String, Coverage>> {
        let mut lease = self.pools.background.lease().await?;
        require_met(prerequisites::check(&mut lease, &self.retention.name).await?)?;
        self.publisher.publish(&mut lease, catalog, enrolled).await
    }

    async fn open(&self, from: Option<Waypoint>) -> Result<Feed> {
        let Setup { run, must_be_mute, .. } = self.align_setup().await?;
        let publication =
            self.publisher.choose_for_feed(&mut self.pools.background.lease().await?).await?;
        // A slot is made only once there is a connection to read it.
        let sender =
            Sender::start(&self.endpoint, &mut self.pools.background.lease().await?).await?;
        let untold = self.muted.lock().map(|_| *self.acknowledged.borrow());
        let mut lease = self.pools.foreground.lease().await?;
        let confirmed = self.retention.prepare(&mut lease, &sender.process, untold).await?;
        drop(lease);

        // A position past the end is from another history, such as that before a restore.
        let kept = confirmed.position..=self.barrier().await?;
        let from = from.filter(|from| !confirmed.is_new && kept.contains(&from.position));
        if from.is_none_or(|from| from.run != run) {
            // They may be another server's. On the same one, they may still not be visible.
            self.delivered.clear();
        }

        let mut log = self.stream(sender, publication, confirmed.position, must_be_mute).await?;

        // No commit has this landmark, and no earlier start has had it.
        let slot = Waypoint { position: confirmed.position, landmark: [0, rand::random()], run };
        let directory = Directory::new(self.catalog.clone(), self.publisher.owners.clone());
        let mut decoder = Decoder::new(slot, directory, self.delivered.clone());
        let mut start = slot;
        if let Some(from) = from {
            let is_same = tokio::select! {
                is_same = history::leads_to(from, &mut log, &mut decoder) => is_same,
                hung = self.hang() => hung,
            };
            if is_same.inspect_err(self.note_if_stuck())? {
                start = Waypoint { run, ..from };
                decoder.at = start;
            }
        }

        Ok(Feed { start, events: decoder.events(log).inspect_err(self.note_if_stuck()).boxed() })
    }

    async fn position(&self) -> Result<Position> {
        // At the edge of a page, what is flushed may end within a record.
        self.end_of_log(|flushed, inserted, synchronous| {
            flushed == inserted || (synchronous && flushed % 8192 != 0)
        })
        .await
    }

    async fn barrier(&self) -> Result<Position> {
        self.end_of_log(|flushed, inserted, _| flushed == inserted).await
    }

    async fn conditions(&self) -> Result<String> {
        let mut lease = self.pools.background.lease().await?;
        let setup = Some(self.read_setup(&mut lease).await?);
        if setup != *self.setup.lock() {
            let change = "the master has restarted, or has other settings for new connections";
            return Err(ErrorKind::Busy.because(change));
        }
        if self
            .muted
            .lock()
            .is_some_and(|muted| muted.should_reconnect(*self.acknowledged.borrow()))
        {
            let cause =
                "it connects anew to release WAL, since synchronous_standby_names takes it in";
            return Err(ErrorKind::Busy.because(cause));
        }
        if self.publisher.has_left_the_feed() {
            return Err(ErrorKind::Busy.because("another publication is to be used"));
        }
        self.fingerprint.take(&mut lease).await
    }

    async fn await_visible(&self) -> Result<()> {
        self.delivered.await_visible(&self.pools).await
    }

    fn acknowledge(&self, position: Position) {
        self.acknowledged.send_replace(position);
    }

    async fn is_working(&self) -> Result<bool> {
        Ok(self.pulse.has_beaten_lately()
            || self.retention.is_decoding(&mut self.pools.background.lease().await?).await?)
    }

    async fn give_up(&self) -> Result<bool> {
        self.retention.give_up(&mut self.pools.background.lease().await?).await
    }

    fn displace(&self) {
        self.retention.displace();
    }

    async fn retained(&self) -> Result<Option<u64>> {
        self.retention.retained(&mut self.pools.background.lease().await?).await
    }

    fn logs_cascades(&self) -> bool {
        true
    }
}

#[async_trait]
impl Follower for Slot {
    async fn check(&self, catalog: &Catalog) -> Result<Vec<Finding>> {
        let mut lease = self.pools.background.lease().await?;
        let mut findings = prerequisites::check(&mut lease, &self.retention.name).await?;
        if findings.iter().all(|finding| finding.severity < Severity::Error)
            && let Some(refusal) = self.try_login(&mut lease).await?
        {
            findings.retain(|finding| finding.severity > Severity::Ok);
            findings.push(refusal);
        }
        findings.extend(self.publisher.check(&mut lease, catalog).await?);
        findings.push(prerequisites::migrations());
        findings.extend(self.read_setup(&mut lease).await?.must_be_mute.then(synchronous::finding));
        Ok(findings)
    }

    async fn detach(&self) -> Result<Vec<String>> {
        let mut lease = self.pools.background.lease().await?;
        let name = &self.retention.name;
        let was_there = self
            .retention
            .remove(&mut lease)
            .await
            .map_err(|error| error.context("stop the sidecar first"))?;
        let mut removed = Vec::from_iter(was_there.then(|| format!("replication slot {name}")));
        let publication = self.publisher.publication(&mut lease).await?;
        if publication.ours && publication.exists {
            lease.execute(format!("DROP PUBLICATION {}", PostgresDialect.quote(name))).await?;
            removed.push(format!("publication {name}"));
        }
        Ok(removed)
    }
}
