//! What PostgreSQL is asked in a way of its own.

use std::sync::Arc;

use async_trait::async_trait;
use nearcopy_core::backend::{Discovered, Outcome, Probe};
use nearcopy_core::{Column, ErrorKind, Isolation, Result, Table, TransactionOptions, Type, Value};
use sqlx::ConnectOptions;
use sqlx::postgres::PgConnectOptions;

use super::catalog::Native;
use super::{catalog, connection, feed, hash, text};
use crate::connection::Lease;
use crate::dialect::{Abilities, Connection, Dialect, Follower, sequence_value};
use crate::options::SqlOptions;
use crate::repository::Hashing;
use crate::repository::Shared;
use crate::statement::Statement;

/// The third part of the origin of a partitioned table.
pub(super) const PARTITIONED: &str = "partitioned";
/// Identifies a server process for as long as it lives.
const SESSION: &str = "concat('session ', pid, ' ', extract(epoch FROM backend_start))";

pub(crate) struct Postgres {
    pub(super) options: PgConnectOptions,
    pub(super) url: url::Url,
    pub(super) password: Option<String>,
    pub(super) timeout: u128,
}

impl Postgres {
    pub(crate) fn new(options: &SqlOptions) -> Result<Self> {
        let url = options.server_url()?;
        let mut parsed = PgConnectOptions::from_url(&url)
            .map_err(connection::error)?
            .disable_statement_logging();
        if let Some(password) = options.secret(&url) {
            parsed = parsed.password(&password);
        }
        if parsed.get_application_name().is_none() {
            parsed = parsed.application_name("nearcopy");
        }
        // sqlx may have found one in PGPASSWORD or the password file, and the feed needs it too.
        let password = options.secret(&url).or_else(|| options.secret(&parsed.to_url_lossy()));
        Ok(Self {
            options: parsed,
            url,
            password,
            timeout: options.timeout.as_millis().min(i32::MAX as u128),
        })
    }
}

#[async_trait]
impl Dialect for Postgres {
    async fn connect(&self) -> Result<Box<dyn Connection>> {
        let settings = format!(
            "SET bytea_output = hex; SET statement_timeout = {}; SET jit = off",
            self.timeout
        );
        let setup = format!(
            "{settings}; SELECT {SESSION} FROM pg_stat_activity WHERE pid = pg_backend_pid()"
        );
        Ok(Box::new(connection::Session::open(&self.options, setup).await?))
    }

    fn abilities(&self) -> Abilities {
        Abilities { insert_returning: true, exact_returning: true, row_comparison: true }
    }

    async fn fingerprint(&self, lease: &mut Lease) -> Result<Option<String>> {
        Ok(Some(lease.one(catalog::FINGERPRINT).await?.text(0)))
    }

    async fn discover(&self, lease: &mut Lease) -> Result<Vec<Discovered>> {
        catalog::discover(lease).await
    }

    async fn probe(&self, lease: &mut Lease) -> Result<Probe> {
        const DATABASE: &str = "(SELECT oid FROM pg_database WHERE datname = current_database())";
        // A restored backup has the same identifier, on a later timeline.
        let whole = format!(
            "SELECT concat_ws(' ', system_identifier, timeline_id, {DATABASE}) FROM pg_control_system(), pg_control_checkpoint()"
        );
        let identity = match lease.one(whole).await {
            Err(error) if error.kind() == ErrorKind::Forbidden => {
                lease.one(format!("SELECT {DATABASE}")).await?
            }
            identity => identity?,
        };
        let mut probe = Probe::default();
        probe.identity = identity.text(0);
        Ok(probe)
    }

    async fn begin(
        &self,
        lease: &mut Lease,
        options: TransactionOptions,
    ) -> Result<Option<String>> {
        let level = match (options.isolation, options.read_only) {
            (Some(Isolation::Serializable), _) => " ISOLATION LEVEL SERIALIZABLE",
            (Some(Isolation::RepeatableRead), _) | (_, true) => " ISOLATION LEVEL REPEATABLE READ",
            (Some(_), _) => " ISOLATION LEVEL READ COMMITTED",
            (None, _) => "",
        };
        if options.read_only {
            return lease.execute(format!("BEGIN{level} READ ONLY")).await.map(|_| None);
        }
        Ok(Some(lease.one(format!("BEGIN{level}; SELECT txid_current()")).await?.text(0)))
    }

