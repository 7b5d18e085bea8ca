//! What MySQL is asked in a way of its own.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use async_trait::async_trait;
use nearcopy_core::backend::{Discovered, Outcome, Probe};
use nearcopy_core::{Collation, Column, Isolation, Result, Table, TransactionOptions, Type, Value};
use parking_lot::Mutex;
use sqlx::ConnectOptions;
use sqlx::mysql::MySqlConnectOptions;

use super::{catalog, connection, feed, hash};
use crate::connection::Lease;
use crate::dialect::{Abilities, Connection, Dialect, Follower, sequence_value};
use crate::options::SqlOptions;
use crate::repository::Hashing;
use crate::repository::Shared;
use crate::statement::push_hex;

pub(crate) struct MySql {
    pub(super) options: MySqlConnectOptions,
    pub(super) url: url::Url,
    pub(super) password: Option<String>,
    pub(super) timeout: u64,
    /// The databases other than the URL's that `include` names.
    pub(super) schemas: Vec<String>,
    pub(super) mariadb: AtomicBool,
    pub(super) collations: Mutex<HashMap<String, Collation>>,
}

impl MySql {
    pub(crate) fn new(options: &SqlOptions) -> Result<Self> {
        let url = options.server_url()?;
        let mut parsed = MySqlConnectOptions::from_url(&url)
            .map_err(connection::error)?
            .disable_statement_logging();
        let password = options.secret(&url);
        if let Some(password) = &password {
            parsed = parsed.password(password);
        }
        let schemas = options
            .selection
            .include
            .iter()
            .filter_map(|name| Some(name.split_once('.')?.0.to_owned()))
            .collect();
        let (mariadb, collations) = Default::default();
        Ok(Self {
            options: parsed,
            url,
            password,
            timeout: options.timeout.as_secs().clamp(1, 86_400),
            schemas,
            mariadb,
            collations,
        })
    }

    pub(super) fn is_mariadb(&self) -> bool {
        self.mariadb.load(Relaxed)
    }
}

pub(super) fn quote(name: &str) -> String {
    format!("`{}`", name.replace('`', "``"))
}

fn hex(prefix: &str, bytes: &[u8]) -> String {
    let mut literal = format!("{prefix}X'");
    push_hex(bytes, &mut literal);
    literal + "'"
}

pub(super) fn string(text: &str) -> String {
    hex("_utf8mb4 ", text.as_bytes())
}

/// The expression that a column is read by.
pub(super) fn read(column: &Column, prefix: &str) -> String {
    let name = format!("{prefix}{}", quote(&column.name));
    match column.ty {
        // These would come as bytes, padded with zeros, or rounded to six digits.
        Type::Int | Type::Decimal => format!("{name} + 0"),
        Type::Float32 | Type::Float64 => format!("{name} + 0e0"),
        _ => name,
    }
}

#[async_trait]
impl Dialect for MySql {
    async fn connect(&self) -> Result<Box<dyn Connection>> {
        let (session, version) = connection::Session::open(&self.options, self.timeout).await?;
        self.mariadb.store(version.contains("MariaDB"), Relaxed);
        Ok(Box::new(session))
    }

    fn abilities(&self) -> Abilities {
        Abilities {
            insert_returning: self.is_mariadb(),
            exact_returning: false,
            row_comparison: false,
        }
    }

    async fn discover(&self, lease: &mut Lease) -> Result<Vec<Discovered>> {
        catalog::discover(self, lease).await
    }

    async fn probe(&self, lease: &mut Lease) -> Result<Probe> {
        let server = if self.is_mariadb() { "@@server_id, @@datadir" } else { "@@server_uuid" };
        let mut probe = Probe::default();
        probe.identity =
            lease.one(format!("SELECT concat_ws(' ', {server}, database())")).await?.text(0);
        Ok(probe)
    }

    async fn begin(
        &self,
        lease: &mut Lease,
        options: TransactionOptions,
    ) -> Result<Option<String>> {
        let level = match (options.isolation, options.read_only) {
            (Some(Isolation::Serializable), _) => Some("SERIALIZABLE"),
            (Some(Isolation::RepeatableRead), _) | (_, true) => Some("REPEATABLE READ"),
            (Some(_), _) => Some("READ COMMITTED"),
            (None, _) => None,
        };
        let level = level
            .map(|level| format!("SET TRANSACTION ISOLATION LEVEL {level}; "))
            .unwrap_or_default();
        let mode = if options.read_only { " WITH CONSISTENT SNAPSHOT, READ ONLY" } else { "" };
        lease.execute(format!("{level}START TRANSACTION{mode}")).await.map(|_| None)
    }

    async fn outcome(&self, lease: &mut Lease, token: &str) -> Result<Outcome> {
        let held =
            lease.one(format!("SELECT is_used_lock({}) IS NOT NULL", string(token))).await?.flag(0);
        Ok(if held { Outcome::Running } else { Outcome::Ended })
    }

