//! The change feed: opening the slot, and telling where the log ends.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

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
use super::{history, prerequisites};
use crate::connection::{Lease, Pools, Statement};
use crate::dialect::Dialect;
use crate::error::require_met;
use crate::options::Follow;
use crate::postgres::access::Endpoint;
use crate::postgres::dialect::PostgresDialect;
use crate::postgres::fingerprint::Fingerprint;
use crate::server::{CurrentCatalog, Follower};

const SLOT: &str = "
    SELECT (confirmed_flush_lsn - '0/0')::int8,
           wal_status = 'lost' OR database <> current_database() OR plugin <> 'pgoutput', active_pid
    FROM pg_replication_slots WHERE slot_name = $1";
/// Returns a row if there was such a slot.
const DROP_SLOT: &str = "
    SELECT pg_drop_replication_slot(slot_name)::text FROM pg_replication_slots WHERE slot_name = $1";
const SETUP: &str = "
    SELECT (extract(epoch FROM pg_postmaster_start_time()) * 1e6)::int8, (
        SELECT string_agg(setconfig::text, ' ' ORDER BY setdatabase, setrole) FROM pg_db_role_setting
        WHERE setdatabase IN (0, (SELECT oid FROM pg_database WHERE datname = current_database()))
            AND setrole IN (0, (SELECT oid FROM pg_roles WHERE rolname = session_user)))";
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
}

impl Setup {
    async fn read(lease: &mut Lease) -> Result<Self> {
        let found = lease.one(SETUP).await?;
        Ok(Self { run: found.required(0)?, settings: found.text(1) })
    }
}

/// Where a slot goes on.
struct Confirmed {
    position: Position,
    is_new: bool,
}

