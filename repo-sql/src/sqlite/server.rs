//! What SQLite is asked in a way of its own.

use std::path::PathBuf;
use std::time::Duration;

use async_trait::async_trait;
use nearcopy_core::backend::{Discovered, Outcome, Probe};
use nearcopy_core::{Case, Column, Error, ErrorKind, Result, Table, TransactionOptions, Value};
use sqlx::ConnectOptions;
use sqlx::sqlite::SqliteConnectOptions;

use super::{catalog, connection};
use crate::connection::Lease;
use crate::dialect::{Abilities, Connection, Dialect};
use crate::error::{translate, unavailable};
use crate::options::SqlOptions;
use crate::statement::Statement;

/// How many rows sqlx's worker thread may read ahead. It counts rows, whatever they weigh.
const READ_AHEAD: usize = 4;

pub(crate) struct Sqlite {
    options: SqliteConnectOptions,
    path: PathBuf,
}

impl Sqlite {
    pub(crate) fn new(options: &SqlOptions) -> Result<Self> {
        if options.url.contains(":memory:") || options.url.contains("mode=memory") {
            return Err(Error::invalid("a SQLite master must be a file"));
        }
        let parsed: SqliteConnectOptions = options.url.trim().parse().map_err(connection::error)?;
        let timeout = options.timeout.min(Duration::from_secs(86_400));
        let options = parsed
            .create_if_missing(false)
            .busy_timeout(timeout)
            .row_buffer_size(READ_AHEAD)
            .disable_statement_logging();
        Ok(Self { path: options.get_filename().to_owned(), options })
    }

    /// What tells this file from one that is put in its place.
    fn identity(&self) -> Result<String> {
        let file = self
            .path
            .metadata()
            .map_err(|error| unavailable(format_args!("{}: {error}", self.path.display())))?;
        #[cfg(unix)]
        let number = std::os::unix::fs::MetadataExt::ino(&file);
        #[cfg(not(unix))]
        let number = 0;
        let created =
            file.created().ok().and_then(|at| at.duration_since(std::time::UNIX_EPOCH).ok());
        Ok(format!("file {number} of {}", created.unwrap_or_default().as_nanos()))
    }
}

#[async_trait]
impl Dialect for Sqlite {
    async fn connect(&self) -> Result<Box<dyn Connection>> {
        let identity = self.identity()?;
        let driver =
            self.options.connect().await.map_err(|error| translate(error, connection::classify))?;
        Ok(Box::new(connection::Session { driver, identity }))
    }

    fn abilities(&self) -> Abilities {
        Abilities { insert_returning: true, exact_returning: false, row_comparison: true }
    }

    async fn fingerprint(&self, lease: &mut Lease) -> Result<Option<String>> {
        let version = lease.one("PRAGMA schema_version").await?.text(0);
        Ok(Some(format!("{version} {}", lease.connection()?.session())))
    }

    async fn discover(&self, lease: &mut Lease) -> Result<Vec<Discovered>> {
        catalog::discover(self, lease).await
    }

    async fn probe(&self, lease: &mut Lease) -> Result<Probe> {
        let mut probe = Probe::default();
        probe.identity = self.identity()?;
        if probe.identity != lease.connection()?.session() {
            lease.spoil();
            return Err(unavailable("its file was replaced"));
        }
        // A database that another process has locked is there, and may be changing.
        probe.data_version = match lease.one("PRAGMA busy_timeout = 100; PRAGMA data_version").await
        {
            Err(error) if error.kind() == ErrorKind::Busy => None,
            version => version?.number(0),
        };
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
        crate::dialect::sequence_value(lease.one(Statement::with(text, [sequence])).await)
    }

    fn select_list(&self, table: &Table, prefix: &str) -> String {
        table
            .columns
            .iter()
            .map(|column| format!("{prefix}{}", self.quote(&column.name)))
            .collect::<Vec<_>>()
            .join(", ")
    }

    fn quote(&self, name: &str) -> String {
        // In double quotes, the name of a column that has been dropped would be read as a string.
        format!("`{}`", name.replace('`', "``"))
    }

    fn value(&self, _: &Column, value: &Value, parameters: &mut Vec<Value>) -> String {
        parameters.push(value.clone());
        format!("?{}", parameters.len())
    }

    fn exact(&self, column: &Column, expression: &str) -> String {
        if column.collation.is_exact() {
            expression.to_owned()
        } else {
            format!("{expression} COLLATE BINARY")
        }
    }

    fn index_is_exact(&self, column: &Column) -> bool {
        column.collation.is_exact() && column.native == catalog::UTF8
    }

    fn subquery(&self, column: &Column, query: &str) -> String {
        // A subquery does not pass on its column's collation.
        match (column.collation.case, column.collation.ignore_trailing_spaces) {
            (Case::Sensitive, false) => format!("({query})"),
            (_, true) => format!("({query}) COLLATE RTRIM"),
            (_, false) => format!("({query}) COLLATE NOCASE"),
        }
    }

    fn starts_with(&self, _: &Column, expression: &str, prefix: &str) -> String {
        format!("typeof({expression}) = 'text' AND instr({expression}, {prefix}) = 1")
    }

    fn lock_clause(&self) -> &'static str {
        ""
    }
}
