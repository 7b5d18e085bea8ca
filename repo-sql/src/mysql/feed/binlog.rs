//! The change feed: opening the binlog, and telling where it ends.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use async_trait::async_trait;
use futures::TryFutureExt;
use nearcopy_core::backend::{ChangeFeedCapability, Coverage, Feed, Waypoint};
use nearcopy_core::capability::{Finding, Position, Severity};
use nearcopy_core::{Catalog, Result};

use super::client;
use super::decode::{self, Progress};
use super::position::{position, position_of, status};
use super::prerequisites::{self, obstacle};
use crate::connection::{Cells, Pools, within};
use crate::error::{require_met, unavailable};
use crate::mysql::connection::Endpoint;
use crate::mysql::databases::Databases;
use crate::options::Follow;
use crate::server::{CurrentCatalog, Follower};

const START_TIMEOUT: Duration = Duration::from_secs(10);

pub(in crate::mysql) struct Binlog {
    endpoint: Arc<Endpoint>,
    databases: Databases,
    pools: Arc<Pools>,
    catalog: CurrentCatalog,
    server_id: u32,
    progress: Arc<Progress>,
}

impl Binlog {
    pub(in crate::mysql) fn new(
        endpoint: Arc<Endpoint>,
        databases: Databases,
        follow: &Follow,
        pools: Arc<Pools>,
        catalog: CurrentCatalog,
    ) -> Self {
        let hash = follow
            .slot
            .bytes()
            .fold(0x811C_9DC5_u32, |hash, byte| (hash ^ u32::from(byte)).wrapping_mul(0x0100_0193));
        Self {
            endpoint,
            databases,
            pools,
            catalog,
            server_id: hash | 1 << 31,
            progress: Arc::default(),
        }
    }

    async fn prerequisites(&self, catalog: &Catalog) -> Result<Vec<Finding>> {
        let mut lease = self.pools.background.lease().await?;
        prerequisites::check(&mut lease, catalog, self.server_id).await
    }
}

#[async_trait]
impl ChangeFeedCapability for Binlog {
    async fn enroll(
        &self,
        catalog: &Catalog,
        _: &BTreeMap<String, u64>,
    ) -> Result<BTreeMap<String, Coverage>> {
        require_met(self.prerequisites(catalog).await?)?;
        Ok(catalog
            .tables()
            .iter()
            .map(|table| {
                (
                    table.name.clone(),
                    obstacle(table, catalog)
                        .map_or(Coverage::Logged { epoch: 0 }, Coverage::LeftOut),
                )
            })
            .collect())
    }

    async fn open(&self, from: Option<Waypoint>) -> Result<Feed> {
        let from = from.map(|from| from.position);
        let mut lease = self.pools.background.lease().await?;
        let (end, files) = (status(&mut lease).await?, lease.query("SHOW BINARY LOGS").await?);
        let encrypted =
            !lease.one("SHOW SESSION STATUS LIKE 'Ssl_cipher'").await?.text(1).is_empty();
        drop(lease);

        let holds = |file: &&Cells, from: Position| {
            (position(&file.text(0), 0)..=position_of(file)).contains(&from)
        };
        let kept = from
            .filter(|from| from.0 != self.progress.refused.load(Relaxed))
            .and_then(|from| Some((files.iter().find(|file| holds(file, from))?, from)));
        let (file, start) = kept.unwrap_or((&end, position_of(&end)));

        let file = file.text(0);
        let connect = client::connect(&self.endpoint, self.server_id, &file, start, encrypted);
        let stream = within(START_TIMEOUT, connect.map_err(unavailable)).await?;
        self.progress.delivered.store(0, Relaxed);

        let events = decode::events(
            stream,
            start,
            self.databases.clone(),
            self.catalog.clone(),
            self.progress.clone(),
        );
        Ok(Feed { start: start.into(), events })
    }

    async fn position(&self) -> Result<Position> {
        Ok(position_of(&status(&mut self.pools.background.lease().await?).await?))
    }

    async fn barrier(&self) -> Result<Position> {
        self.position().await
    }

    async fn conditions(&self) -> Result<String> {
        Ok(self.pools.background.lease().await?.one("SELECT @@global.binlog_format").await?.text(0))
    }

    async fn await_visible(&self) -> Result<()> {
        let delivered = Position(self.progress.delivered.load(Relaxed));
        // Only MariaDB tells the position up to which the storage engine has committed.
        while self.endpoint.dialect.is_mariadb() {
            let status =
                self.pools.background.query("SHOW STATUS LIKE 'Binlog_snapshot_%'").await?;
            match status.as_slice() {
                [file, offset]
                    if position(&file.text(1), offset.number(1).unwrap_or(0)) < delivered =>
                {
                    tokio::time::sleep(Duration::from_millis(2)).await;
                }
                _ => break,
            }
        }
        Ok(())
    }

    fn acknowledge(&self, _: Position) {}

    fn logs_cascades(&self) -> bool {
        false
    }
}

#[async_trait]
impl Follower for Binlog {
    async fn check(&self, catalog: &Catalog) -> Result<Vec<Finding>> {
        let mut findings = self.prerequisites(catalog).await?;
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
