//! The change feed: opening the slot, and telling where the log ends.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use nearcopy_core::backend::{ChangeFeedCapability, Feed};
use nearcopy_core::capability::{Finding, Position, Severity};
use nearcopy_core::{Catalog, Error, ErrorKind, Result};
use parking_lot::Mutex;
use pgwire_replication::{Lsn, ReplicationClient, ReplicationConfig, SslMode};
use sqlx::postgres::PgSslMode;
use tokio::sync::watch;

use super::{decode, read_ahead};
use crate::connection::{Pool, within};
use crate::dialect::{Dialect, Follower};
use crate::error::unavailable;
use crate::options::Follow;
use crate::options::parameter;
use crate::postgres::Postgres;
use crate::repository::Shared;
use crate::statement::Statement;

const SLOT: &str = "
    SELECT (confirmed_flush_lsn - '0/0')::int8,
           wal_status = 'lost' OR database <> current_database() OR plugin <> 'pgoutput', active_pid
    FROM pg_replication_slots WHERE slot_name = $1";
const POSITION: &str = "
    SELECT (pg_current_wal_flush_lsn() - '0/0')::int8, (pg_current_wal_insert_lsn() - '0/0')::int8,
           current_setting('synchronous_commit') <> 'off', txid_current_snapshot()::text, $1";

pub(crate) struct Slot {
    pub(super) dialect: Arc<Postgres>,
    pub(super) shared: Arc<Shared>,
    pub(super) follow: Follow,
    pub(super) acknowledged: watch::Sender<Position>,
    /// The transactions that were delivered, and are not yet known to be visible to queries.
    pub(super) delivered: Arc<Mutex<Vec<u32>>>,
    /// For each table that was just published, the transactions that were writing to it then.
    pub(super) joining: tokio::sync::Mutex<BTreeMap<String, Option<Vec<String>>>>,
}

impl Slot {
    pub(crate) fn new(dialect: Arc<Postgres>, shared: Arc<Shared>, follow: Follow) -> Self {
        let (acknowledged, delivered, joining) = Default::default();
        Self { dialect, shared, follow, acknowledged, delivered, joining }
    }

    fn pool(&self) -> &Pool {
        &self.shared.background
    }

    pub(super) fn about_slot(&self, text: &str) -> Statement {
        Statement::with(text, [self.follow.slot.as_str()])
    }

