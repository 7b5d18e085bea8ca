//! Running statements on MySQL.

use std::any::Any;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use async_trait::async_trait;
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};
use nearcopy_core::{DateTime, Error, ErrorKind, Result, Type, Value};
use sqlx::error::DatabaseError;
use sqlx::mysql::{
    MySqlConnectOptions, MySqlConnection, MySqlDatabaseError, MySqlRow, MySqlSslMode,
};
use sqlx::{AssertSqlSafe, ConnectOptions, Executor, Row};

use super::access::{Dial, Endpoint};
use super::dialect::MySqlDialect;
use super::zone;
use crate::connection::{Cells, Connect, Connection, Effect, Executed, Purpose, Statement};
use crate::error::{login_refused, mistyped, translate, unavailable};
use crate::network::{Address, Tenure};

/// Undoes the global settings that would cut results short, refuse statements or end the session.
pub(super) const NEUTRAL: &str = "autocommit = 1, completion_type = 'NO_CHAIN', \
    sql_select_limit = 18446744073709551615, sql_big_selects = 1, sql_safe_updates = 0, sql_auto_is_null = 0, \
    wait_timeout = 28800";

pub(super) struct Connector {
    pub(super) endpoint: Arc<Endpoint>,
    pub(super) dialect: MySqlDialect,
    timeout_seconds: u64,
    /// Whether a connection was opened while the server did not log rows.
    has_statement_sessions: AtomicBool,
}

impl Connector {
    pub(super) fn new(endpoint: Arc<Endpoint>, timeout: Duration) -> Self {
        Self {
            endpoint,
            dialect: MySqlDialect::default(),
            timeout_seconds: timeout.as_secs().clamp(1, 86_400),
            has_statement_sessions: AtomicBool::new(false),
        }
    }

    async fn driver(&self, Dial { address, user, password }: Dial<'_>) -> Result<MySqlConnection> {
        let mut options = MySqlConnectOptions::new()
            .ssl_mode(MySqlSslMode::Disabled)
            .username(&user)
            .disable_statement_logging();
        if let Some(password) = password {
            options = options.password(password);
        }
        if let Some(database) = self.endpoint.database() {
            options = options.database(database);
        }

        let options = match address {
            Address::Tcp { host, port, .. } => options.host(&host).port(port),
            Address::Socket(path) => options.socket(path),
        };
        options.connect().await.map_err(error)
    }

    /// Whether any connection that was opened since the last call logs statements.
    pub(super) fn take_statement_sessions(&self) -> bool {
        self.has_statement_sessions.swap(false, Relaxed)
    }
}

#[async_trait]
impl Connect for Connector {
    async fn connect(&self, _: Purpose) -> Result<Box<dyn Connection>> {
        let timeout = self.timeout_seconds;
        let token = format!("nearcopy {:032x}", rand::random::<u128>());
        // Strict, so that nothing is cut to fit; but whatever can be read can be written back.
        // MariaDB and MySQL each skip the other's limit. MySQL's is in milliseconds, and for reads only.
        let setup = format!(
            "SET sql_mode = 'STRICT_ALL_TABLES,NO_AUTO_VALUE_ON_ZERO,NO_ENGINE_SUBSTITUTION', {NEUTRAL}, \
             innodb_lock_wait_timeout = {timeout}, lock_wait_timeout = {timeout} \
             /*M! , max_statement_time = {timeout} */ /*!50708 , max_execution_time = {timeout}000 */; \
             SELECT version(), 'ROW' NOT IN (@@session.binlog_format, @@global.binlog_format), get_lock('{token}', 0)"
        );

        let (driver, tenure) = self.endpoint.connect(|dial| self.driver(dial)).await?;
        let mut session = Session { driver, tenure, token, has_servers_zone: false };
        let mut rows: Vec<_> = session.fetch(&setup.into()).try_collect().await?;
        let found = Cells(rows.pop().unwrap_or_default());
        self.dialect.set_version(&found.text(0));
        self.has_statement_sessions.fetch_or(found.flag(1), Relaxed);
        Ok(Box::new(session))
    }
}

struct Session {
    driver: MySqlConnection,
    tenure: Tenure,
    /// The name of a lock that the session holds until it ends.
    token: String,
    /// Whether a write has left it in the server's time zone. One that fails could not undo that.
    has_servers_zone: bool,
}

