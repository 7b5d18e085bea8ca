//! The change feed: opening the binlog, and telling where it ends.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use async_trait::async_trait;
use mysql_async::prelude::Queryable;
use mysql_async::{BinlogStream, BinlogStreamRequest, ClientIdentity, Conn, OptsBuilder, SslOpts};
use nearcopy_core::backend::{ChangeFeedCapability, Feed};
use nearcopy_core::capability::{Finding, Position, Severity};
use nearcopy_core::{Catalog, Error, ErrorKind, Result, Table};
use sqlx::mysql::MySqlSslMode;

use super::{decode, value};
use crate::connection::{Cells, Lease, within};
use crate::dialect::Follower;
use crate::error::unavailable;
use crate::mysql::MySql;
use crate::options::Follow;
use crate::options::parameter;
use crate::repository::Shared;

pub(crate) struct Binlog {
    pub(super) dialect: Arc<MySql>,
    pub(super) shared: Arc<Shared>,
    pub(super) server_id: u32,
    /// A position within the last transaction whose rows were delivered.
    pub(super) delivered: Arc<AtomicU64>,
    /// A position that the server refused to read from.
    pub(super) refused: Arc<AtomicU64>,
}

pub(super) fn position(file: &str, offset: u64) -> Position {
    let number: u64 = file.rsplit('.').next().and_then(|number| number.parse().ok()).unwrap_or(0);
    Position(number << 32 | offset.min(u32::MAX.into()))
}

fn position_of(cells: &Cells) -> Position {
    position(&cells.text(0), cells.number(1).unwrap_or(0))
}

impl Binlog {
    pub(crate) fn new(dialect: Arc<MySql>, shared: Arc<Shared>, follow: &Follow) -> Self {
        let hash = follow
            .slot
            .bytes()
            .fold(0x811C_9DC5_u32, |hash, byte| (hash ^ u32::from(byte)).wrapping_mul(0x0100_0193));
        Self {
            dialect,
            shared,
            server_id: hash | 1 << 31,
            delivered: Arc::default(),
            refused: Arc::default(),
        }
    }

    async fn status(&self, lease: &mut Lease) -> Result<Cells> {
        match lease.one("SHOW MASTER STATUS").await {
            // MySQL 8.4 knows only the newer name.
            Err(error) if error.kind() == ErrorKind::Invalid => {
                lease.one("SHOW BINARY LOG STATUS").await
            }
            // A global grant counts only for connections that are opened after it.
            status => status.inspect_err(|_| lease.spoil()),
        }
    }

    async fn prerequisites(&self, lease: &mut Lease, catalog: &Catalog) -> Result<Vec<Finding>> {
        let names = "'log_bin', 'binlog_format', 'log_bin_compress'";
        let settings =
            lease.query(format!("SHOW GLOBAL VARIABLES WHERE variable_name IN ({names})")).await?;
        let setting = |name: &str| {
            settings
                .iter()
                .find(|cells| cells.text(0) == name)
                .map(|cells| cells.text(1))
                .unwrap_or_default()
        };
        let mut findings = Vec::new();
        let mut need = |met: bool, problem: &str, fix: &str| {
            findings.extend((!met).then(|| Severity::Error.finding(problem).fix(fix)))
        };
        need(
            setting("log_bin") == "ON",
            "the binary log is off",
            "start the server with --log-bin --server-id=1",
        );
        need(
            setting("binlog_format") == "ROW",
            "binlog_format is not ROW",
            "SET GLOBAL binlog_format = 'ROW'; -- and put it in my.cnf",
        );
        need(
            setting("log_bin_compress") != "ON",
            "log_bin_compress is on",
            "SET GLOBAL log_bin_compress = OFF;",
        );
        let grants: String = lease
            .query("SHOW GRANTS")
            .await?
            .iter()
            .map(|cells| cells.text(0))
            .filter(|grant| grant.contains(" ON *.* "))
            .collect();
        let has = |rights: &[&str]| {
            rights.iter().chain(&["ALL PRIVILEGES"]).any(|right| grants.contains(right))
        };
        let granted = has(&["REPLICATION SLAVE", "REPLICATION REPLICA"])
            && has(&["REPLICATION CLIENT", "BINLOG MONITOR"]);
        let user = lease.one("SELECT current_user()").await?.text(0);
        let (user, host) = user.rsplit_once('@').unwrap_or_default();
        need(
            granted,
            "the user may not read the binary log",
            &format!("GRANT REPLICATION SLAVE, REPLICATION CLIENT ON *.* TO '{user}'@'{host}';"),
        );
        if findings.is_empty() {
            let status = self.status(lease).await?;
            let listed =
                |at, schema: &String| status.text(at).split(',').any(|name| name == schema);
            let logged = |schema: &String| {
                (status.text(2).is_empty() || listed(2, schema)) && !listed(3, schema)
            };
            findings.push(
                match catalog
                    .tables()
                    .iter()
                    .filter_map(|table| table.origin.first())
                    .find(|schema| !logged(schema))
                {
                    Some(schema) => Severity::Error
                        .finding(format!("database {schema} is not logged"))
                        .fix("remove binlog-do-db and binlog-ignore-db from my.cnf"),
                    None => Severity::Ok.finding(format!(
                        "the master can be followed, as server id {}",
                        self.server_id
                    )),
                },
            );
        }
        Ok(findings)
    }