    /// Makes sure that the slot exists and can be used, and returns the position it has reached.
    async fn prepare(&self) -> Result<Position> {
        let mut lease = self.shared.foreground.lease().await?;
        match lease.query(self.about_slot(SLOT)).await?.pop() {
            Some(slot) if !slot.text(2).is_empty() => {
                let message = format!(
                    "slot {} is in use by server process {}; each sidecar needs its own",
                    self.follow.slot,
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

    fn config(&self, publication: String, start: Position) -> ReplicationConfig {
        let Postgres { options, url, password, .. } = &*self.dialect;
        let host = options
            .get_socket()
            .map_or(options.get_host().trim_matches(['[', ']']).to_owned(), |path| {
                path.display().to_string()
            });
        let (user, password) = (options.get_username(), password.clone().unwrap_or_default());
        let database = options.get_database().unwrap_or(user);
        // Values must be printed just as they are on the other connections.
        let settings = "-c TimeZone=UTC -c DateStyle=ISO,MDY -c extra_float_digits=2 -c bytea_output=hex -c client_encoding=UTF8";
        let mut config =
            ReplicationConfig::new(host, user, password, database, &self.follow.slot, publication)
                .with_port(options.get_port())
                .with_start_lsn(Lsn(start.0))
                .with_status_interval(Duration::from_secs(1))
                .with_wakeup_interval(Duration::from_secs(1))
                .with_buffer_size(read_ahead::CLIENT_QUEUE)
                .with_application_name("nearcopy")
                .with_options(format!("{} {settings}", options.get_options().unwrap_or_default()));
        config.tls.mode = match options.get_ssl_mode() {
            _ if config.is_unix_socket() => SslMode::Disable,
            PgSslMode::Disable | PgSslMode::Allow => SslMode::Disable,
            PgSslMode::Prefer => SslMode::Prefer,
            PgSslMode::Require => SslMode::Require,
            PgSslMode::VerifyCa => SslMode::VerifyCa,
            PgSslMode::VerifyFull => SslMode::VerifyFull,
        };
        let path = |names: &[&str], variable| {
            parameter(url, names).or_else(|| std::env::var(variable).ok()).map(Into::into)
        };
        config.tls.ca_pem_path = path(&["sslrootcert", "ssl-root-cert", "ssl-ca"], "PGSSLROOTCERT");
        config.tls.client_cert_pem_path = path(&["sslcert", "ssl-cert"], "PGSSLCERT");
        config.tls.client_key_pem_path = path(&["sslkey", "ssl-key"], "PGSSLKEY");
        config
    }

    /// The end of the log, if `reached` says that the feed will get there by itself.
    async fn end_of_log(
        &self,
        reached: fn(flushed: u64, inserted: u64, synchronous: bool) -> bool,
    ) -> Result<Position> {
        let mut lease = self.pool().lease().await?;
        let now = lease.one(self.about_slot(POSITION)).await?;
        self.forget_visible(&now.text(3));
        let (flushed, inserted) = (now.number(0).unwrap_or(0), now.number(1).unwrap_or(0));
        if reached(flushed, inserted, now.flag(2)) {
            return Ok(Position(flushed));
        }
        // A commit of our own has everything before it flushed, and is itself delivered.
        let mark = "SELECT (pg_logical_emit_message(true, 'nearcopy', $1) - '0/0')::int8, set_config('synchronous_commit', 'local', true)";
        Ok(Position(lease.one(Statement::with(mark, [""])).await?.number(0).unwrap_or(0)))
    }

    /// Forgets the delivered transactions that a snapshot, as `xmin:xmax:running`, can see.
    fn forget_visible(&self, snapshot: &str) {
        let numbers =
            snapshot.split([':', ',']).skip(1).filter_map(|number| number.parse::<u64>().ok());
        if let Some((next, running)) =
            Vec::from_iter(numbers.map(|number| number as u32)).split_first()
        {
            self.delivered
                .lock()
                .retain(|xid| xid.wrapping_sub(*next).cast_signed() >= 0 || running.contains(xid));
        }
    }
}

#[async_trait]
impl ChangeFeedCapability for Slot {
    async fn enroll(&self, catalog: &Catalog) -> Result<BTreeMap<String, String>> {
        let mut lease = self.pool().lease().await?;
        if let Some(missing) = self
            .prerequisites(&mut lease)
            .await?
            .into_iter()
            .find(|f| f.severity == Severity::Error)
        {
            return Err(Error::invalid(format!(
                "{}; fix: {}",
                missing.message,
                missing.fix.unwrap_or_default()
            )));
        }
        self.publish(&mut lease, catalog).await
    }

    async fn open(&self, from: Option<Position>) -> Result<Feed> {
        let publication = self.publication(&mut self.pool().lease().await?).await?.name;
        let confirmed = self.prepare().await?;
        // A position past the end is from another history, such as that before a restore.
        let end = self.barrier().await?;
        let start = from.filter(|from| (confirmed..=end).contains(from)).unwrap_or(confirmed);
        self.acknowledged.send_replace(start);
        self.delivered.lock().clear();
        let connect = async {
            let mut client = ReplicationClient::connect(self.config(publication, start))
                .await
                .map_err(unavailable)?;
            client.wait_started().await.map(|()| client).map_err(unavailable)
        };
        let client = within(Duration::from_secs(10), connect).await?;
        Ok(Feed { start, events: decode::events(self, client) })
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

    async fn await_visible(&self) -> Result<()> {
        let mut waiting = self.delivered.lock().clone();
        while !waiting.is_empty() {
            self.forget_visible(
                &self
                    .pool()
                    .lease()
                    .await?
                    .one("SELECT txid_current_snapshot()::text")
                    .await?
                    .text(0),
            );
            let left: std::collections::HashSet<_> =
                self.delivered.lock().iter().copied().collect();
            waiting.retain(|xid| left.contains(xid));
            if !waiting.is_empty() {
                tokio::time::sleep(Duration::from_millis(2)).await;
            }
        }
        Ok(())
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
        let mut lease = self.pool().lease().await?;
        let mut findings = self.prerequisites(&mut lease).await?;
        findings.extend(self.check_publication(&mut lease, catalog).await?);
        findings.extend(self.abandoned(&mut lease).await?);
        Ok(findings)
    }

    async fn detach(&self) -> Result<Vec<String>> {
        let (mut lease, name) = (self.pool().lease().await?, &self.follow.slot);
        let slot = "SELECT pg_drop_replication_slot(slot_name)::text FROM pg_replication_slots WHERE slot_name = $1";
        let dropped = lease
            .query(self.about_slot(slot))
            .await
            .map_err(|error| error.context("stop the sidecar first"))?;
        let mut removed: Vec<_> =
            dropped.iter().map(|_| format!("replication slot {name}")).collect();
        let publication = self.publication(&mut lease).await?;
        if publication.ours && publication.exists {
            lease.execute(format!("DROP PUBLICATION {}", self.dialect.quote(name))).await?;
            removed.push(format!("publication {name}"));
        }
        Ok(removed)
    }
}