impl Session {
    /// The text of `statement`, after whatever gives it the right time zone.
    fn script(&mut self, statement: &Statement) -> AssertSqlSafe<String> {
        let zone = match statement.effect {
            Effect::Write => {
                self.has_servers_zone = true;
                zone::for_write(&statement.parameters)
            }
            Effect::Other | Effect::Verbatim if self.has_servers_zone => {
                self.has_servers_zone = false;
                zone::UTC.into()
            }
            _ => String::new(),
        };
        AssertSqlSafe(zone + &statement.text)
    }
}

fn decode(row: &MySqlRow, statement: &Statement) -> Result<Vec<Value>> {
    let cell = |at: usize| {
        let Some(bytes) = row.try_get_unchecked::<Option<&[u8]>, _>(at).map_err(error)? else {
            return Ok(Value::Null);
        };
        match statement.returns.as_ref().and_then(|table| Some((table, table.columns.get(at)?))) {
            Some((table, column)) => {
                parse(bytes, &column.ty).ok_or_else(|| mistyped(table, column))
            }
            None => Ok(String::from_utf8_lossy(bytes).into_owned().into()),
        }
    };
    (0..row.len()).map(cell).collect()
}

pub(super) fn parse(bytes: &[u8], ty: &Type) -> Option<Value> {
    if *ty == Type::Bytes {
        return Some(bytes.into());
    }
    let text = String::from_utf8_lossy(bytes);
    Some(match ty {
        Type::Int => Value::Int(text.parse().ok()?),
        Type::Float32 => Value::from_f32(text.parse::<f64>().ok()? as f32),
        Type::Float64 => Value::Float(text.parse().ok()?),
        Type::Decimal => Value::Decimal(text.parse().ok()?),
        Type::Date => Value::Date(DateTime::parse(&text)?.0),
        Type::Timestamp => Value::Timestamp(DateTime::parse(&text)?.0),
        Type::TimestampTz => Value::TimestampTz(DateTime::parse(&text)?.0),
        // MariaDB lets through some text that is not JSON.
        Type::Json => {
            ty.coerce(Value::Json(text.to_string())).unwrap_or_else(|_| Value::Text(text.into()))
        }
        _ => Value::Text(text.into()),
    })
}

#[async_trait]
impl Connection for Session {
    fn fetch<'a>(&'a mut self, statement: &'a Statement) -> BoxStream<'a, Result<Vec<Value>>> {
        let script = self.script(statement);
        self.driver.fetch(script).map(|row| decode(&row.map_err(error)?, statement)).boxed()
    }

    async fn execute(&mut self, statement: &Statement) -> Result<Executed> {
        let script = self.script(statement);
        let done = self.driver.execute(script).await.map_err(error)?;
        Ok(Executed { rows: done.rows_affected(), inserted_id: done.last_insert_id() })
    }

    fn session(&self) -> Option<&str> {
        Some(&self.token)
    }

    fn is_current(&self) -> bool {
        self.tenure.lasts()
    }

    fn driver(&mut self) -> &mut (dyn Any + Send) {
        &mut self.driver
    }
}

fn error(error: sqlx::Error) -> Error {
    translate(error, classify)
}

fn classify(error: &dyn DatabaseError) -> Error {
    let kind = match error
        .try_downcast_ref::<MySqlDatabaseError>()
        .map_or(0, MySqlDatabaseError::number)
    {
        1045 | 1698 => return login_refused(error.message()),
        1044 | 1049 => return unavailable(error.message()).misconfigured(),
        1062 | 1586 | 1022 => ErrorKind::DuplicateKey,
        1048 | 1216 | 1217 | 1364 | 1451 | 1452 | 1644 | 3819 | 4025 => ErrorKind::Constraint,
        1020 | 1205 | 1213 | 1317 | 1969 | 3024 => ErrorKind::Busy,
        1142 | 1143 | 1227 | 1290 | 1792 | 1836 => ErrorKind::Forbidden,
        1054 | 1146 | 1412 => ErrorKind::SchemaChanged,
        1153 | 1301 => ErrorKind::TooLarge,
        0
        | 1021
        | 1030
        | 1040
        | 1047
        | 1053
        | 1114
        | 1129
        | 1130
        | 1152..=1161
        | 1180
        | 1203
        | 1226
        | 1927
        | 3159
        | 4031 => {
            return unavailable(error.message());
        }
        _ => ErrorKind::Invalid,
    };
    kind.because(error.message())
}