    async fn outcome(&self, lease: &mut Lease, token: &str) -> Result<Outcome> {
        let text = match token.parse::<u64>() {
            Ok(_) => "SELECT txid_status($1::int8)".to_owned(),
            Err(_) => format!(
                "SELECT max('in progress'::text) FROM pg_stat_activity WHERE {SESSION} = $1"
            ),
        };
        Ok(
            match lease
                .one(Statement::with(text, [token]))
                .await
                .map(|status| status.text(0))
                .as_deref()
            {
                Ok("in progress") => Outcome::Running,
                Ok("committed") => Outcome::Committed,
                Ok("aborted") => Outcome::RolledBack,
                // After a crash, the server may never have heard of the number.
                Err(error) if error.kind() != ErrorKind::Invalid => return Err(error.clone()),
                _ => Outcome::Ended,
            },
        )
    }

    async fn next_value(&self, lease: &mut Lease, sequence: &str) -> Result<i64> {
        sequence_value(lease.one(Statement::with("SELECT nextval($1::regclass)", [sequence])).await)
    }

    fn source(&self, table: &Table) -> String {
        // A table that inherits is copied as one of its own, and may repeat its parent's keys.
        format!(
            "{}{}",
            if table.origin.get(2).is_some_and(|kind| kind == PARTITIONED) { "" } else { "ONLY " },
            self.name(table)
        )
    }

    fn select_list(&self, table: &Table, prefix: &str) -> String {
        let names: Vec<_> = table
            .columns
            .iter()
            .map(|column| format!("{prefix}{}", self.quote(&column.name)))
            .collect();
        format!("ROW({})::text", names.join(", "))
    }

    fn value(&self, column: &Column, value: &Value, parameters: &mut Vec<Value>) -> String {
        let mut printed = String::new();
        text::print(value, &mut printed);
        parameters.push(if value.is_null() { Value::Null } else { printed.into() });
        // No cast has a length, so that too long a value is refused rather than cut.
        let cast = match (&column.ty, value) {
            (Type::Int, Value::Int(_)) if value.as_i64().is_none() => "numeric",
            (Type::Int, _) => "int8",
            _ => Native::of(column).cast,
        };
        format!("${}::{cast}", parameters.len())
    }

    fn exact(&self, column: &Column, expression: &str) -> String {
        match column.ty {
            Type::Text if Native::of(column).cast != "bpchar" => {
                format!("{expression}::text COLLATE \"C\"")
            }
            // A cast to text would drop padding, and is not always what the type prints.
            Type::Text | Type::Enum | Type::Other => {
                format!(
                    "(CASE num_nulls({expression}) WHEN 0 THEN format('%s', {expression}) END COLLATE \"C\")"
                )
            }
            _ => expression.to_owned(),
        }
    }

    fn index_is_exact(&self, column: &Column) -> bool {
        column.ty.has_order() && column.ty != Type::Text
    }

    fn comparable(&self, column: &Column, expression: &str) -> String {
        if column.ty == Type::Enum { format!("{expression}::text") } else { expression.to_owned() }
    }

    fn may_alter(&self, column: &Column, _: &Value) -> bool {
        matches!(Native::of(column).cast, "name" | "\"char\"")
    }

    fn starts_with(&self, column: &Column, expression: &str, prefix: &str) -> String {
        format!("starts_with({}, {prefix})", self.exact(column, expression))
    }

    fn lock_clause(&self) -> &'static str {
        // Unlike FOR UPDATE, it does not hold up inserts of rows that refer to this one.
        " FOR NO KEY UPDATE OF t0"
    }

    async fn hashing(&self, lease: &mut Lease, _: &Table) -> Result<Option<Box<dyn Hashing>>> {
        hash::TextHash::agreed(lease).await
    }

    fn follower(self: Arc<Self>, shared: &Arc<Shared>) -> Option<Arc<dyn Follower>> {
        Some(Arc::new(feed::Slot::new(self, shared.clone(), shared.options.follow.clone()?)))
    }
}
