//! Running statements on SQLite, where each value has a type of its own.

use std::any::Any;
use std::path::PathBuf;
use std::time::Duration;

use async_trait::async_trait;
use futures::StreamExt;
use futures::stream::BoxStream;
use nearcopy_core::backend::{Violated, sortable_time};
use nearcopy_core::{Error, ErrorKind, Result, Value};
use sqlx::error::DatabaseError;
use sqlx::query::Query;
use sqlx::sqlite::{Sqlite, SqliteArguments, SqliteConnectOptions, SqliteConnection, SqliteRow};
use sqlx::{AssertSqlSafe, ConnectOptions, Row, TypeInfo, ValueRef};

use super::dialect::BY_TIME;
use super::files::Files;
use crate::connection::{Connect, Connection, Executed, Purpose, Statement};
use crate::error::{translate, unavailable};
use crate::options::SqlOptions;

/// How many rows sqlx's worker thread may read ahead. It counts rows, whatever they weigh.
const READ_AHEAD: usize = 4;

pub(super) struct Endpoint {
    options: SqliteConnectOptions,
    path: PathBuf,
}

impl Endpoint {
    pub(super) fn new(options: &SqlOptions) -> Result<Self> {
        if options.url.contains(":memory:") || options.url.contains("mode=memory") {
            return Err(Error::invalid("a SQLite master must be a file"));
        }
        let parsed: SqliteConnectOptions = options.url.trim().parse().map_err(error)?;
        let timeout = options.timeout.min(Duration::from_secs(86_400));
        let options = parsed
            .create_if_missing(false)
            .busy_timeout(timeout)
            .collation(BY_TIME, |a, b| sortable_time(&a.into()).compare(&sortable_time(&b.into())))
            .row_buffer_size(READ_AHEAD)
            .disable_statement_logging();
        Ok(Self { path: options.get_filename().to_owned(), options })
    }

    pub(super) fn files(&self) -> Result<Files> {
        Files::of(&self.path)
    }
}

#[async_trait]
impl Connect for Endpoint {
    async fn connect(&self, _: Purpose) -> Result<Box<dyn Connection>> {
        let Files { identity, has_log, .. } = self.files()?;
        // A connection that takes the file for immutable would miss what is in its log.
        let options =
            if has_log { self.options.clone().immutable(false) } else { self.options.clone() };
        let driver = options.connect().await.map_err(error)?;
        Ok(Box::new(Session { driver, path: self.path.clone(), identity }))
    }
}

struct Session {
    driver: SqliteConnection,
    path: PathBuf,
    /// The file that was opened.
    identity: String,
}

fn bound(statement: &Statement) -> Query<'static, Sqlite, SqliteArguments> {
    let query = sqlx::query(AssertSqlSafe(statement.text.as_str()))
        .persistent(statement.parameters.len() < 64);
    statement.parameters.iter().fold(query, |query, value| match value {
        Value::Null => query.bind(None::<i64>),
        Value::Int(int) => query.bind(*int as i64),
        Value::Float(float) => query.bind(*float),
        Value::Bytes(bytes) => query.bind(bytes.clone()),
        text => query.bind(text.to_string()),
    })
}

fn decode(row: &SqliteRow) -> sqlx::Result<Vec<Value>> {
    let cell = |at| {
        let raw = row.try_get_raw(at)?;
        Ok(match raw.type_info().name() {
            _ if raw.is_null() => Value::Null,
            "INTEGER" => row.try_get_unchecked::<i64, _>(at)?.into(),
            "REAL" => row.try_get_unchecked::<f64, _>(at)?.into(),
            // Text that is not UTF-8 keeps its bytes.
            "TEXT" => row
                .try_get_unchecked(at)
                .map(Value::Text)
                .or_else(|_| row.try_get_unchecked(at).map(Value::Bytes))?,
            _ => Value::Bytes(row.try_get_unchecked(at)?),
        })
    };
    (0..row.len()).map(cell).collect()
}

#[async_trait]
impl Connection for Session {
    fn fetch<'a>(&'a mut self, statement: &'a Statement) -> BoxStream<'a, Result<Vec<Value>>> {
        bound(statement)
            .fetch(&mut self.driver)
            .map(|row| row.and_then(|row| decode(&row)).map_err(error))
            .boxed()
    }

    async fn execute(&mut self, statement: &Statement) -> Result<Executed> {
        let done = bound(statement).execute(&mut self.driver).await.map_err(error)?;
        Ok(Executed { rows: done.rows_affected(), inserted_id: 0 })
    }

    fn session(&self) -> Option<&str> {
        Some(&self.identity)
    }

    fn is_current(&self) -> bool {
        Files::of(&self.path).is_ok_and(|now| now.identity == self.identity)
    }

    fn driver(&mut self) -> &mut (dyn Any + Send) {
        &mut self.driver
    }
}

pub(super) fn error(error: sqlx::Error) -> Error {
    translate(error, classify)
}

fn classify(error: &dyn DatabaseError) -> Error {
    let (code, message) =
        (error.code().and_then(|code| code.parse::<u32>().ok()).unwrap_or(0), error.message());
    let gone = ["no such table", "no such column", "has no column named"]
        .iter()
        .any(|text| message.contains(text));
    let kind = match (code & 0xFF, code) {
        (_, 1555 | 2067 | 2579) => ErrorKind::DuplicateKey,
        (_, 3091) | (20 | 25, _) => ErrorKind::Invalid,
        (19, _) => ErrorKind::Constraint,
        (5 | 6, _) => ErrorKind::Busy,
        (3 | 8 | 23, _) => ErrorKind::Forbidden,
        (18, _) => ErrorKind::TooLarge,
        (1 | 17, _) if gone => ErrorKind::SchemaChanged,
        (1, _) => ErrorKind::Invalid,
        (14 | 26, _) => return unavailable(message).misconfigured(),
        _ => return unavailable(message),
    };
    kind.because(message).violating(violated(message))
}

fn violated(message: &str) -> Option<Violated> {
    let key = message.strip_prefix("UNIQUE constraint failed: ")?;
    Some(match key.strip_prefix("index '").and_then(|name| name.strip_suffix('\'')) {
        Some(name) => Violated::Index(name.replace("''", "'")),
        None => Violated::Columns(key.split(", ").map(str::to_owned).collect()),
    })
}