    async fn next_value(&self, lease: &mut Lease, sequence: &str) -> Result<i64> {
        let name = string(sequence);
        let native = format!(
            "SELECT 1 FROM information_schema.tables WHERE table_schema = database() AND table_name = {name} AND table_type = 'SEQUENCE'"
        );
        let text = match lease.query(native).await?.is_empty() {
            false => format!("SELECT NEXT VALUE FOR {}", quote(sequence)),
            true => format!(
                "INSERT INTO nearcopy_sequences (name, value) VALUES ({name}, 1) ON DUPLICATE KEY UPDATE value = value + 1; \
                 SELECT value FROM nearcopy_sequences WHERE name = {name} FOR UPDATE"
            ),
        };
        sequence_value(lease.one(text).await)
    }

    fn quote(&self, name: &str) -> String {
        quote(name)
    }

    fn select_list(&self, table: &Table, prefix: &str) -> String {
        table.columns.iter().map(|column| read(column, prefix)).collect::<Vec<_>>().join(", ")
    }

    fn value(&self, column: &Column, value: &Value, _: &mut Vec<Value>) -> String {
        match value {
            Value::Null => "NULL".into(),
            Value::Int(int) => int.to_string(),
            Value::Decimal(decimal) if decimal.is_finite() => decimal.to_string(),
            // The server widens a FLOAT to compare it, so the literal must be that very double.
            Value::Float(float) if float.is_finite() && column.ty == Type::Float32 => {
                format!("{:e}", f64::from(*float as f32))
            }
            Value::Float(float) if float.is_finite() => format!("{float:e}"),
            Value::Bytes(bytes) => hex("_binary ", bytes),
            Value::Date(_) | Value::Timestamp(_) | Value::TimestampTz(_) => {
                format!("'{}'", value.to_string().replace('T', " ").trim_end_matches('Z'))
            }
            text => string(&text.to_string()),
        }
    }

    fn index_value(&self, column: &Column, value: &Value, parameters: &mut Vec<Value>) -> String {
        // An ENUM or SET sorts by its number, and compares by that only with a number.
        match (catalog::labels(column), value.as_str()) {
            (Some((labels, false)), Some(text)) => {
                labels.iter().position(|label| label == text).map_or(0, |at| at + 1).to_string()
            }
            (Some((labels, true)), Some(text)) => {
                let bits = text
                    .split(',')
                    .filter_map(|member| labels.iter().position(|label| label == member));
                bits.fold(0_u128, |sum, bit| sum | 1 << bit.min(64)).to_string()
            }
            _ => self.value(column, value, parameters),
        }
    }

    fn exact(&self, column: &Column, expression: &str) -> String {
        match column.ty {
            Type::Text | Type::Enum | Type::Uuid | Type::Other => {
                format!("CAST(CONVERT({expression} USING utf8mb4) AS BINARY)")
            }
            _ => expression.to_owned(),
        }
    }

    fn index_is_exact(&self, column: &Column) -> bool {
        column.ty.has_order() && !matches!(column.ty, Type::Text | Type::Uuid)
    }

    fn may_alter(&self, column: &Column, value: &Value) -> bool {
        // A number is taken for a label's place, and a collation may confuse two labels.
        let is_number = value.as_str().is_some_and(|text| text.parse::<u64>().is_ok());
        matches!(catalog::native(column).0, "enum" | "set") && (is_number || column.unlogged)
    }

    fn starts_with(&self, column: &Column, expression: &str, prefix: &str) -> String {
        format!(
            "LEFT({}, LENGTH({prefix})) = CAST({prefix} AS BINARY)",
            self.exact(column, expression)
        )
    }

    fn nulls_last(&self, expression: &str, descending: bool) -> String {
        let direction = if descending { " DESC" } else { "" };
        format!("ISNULL({expression}){direction}, {expression}{direction}")
    }

    fn is_null(&self, expression: &str) -> String {
        // In a condition, `IS NULL` also finds zero dates.
        format!("{expression} <=> NULL")
    }

    fn lock_clause(&self) -> &'static str {
        " FOR UPDATE"
    }

    fn no_values(&self) -> &'static str {
        "() VALUES ()"
    }

    async fn hashing(&self, _: &mut Lease, table: &Table) -> Result<Option<Box<dyn Hashing>>> {
        // No function gives a float's bits, and its spelling is the server's own.
        let has_floats =
            table.columns.iter().any(|column| matches!(column.ty, Type::Float32 | Type::Float64));
        Ok((!has_floats).then(|| Box::new(hash::Md5Hash) as _))
    }

    fn follower(self: Arc<Self>, shared: &Arc<Shared>) -> Option<Arc<dyn Follower>> {
        Some(Arc::new(feed::Binlog::new(self, shared.clone(), shared.options.follow.as_ref()?)))
    }
}