pub(in crate::postgres) struct Slot {
    name: String,
    endpoint: Arc<Endpoint>,
    pools: Arc<Pools>,
    catalog: CurrentCatalog,
    fingerprint: Arc<Fingerprint>,
    publisher: Publisher,
    acknowledged: watch::Sender<Position>,
    delivered: Arc<Delivered>,
    /// That of the feed's connection.
    setup: Mutex<Option<Setup>>,
    /// Whether the slot is before a part of the log that cannot be read, and must be made anew.
    is_stuck: Arc<AtomicBool>,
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
            name: follow.slot.clone(),
            endpoint,
            pools,
            catalog,
            fingerprint,
            publisher: Publisher::new(follow),
            acknowledged: watch::Sender::default(),
            delivered: Arc::default(),
            setup: Mutex::default(),
            is_stuck: Arc::default(),
        }
    }

    fn about_slot(&self, text: &str) -> Statement {
        Statement::with(text, [self.name.as_str()])
    }

    /// Makes sure that the slot exists and can be used.
    async fn prepare(&self) -> Result<Confirmed> {
        let mut lease = self.pools.foreground.lease().await?;
        match lease.query(self.about_slot(SLOT)).await?.pop() {
            Some(slot) if !slot.text(2).is_empty() => {
                let message = format!(
                    "slot {} is in use by server process {}; each sidecar needs its own",
                    self.name,
                    slot.text(2)
                );
                return Err(ErrorKind::Busy.because(message));
            }
            Some(slot) if !slot.flag(1) && !self.is_stuck.load(Relaxed) => {
                return Ok(Confirmed { position: Position(slot.required(0)?), is_new: false });
            }
            Some(_) => {
                _ = lease.execute(self.about_slot("SELECT pg_drop_replication_slot($1)")).await?
            }
            None => {}
        }
        let create =
            "SELECT (lsn - '0/0')::int8 FROM pg_create_logical_replication_slot($1, 'pgoutput')";
        let position = Position(lease.one(self.about_slot(create)).await?.required(0)?);
        self.is_stuck.store(false, Relaxed);
        Ok(Confirmed { position, is_new: true })
    }

    /// Why the feed could not log in, if it could not.
    async fn try_login(&self, lease: &mut Lease) -> Result<Option<Finding>> {
        // A feed that is connected may have the last WAL sender.
        let slot = lease.query(self.about_slot(SLOT)).await?.pop();
        if slot.is_some_and(|slot| !slot.text(2).is_empty()) {
            return Ok(None);
        }
        match Sender::start(&self.endpoint, lease).await {
            Ok(sender) => sender.dismiss().await.map(|()| None),
            Err(error) => Ok(Some(prerequisites::login_refused(&error))),
        }
    }

    /// Sees to it that the other connections are set up as a new one for the feed will be.
    async fn align_setup(&self) -> Result<Setup> {
        let setup = Setup::read(&mut self.pools.background.lease().await?).await?;
        if self.setup.lock().replace(setup.clone()).is_some_and(|before| before != setup) {
            self.pools.renew();
        }
        Ok(setup)
    }

    /// Has the slot made anew after an error that it would meet again.
    fn note_if_stuck(&self) -> impl Fn(&Error) + use<> {
        let is_stuck = self.is_stuck.clone();
        move |error| {
            if !error.is_retryable() {
                tracing::warn!(%error, "giving up the replication slot for a new one");
                is_stuck.store(true, Relaxed);
            }
        }
    }

    /// The end of the log, if `reached` says that the feed will get there by itself.
    async fn end_of_log(
        &self,
        reached: fn(flushed: u64, inserted: u64, synchronous: bool) -> bool,
    ) -> Result<Position> {
        let mut lease = self.pools.background.lease().await?;
        let now = lease.one(self.about_slot(POSITION)).await?;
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
        require_met(prerequisites::check(&mut lease, &self.name).await?)?;
        self.publisher.publish(&mut lease, catalog, enrolled).await
    }

    async fn open(&self, from: Option<Waypoint>) -> Result<Feed> {
        let Setup { run, .. } = self.align_setup().await?;
        let publication =
            self.publisher.choose_for_feed(&mut self.pools.background.lease().await?).await?;
        // A slot is made only once there is a connection to read it.
        let sender =
            Sender::start(&self.endpoint, &mut self.pools.background.lease().await?).await?;
        let confirmed = self.prepare().await?;

        // A position past the end is from another history, such as that before a restore.
        let kept = confirmed.position..=self.barrier().await?;
        let from = from.filter(|from| !confirmed.is_new && kept.contains(&from.position));
        if from.is_none_or(|from| from.run != run) {
            // They may be another server's. On the same one, they may still not be visible.
            self.delivered.clear();
        }

        self.acknowledged.send_replace(confirmed.position);
        let client = sender.stream(&self.name, publication, confirmed.position).await?;
        let mut log = ReadAhead::start(client, self.acknowledged.subscribe());

        // No commit has this landmark, and no earlier start has had it.
        let slot = Waypoint { position: confirmed.position, landmark: [0, rand::random()], run };
        let directory = Directory::new(self.catalog.clone(), self.publisher.owners.clone());
        let mut decoder = Decoder::new(slot, directory, self.delivered.clone());
        let mut start = slot;
        if let Some(from) = from {
            let is_same = history::leads_to(from, &mut log, &mut decoder).await;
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
        let setup = Some(Setup::read(&mut lease).await?);
        if setup != *self.setup.lock() {
            let change = "the master has restarted, or has other settings for new connections";
            return Err(ErrorKind::Busy.because(change));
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

    fn logs_cascades(&self) -> bool {
        true
    }
}

#[async_trait]
impl Follower for Slot {
    async fn check(&self, catalog: &Catalog) -> Result<Vec<Finding>> {
        let mut lease = self.pools.background.lease().await?;
        let mut findings = prerequisites::check(&mut lease, &self.name).await?;
        if findings.iter().all(|finding| finding.severity < Severity::Error)
            && let Some(refusal) = self.try_login(&mut lease).await?
        {
            findings.retain(|finding| finding.severity > Severity::Ok);
            findings.push(refusal);
        }
        findings.extend(self.publisher.check(&mut lease, catalog).await?);
        findings.push(prerequisites::migrations());
        findings.extend(prerequisites::abandoned(&mut lease, &self.name).await?);
        Ok(findings)
    }

    async fn detach(&self) -> Result<Vec<String>> {
        let (mut lease, name) = (self.pools.background.lease().await?, &self.name);
        let dropped = lease
            .query(self.about_slot(DROP_SLOT))
            .await
            .map_err(|error| error.context("stop the sidecar first"))?;
        let mut removed: Vec<_> =
            dropped.iter().map(|_| format!("replication slot {name}")).collect();
        let publication = self.publisher.publication(&mut lease).await?;
        if publication.ours && publication.exists {
            lease.execute(format!("DROP PUBLICATION {}", PostgresDialect.quote(name))).await?;
            removed.push(format!("publication {name}"));
        }
        Ok(removed)
    }
}
