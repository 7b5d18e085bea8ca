//! What SQLite is asked in a way of its own.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use async_trait::async_trait;
use nearcopy_core::backend::{Discovered, Login, Outcome, Probe};
use nearcopy_core::capability::{Finding, Severity};
use nearcopy_core::{ErrorKind, Result, Selection, TransactionOptions};
use parking_lot::Mutex;
use xxhash_rust::xxh3::xxh3_64;

use super::catalog;
use super::connection::Endpoint;
use super::dialect::SqliteDialect;
use super::files::Files;
use crate::connection::{Connect, Lease, Pools, Statement};
use crate::dialect::Dialect;
use crate::options::{Follow, SqlOptions};
use crate::sequence::sequence_value;
use crate::server::Server;

/// It moves nothing, and gives the number of frames that are committed to the log.
const LOG_FRAMES: &str = "PRAGMA busy_timeout = 100; PRAGMA wal_checkpoint(NOOP)";
const SCHEMA: &str = "SELECT group_concat(sql, ';') FROM sqlite_schema";
const SETTINGS: &str = "
    SELECT journal_mode, sqlite_compileoption_used('ENABLE_MATH_FUNCTIONS') FROM pragma_journal_mode";

pub(crate) struct Sqlite {
    endpoint: Arc<Endpoint>,
    /// The last fingerprint, while the files have this stamp.
    settled: Mutex<Option<Settled>>,
    last_version: Mutex<Option<i64>>,
    has_warned: AtomicBool,
}

struct Settled {
    stamp: String,
    fingerprint: String,
}

impl Sqlite {
    pub(crate) fn new(options: &SqlOptions) -> Result<Self> {
        let endpoint = Arc::new(Endpoint::new(options)?);
        Ok(Self {
            endpoint,
            settled: Mutex::default(),
            last_version: Mutex::default(),
            has_warned: AtomicBool::new(false),
        })
    }
}

/// A number that differs after a commit, unless another process has the database locked.
async fn data_version(files: &Files, pools: &Pools) -> Result<Option<i64>> {
    let Some(stamp) = &files.stamp else { return Ok(Some(rand::random())) };

    // A commit is written to the log before it is visible.
    let mut frames = String::new();
    if files.has_log {
        match pools.probes.lease().await?.one(LOG_FRAMES).await {
            Ok(log) if log.flag(0) => return Ok(None),
            Ok(log) => frames = log.text(1),
            Err(error) if error.kind() == ErrorKind::Busy => return Ok(None),
            // A reader that may not write cannot ask.
            Err(error) if error.kind() == ErrorKind::Forbidden => {}
            Err(error) => return Err(error),
        }
    }
    Ok(Some(xxh3_64(format!("{stamp}{frames}").as_bytes()).cast_signed()))
}

#[async_trait]
impl Server for Sqlite {
    fn dialect(&self) -> &dyn Dialect {
        &SqliteDialect
    }

    fn login(&self) -> Login {
        Login { schema: "main".into(), ..Login::default() }
    }

    fn endpoint(&self) -> Arc<dyn Connect> {
        self.endpoint.clone()
    }

    async fn findings(&self, lease: &mut Lease, _: Option<&Follow>) -> Result<Vec<Finding>> {
        let settings = lease.one(SETTINGS).await?;
        let mut findings = Vec::new();
        if settings.text(0) != "wal" {
            let risk = "the database is not in WAL mode, so each read here holds up the application's writes, \
                        and one with no busy timeout fails";
            findings.push(Severity::Warning.finding(risk).fix("PRAGMA journal_mode = WAL;"));
        }
        if !settings.flag(1) {
            let lack =
                "this build of SQLite lacks the math functions, so tables that use them fail";
            let fix = "build with LIBSQLITE3_FLAGS=-DSQLITE_ENABLE_MATH_FUNCTIONS";
            findings.push(Severity::Warning.finding(lack).fix(fix));
        }
        Ok(findings)
    }

    async fn fingerprint(&self, pools: &Pools) -> Result<Option<String>> {
        let Files { identity, stamp, has_log } = self.endpoint.files()?;
        let stamp = stamp.filter(|_| !has_log);
        if let Some(last) =
            self.settled.lock().as_ref().filter(|last| Some(&last.stamp) == stamp.as_ref())
        {
            return Ok(Some(last.fingerprint.clone()));
        }

        // A backup that is copied over the file may have another schema of the same version.
        let schema = pools.background.lease().await?.one(SCHEMA).await?.text(0);
        let fingerprint = format!("{:x} {identity}", xxh3_64(schema.as_bytes()));
        *self.settled.lock() =
            stamp.map(|stamp| Settled { stamp, fingerprint: fingerprint.clone() });
        Ok(Some(fingerprint))
    }

    async fn discover(&self, lease: &mut Lease, selection: &Selection) -> Result<Vec<Discovered>> {
        let discovered = catalog::discover(lease, selection).await?;
        if !self.has_warned.swap(true, Relaxed) {
            for Finding { message, fix, .. } in self.findings(lease, None).await? {
                tracing::warn!("{message}; fix: {}", fix.unwrap_or_default());
            }
        }
        Ok(discovered)
    }

    async fn probe(&self, pools: &Pools) -> Result<Probe> {
        let files = self.endpoint.files()?;
        let mut probe = Probe::default();
        probe.data_version = data_version(&files, pools).await?;
        probe.identity = files.identity;

        // The module `files` tells why. But the first connection to open and the last to close lock
        // the database for a moment, so none is closed while others are writing.
        let before = std::mem::replace(&mut *self.last_version.lock(), probe.data_version);
        if before.is_some() && before == probe.data_version {
            pools.close_idle();
        }
        Ok(probe)
    }

    async fn begin(
        &self,
        lease: &mut Lease,
        options: TransactionOptions,
    ) -> Result<Option<String>> {
        // Always serializable. A writer takes the lock at once, since it could not wait for it later.
        lease.execute(if options.read_only { "BEGIN" } else { "BEGIN IMMEDIATE" }).await?;
        Ok(None)
    }

    async fn outcome(&self, lease: &mut Lease, _: &str) -> Result<Outcome> {
        // Whoever gets the write lock knows that the transaction which had it is over.
        match lease.execute("BEGIN IMMEDIATE; ROLLBACK").await {
            Err(error) if error.kind() == ErrorKind::Busy => Ok(Outcome::Running),
            Err(error) if error.kind() != ErrorKind::Forbidden => Err(error),
            _ => Ok(Outcome::Ended),
        }
    }

    async fn next_value(&self, lease: &mut Lease, sequence: &str) -> Result<i64> {
        let text = "INSERT INTO nearcopy_sequences (name, value) VALUES (?1, 1) \
                    ON CONFLICT (name) DO UPDATE SET value = value + 1 RETURNING value";
        sequence_value(lease.one(Statement::with(text, [sequence])).await)
    }
}
