//! The change feed: opening the binlog, and telling where it ends.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use mysql_async::BinlogStream;
use nearcopy_core::backend::{ChangeFeedCapability, Coverage, Feed, Waypoint};
use nearcopy_core::capability::{Finding, Position, Severity};
use nearcopy_core::{Catalog, Error, ErrorKind, Result, Table};
use parking_lot::Mutex;

use super::activity::Activity;
use super::client::Client;
use super::conventions::Conventions;
use super::decode::Decoder;
use super::position::File;
use super::prerequisites::{self, Prerequisites, obstacle};
use super::session::{Progress, Session, read_landmark};
use crate::connection::{Lease, Pools, within};
use crate::error::require_met;
use crate::mysql::access::Endpoint;
use crate::mysql::connection::Connector;
use crate::options::Follow;
use crate::server::{CurrentCatalog, Follower};

const START_TIMEOUT: Duration = Duration::from_secs(10);

pub(in crate::mysql) struct Binlog {
    connector: Arc<Connector>,
    endpoint: Arc<Endpoint>,
    pools: Arc<Pools>,
    catalog: CurrentCatalog,
    server_id: u32,
    progress: Arc<Progress>,
    /// The [`Activity::log`] that was opened last.
    log: Mutex<String>,
}

impl Binlog {
    pub(in crate::mysql) fn new(
        connector: Arc<Connector>,
        endpoint: Arc<Endpoint>,
        follow: &Follow,
        pools: Arc<Pools>,
        catalog: CurrentCatalog,
    ) -> Self {
        let hash = follow
            .slot
            .bytes()
            .fold(0x811C_9DC5_u32, |hash, byte| (hash ^ u32::from(byte)).wrapping_mul(0x0100_0193));
        Self {
            connector,
            endpoint,
            pools,
            catalog,
            server_id: hash | 1 << 31,
            progress: Arc::default(),
            log: Mutex::default(),
        }
    }

    async fn lease(&self) -> Result<Lease> {
        self.pools.background.lease().await
    }

    async fn prerequisites(&self) -> Result<Prerequisites> {
        prerequisites::check(&mut self.lease().await?, &self.connector.dialect, self.server_id)
            .await
    }

    async fn activity(&self) -> Result<Activity> {
        Activity::read(&mut self.lease().await?, &self.connector.dialect).await
    }

    /// Connects at `position`, which is in `file`.
    async fn connect(&self, file: &File, position: Position) -> Result<(BinlogStream, Waypoint)> {
        let mut lease = self.lease().await?;
        within(START_TIMEOUT, async {
            let client = Client::connect(&self.endpoint, &mut lease).await?;
            let mut stream = client.stream(self.server_id, &file.name, position).await?;
            let landmark = read_landmark(&mut stream, position, &self.progress).await?;
            Ok((stream, Waypoint { position, landmark, run: 0 }))
        })
        .await
    }

    /// Connects at `from`, if the master still has the log that led there.
    async fn resume(&self, from: Waypoint) -> Result<Option<(BinlogStream, Waypoint)>> {
        if self.progress.is_before_refusal(from.position) {
            return Ok(None);
        }
        let file = File::holding(&mut self.lease().await?, from.position).await?;
        let Some(file) = file else { return Ok(None) };

        let connected = self.connect(&file, from.position).await?;
        Ok(Some(connected).filter(|(_, start)| start.is_same_place(&from)))
    }

    async fn start_at_end(&self) -> Result<(BinlogStream, Waypoint)> {
        let last = File::last(&mut self.lease().await?, &self.connector.dialect).await?;
        let (stream, start) = self.connect(&last, last.end).await?;
        self.progress.forget_refusal();

        // A file that is begun in the same second as this one would have the same landmark.
        let [begun, _] = start.landmark;
        if begun >= self.lease().await?.one("SELECT unix_timestamp()").await?.required(0)? {
            tokio::time::sleep(Duration::from_secs(1)).await;
        }
        Ok((stream, start))
    }
}

fn reset() -> Error {
    ErrorKind::Busy.because("the binary log may have been reset, or be another server's")
}

#[async_trait]
impl ChangeFeedCapability for Binlog {
    async fn enroll(
        &self,
        catalog: &Catalog,
        _: &BTreeMap<String, u64>,
    ) -> Result<BTreeMap<String, Coverage>> {
        let Prerequisites { findings, epoch } = self.prerequisites().await?;
        require_met(findings)?;
        // A session keeps the format that it began with, and each write of ours would cost a resync.
        if self.connector.take_statement_sessions() {
            self.pools.renew();
        }

        let coverage = |table: &Table| {
            obstacle(table, catalog).map_or(Coverage::Logged { epoch }, Coverage::LeftOut)
        };
        Ok(catalog.tables().iter().map(|table| (table.name.clone(), coverage(table))).collect())
    }

    async fn open(&self, from: Option<Waypoint>) -> Result<Feed> {
        let log = self.activity().await?.log;
        let conventions =
            Conventions::read(&mut self.lease().await?, self.connector.dialect.is_mariadb())
                .await?;

        let resumed = match from {
            Some(from) => self.resume(from).await?,
            None => None,
        };
        let (stream, start) = match resumed {
            Some(resumed) => resumed,
            None => self.start_at_end().await?,
        };
        if self.activity().await?.log != log {
            return Err(reset());
        }
        *self.log.lock() = log;

        let decoder = Decoder::new(start, self.catalog.clone(), conventions);
        Ok(Feed { start, events: Session::new(stream, decoder, self.progress.clone()).events() })
    }

    async fn position(&self) -> Result<Position> {
        let reached = self.progress.reached();
        let last = File::last(&mut self.lease().await?, &self.connector.dialect).await?;
        if last.end < reached { Err(reset()) } else { Ok(last.end) }
    }

    async fn barrier(&self) -> Result<Position> {
        self.position().await
    }

    async fn conditions(&self) -> Result<String> {
        let Activity { log, replica_starts, is_replica } = self.activity().await?;
        if log != *self.log.lock() {
            return Err(reset());
        }
        // Every other setting shows in the log itself, or takes a restart.
        Ok(format!("{replica_starts} {is_replica}"))
    }

    async fn await_visible(&self) -> Result<()> {
        self.progress.visibility.wait(&self.pools, &self.connector.dialect).await
    }

    fn acknowledge(&self, _: Position) {}

    async fn is_working(&self) -> Result<bool> {
        Ok(self.progress.pulse.has_beaten_lately())
    }

    fn logs_cascades(&self) -> bool {
        false
    }
}

#[async_trait]
impl Follower for Binlog {
    async fn check(&self, catalog: &Catalog) -> Result<Vec<Finding>> {
        let mut findings = self.prerequisites().await?.findings;
        match Client::connect(&self.endpoint, &mut self.lease().await?).await {
            Ok(client) => client.dismiss().await?,
            Err(error) => {
                let refusal = Severity::Error.finding(format!("the feed cannot connect: {error}"));
                findings.retain(|finding| finding.severity > Severity::Ok);
                findings.push(refusal.fix("correct feed_url, or allow one more connection"));
            }
        }
        for table in catalog.tables().iter().filter(|table| table.unfollowable.is_none()) {
            findings.extend(obstacle(table, catalog).map(|reason| {
                Severity::Warning
                    .finding(format!("table {} cannot be followed: {reason}", table.name))
            }));
        }
        Ok(findings)
    }

    async fn detach(&self) -> Result<Vec<String>> {
        Ok(Vec::new())
    }
}