    async fn connect(
        &self,
        file: &str,
        start: Position,
        encrypted: bool,
    ) -> mysql_async::Result<BinlogStream> {
        let MySql { options, url, password, .. } = &*self.dialect;
        let path = |names: &[&str]| {
            parameter(url, names).map(|path| std::path::PathBuf::from(path).into())
        };
        let identity = path(&["sslcert", "ssl-cert"])
            .zip(path(&["sslkey", "ssl-key"]))
            .map(|(cert, key)| ClientIdentity::new(cert, key));
        let tls = SslOpts::default()
            .with_root_certs(path(&["sslca", "ssl-ca"]).into_iter().collect())
            .with_client_identity(identity)
            .with_danger_accept_invalid_certs(!matches!(
                options.get_ssl_mode(),
                MySqlSslMode::VerifyCa | MySqlSslMode::VerifyIdentity
            ))
            .with_danger_skip_domain_validation(!matches!(
                options.get_ssl_mode(),
                MySqlSslMode::VerifyIdentity
            ));
        let settings = OptsBuilder::default()
            .ip_or_hostname(options.get_host().trim_matches(['[', ']']))
            .tcp_port(options.get_port())
            .socket(options.get_socket().map(|path| path.display().to_string()))
            .prefer_socket(false)
            .max_allowed_packet(Some(1 << 30))
            .user(Some(options.get_username()))
            .pass(password.clone())
            .ssl_opts(encrypted.then_some(tls));
        let mut connection = Conn::new(settings).await?;
        connection
            .query_drop("SET @mariadb_slave_capability = 4, @master_heartbeat_period = 1000000000")
            .await?;
        let request = BinlogStreamRequest::new(self.server_id)
            .with_filename(file.as_bytes())
            .with_pos(start.0 & u64::from(u32::MAX));
        connection.get_binlog_stream(request).await
    }
}

/// Why the binlog cannot keep `table` current, if it cannot.
fn obstacle(table: &Table, catalog: &Catalog) -> Option<String> {
    let unseen = table
        .foreign_keys
        .iter()
        .filter(|key| key.acts_on_delete || key.acts_on_update)
        .find(|key| {
            let copied = |table: &Table, name: &String| table.position(name).is_ok();
            let parent = catalog
                .get(&key.table)
                .filter(|parent| parent.row_filter.is_none() && parent.unfollowable.is_none());
            !parent.is_some_and(|parent| {
                key.columns.iter().all(|(here, there)| copied(table, here) && copied(parent, there))
            })
        });
    let unseen = unseen.map(|key| {
        format!("cascades from {} are not logged, and that table is not copied whole", key.table)
    });
    table.unfollowable.clone().or(unseen).or_else(|| value::obstacle(table))
}

#[async_trait]
impl ChangeFeedCapability for Binlog {
    async fn enroll(&self, catalog: &Catalog) -> Result<BTreeMap<String, String>> {
        let findings =
            self.prerequisites(&mut self.shared.background.lease().await?, catalog).await?;
        if let Some(missing) =
            findings.into_iter().find(|finding| finding.severity == Severity::Error)
        {
            return Err(Error::invalid(format!(
                "{}; fix: {}",
                missing.message,
                missing.fix.unwrap_or_default()
            )));
        }
        Ok(catalog
            .tables()
            .iter()
            .filter_map(|table| Some((table.name.clone(), obstacle(table, catalog)?)))
            .collect())
    }

    async fn open(&self, from: Option<Position>) -> Result<Feed> {
        let mut lease = self.shared.background.lease().await?;
        let (end, files) = (self.status(&mut lease).await?, lease.query("SHOW BINARY LOGS").await?);
        let encrypted =
            !lease.one("SHOW SESSION STATUS LIKE 'Ssl_cipher'").await?.text(1).is_empty();
        drop(lease);
        let holds = |file: &&Cells, from: Position| {
            (position(&file.text(0), 0)..=position_of(file)).contains(&from)
        };
        let kept = from
            .filter(|from| from.0 != self.refused.load(Relaxed))
            .and_then(|from| Some((files.iter().find(|file| holds(file, from))?, from)));
        let (file, start) = kept.unwrap_or((&end, position_of(&end)));
        let connect =
            async { self.connect(&file.text(0), start, encrypted).await.map_err(unavailable) };
        let stream = within(Duration::from_secs(10), connect).await?;
        self.delivered.store(0, Relaxed);
        Ok(Feed { start, events: decode::events(self, stream, start) })
    }

    async fn position(&self) -> Result<Position> {
        Ok(position_of(&self.status(&mut self.shared.background.lease().await?).await?))
    }

    async fn barrier(&self) -> Result<Position> {
        self.position().await
    }

    async fn await_visible(&self) -> Result<()> {
        let delivered = Position(self.delivered.load(Relaxed));
        // Only MariaDB tells the position up to which the storage engine has committed.
        while self.dialect.is_mariadb() {
            let status =
                self.shared.background.query("SHOW STATUS LIKE 'Binlog_snapshot_%'").await?;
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
        let mut findings =
            self.prerequisites(&mut self.shared.background.lease().await?, catalog).await?;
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
