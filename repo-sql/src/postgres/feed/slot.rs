//! The change feed: opening the slot, and telling where the log ends.

use std::collections::BTreeMap;
use std::sync::Arc;

use async_trait::async_trait;
use nearcopy_core::backend::{ChangeFeedCapability, Feed};
use nearcopy_core::capability::{Finding, Position};
use nearcopy_core::{Catalog, ErrorKind, Result};
use tokio::sync::watch;

use super::delivered::Delivered;
use super::publication::{DROP_SLOT, Publisher};
use super::read_ahead::ReadAhead;
use super::{client, decode, prerequisites};
use crate::connection::{Pools, Statement};
use crate::dialect::Dialect;
use crate::error::require_met;
use crate::options::Follow;
use crate::postgres::connection::Endpoint;
use crate::postgres::dialect::PostgresDialect;
use crate::postgres::fingerprint::Fingerprint;
use crate::server::{CurrentCatalog, Follower};

const SLOT: &str = "
    SELECT (confirmed_flush_lsn - '0/0')::int8,
           wal_status = 'lost' OR database <> current_database() OR plugin <> 'pgoutput', active_pid
    FROM pg_replication_slots WHERE slot_name = $1";
const POSITION: &str = "
    SELECT (pg_current_wal_flush_lsn() - '0/0')::int8, (pg_current_wal_insert_lsn() - '0/0')::int8,
           current_setting('synchronous_commit') <> 'off', txid_current_snapshot()::text, $1";

pub(in crate::postgres) struct Slot {
    name: String,
    endpoint: Arc<Endpoint>,
    pools: Arc<Pools>,
    catalog: CurrentCatalog,
    fingerprint: Arc<Fingerprint>,
    publisher: Publisher,
    acknowledged: watch::Sender<Position>,
    delivered: Arc<Delivered>,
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
        }
    }

    fn about_slot(&self, text: &str) -> Statement {
        Statement::with(text, [self.name.as_str()])
    }

    /// Makes sure that the slot exists and can be used, and returns the position it has reached.
    async fn prepare(&self) -> Result<Position> {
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
            Some(slot) if !slot.flag(1) => return Ok(Position(slot.number(0).unwrap_or(0))),
            Some(_) => {
                _ = lease.execute(self.about_slot("SELECT pg_drop_replication_slot($1)")).await?
            }
            None => {}
        }
        let create =
            "SELECT (lsn - '0/0')::int8 FROM pg_create_logical_replication_slot($1, 'pgoutput')";
        Ok(Position(lease.one(self.about_slot(create)).await?.number(0).unwrap_or(0)))
    }

    /// The end of the log, if `reached` says that the feed will get there by itself.
    async fn end_of_log(
        &self,
        reached: fn(flushed: u64, inserted: u64, synchronous: bool) -> bool,
    ) -> Result<Position> {
        let mut lease = self.pools.background.lease().await?;
        let now = lease.one(self.about_slot(POSITION)).await?;
        self.delivered.forget_visible(&now.text(3));
        let (flushed, inserted) = (now.number(0).unwrap_or(0), now.number(1).unwrap_or(0));
        if reached(flushed, inserted, now.flag(2)) {
            return Ok(Position(flushed));
        }
        // A commit of our own has everything before it flushed, and is itself delivered.
        let mark = "SELECT (pg_logical_emit_message(true, 'nearcopy', $1) - '0/0')::int8, set_config('synchronous_commit', 'local', true)";
        Ok(Position(lease.one(Statement::with(mark, [""])).await?.number(0).unwrap_or(0)))
    }
}

#[async_trait]
impl ChangeFeedCapability for Slot {
    async fn enroll(&self, catalog: &Catalog) -> Result<BTreeMap<String, String>> {
        let mut lease = self.pools.background.lease().await?;
        require_met(prerequisites::check(&mut lease, &self.name).await?)?;
        self.publisher.publish(&mut lease, catalog).await
    }

    async fn open(&self, from: Option<Position>) -> Result<Feed> {
        let publication =
            self.publisher.publication(&mut self.pools.background.lease().await?).await?.name;
        let confirmed = self.prepare().await?;

        // A position past the end is from another history, such as that before a restore.
        let end = self.barrier().await?;
        let start = from.filter(|from| (confirmed..=end).contains(from)).unwrap_or(confirmed);
        self.acknowledged.send_replace(start);
        if from != Some(start) {
            // They may be another server's. On the same one, they may still not be visible.
            self.delivered.clear();
        }

        let client = client::connect(&self.endpoint, &self.name, publication, start).await?;
        let log = ReadAhead::start(client, self.acknowledged.subscribe());
        Ok(Feed {
            start,
            events: decode::events(log, self.catalog.clone(), self.delivered.clone()),
        })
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
        self.fingerprint.take(&mut self.pools.background.lease().await?).await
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
        findings.extend(self.publisher.check(&mut lease, catalog).await?);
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
