//! Running statements on PostgreSQL.

use std::any::Any;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use nearcopy_core::backend::Violated;
use nearcopy_core::{Error, ErrorKind, Result, Value};
use sqlx::error::DatabaseError;
use sqlx::postgres::{PgArguments, PgConnection, PgDatabaseError, PgRow, PgSeverity, Postgres};
use sqlx::query::Query;
use sqlx::{AssertSqlSafe, Row, TypeInfo, ValueRef};

use super::access::{Endpoint, Protocol};
use super::script::Surroundings;
use super::style::{NewestStyle, STYLE, Style};
use super::{cells, text};
use crate::connection::{Cells, Connect, Connection, Effect, Executed, Form, Purpose, Statement};
use crate::error::{login_refused, translate, unavailable};
use crate::network::Tenure;

/// Identifies a server process for as long as it lives.
pub(super) const SESSION: &str = "concat('session ', pid, ' ', extract(epoch FROM backend_start))";

/// In a deadlock, the one that has waited for `deadlock_timeout` fails, which is a second by
/// default. So whoever waits only for a part of that never makes a migration fail.
const GIVE_WAY: &str = "lock_timeout = 300";

/// The setting came with version 14.
pub(super) const STAY_WHILE_IDLE: &str = "SELECT set_config('idle_session_timeout', '0', false) WHERE current_setting('idle_session_timeout', true) <> '0'";

pub(super) struct Connector {
    pub(super) endpoint: Arc<Endpoint>,
    timeout: Duration,
    style: NewestStyle,
}

#[async_trait]
impl Connect for Connector {
    async fn connect(&self, purpose: Purpose) -> Result<Box<dyn Connection>> {
        loop {
            let session = self.open(purpose).await?;
            if session.has_newest_style() {
                return Ok(Box::new(session));
            }
        }
    }
}

impl Connector {
    pub(super) fn new(endpoint: Arc<Endpoint>, timeout: Duration) -> Self {
        Self { endpoint, timeout, style: NewestStyle::default() }
    }

    async fn open(&self, purpose: Purpose) -> Result<Session> {
        let expected_style = self.style.expected();
        let (reached, tenure) = self.endpoint.reach(Protocol::Queries).await?;
        let is_pooled = reached.is_pooled;
        let zone = reached.time_zone().filter(|zone| !matches!(zone.as_str(), "UTC" | "Etc/UTC"));
        let surroundings = Surroundings { zone, pooled: None };
        let driver = self.endpoint.driver(reached).await?;
        let mut session = Session { driver, tenure, surroundings, token: None, style: None };

        let timeout =
            format!("statement_timeout = {}", self.timeout.as_millis().min(i32::MAX as u128));
        let settings = text::PRINTING.into_iter().chain([&timeout, "jit = off"]);
        let settings = settings.chain((purpose == Purpose::Background).then_some(GIVE_WAY));
        if is_pooled {
            session.surroundings.pooled =
                Some(settings.map(|setting| format!("SET LOCAL {setting}; ")).collect());
        } else {
            let setup = String::from_iter(settings.map(|setting| format!("SET {setting}; ")))
                + &format!(
                    "{STAY_WHILE_IDLE}; SELECT {SESSION}, {STYLE} FROM pg_stat_activity WHERE pid = pg_backend_pid()"
                );
            let mut rows: Vec<_> = session.fetch(&setup.into()).try_collect().await?;
            if let Some(found) = rows.pop().map(Cells) {
                session.token = Some(found.text(0));
                session.style = Some(expected_style.found(found.text(1)));
            }
        }
        Ok(session)
    }
}

struct Session {
    driver: PgConnection,
    tenure: Tenure,
    surroundings: Surroundings,
    token: Option<String>,
    /// Behind a pooler it has none of its own.
    style: Option<Style>,
}

impl Session {
    fn has_newest_style(&self) -> bool {
        self.style.as_ref().is_none_or(Style::is_newest)
    }

    /// What to send as a simple query, unless the statement is to be prepared.
    fn simple_text(&self, statement: &Statement) -> Result<Option<AssertSqlSafe<String>>> {
        let plain = || statement.parameters.is_empty().then(|| statement.text.clone());
        Ok(self.surroundings.script(statement)?.or_else(plain).map(AssertSqlSafe))
    }
}

fn bound(statement: &Statement) -> Query<'static, Postgres, PgArguments> {
    // The server refuses a kept statement whose cells have changed their types.
    let is_kept = statement.parameters.len() < 64 && statement.form == Form::Usual;
    let query = sqlx::query(AssertSqlSafe(statement.text.as_str())).persistent(is_kept);
    statement.parameters.iter().fold(query, |query, value| query.bind(value.as_str()))
}

fn decode(row: &PgRow, statement: &Statement) -> Result<Vec<Value>> {
    if let Some(table) = &statement.returns {
        return match statement.form {
            Form::Usual => text::record(row.try_get_unchecked(0).map_err(error)?, table),
            Form::Cells => cells::decode(row, table),
        };
    }
    let cell = |at| {
        let raw = row.try_get_raw(at)?;
        Ok(match raw.type_info().name() {
            _ if raw.is_null() => Value::Null,
            "INT8" | "INT4" => row.try_get_unchecked::<i64, _>(at)?.into(),
            "BOOL" => row.try_get_unchecked::<bool, _>(at)?.into(),
            _ => Value::Text(row.try_get_unchecked(at)?),
        })
    };
    (0..row.len()).map(cell).collect::<sqlx::Result<_>>().map_err(error)
}

#[async_trait]
impl Connection for Session {
    fn fetch<'a>(&'a mut self, statement: &'a Statement) -> BoxStream<'a, Result<Vec<Value>>> {
        let rows = match self.simple_text(statement) {
            Ok(Some(text)) => sqlx::raw_sql(text).fetch(&mut self.driver),
            Ok(None) => bound(statement).fetch(&mut self.driver),
            Err(error) => return stream::iter([Err(error)]).boxed(),
        };
        rows.map(|row| decode(&row.map_err(|failure| error_in(statement, failure))?, statement))
            .boxed()
    }

    async fn execute(&mut self, statement: &Statement) -> Result<Executed> {
        let done = match self.simple_text(statement)? {
            Some(text) => sqlx::Executor::execute(&mut self.driver, text).await,
            None => bound(statement).execute(&mut self.driver).await,
        };
        let done = done.map_err(|failure| error_in(statement, failure))?;
        Ok(Executed { rows: done.rows_affected(), inserted_id: 0 })
    }

    fn session(&self) -> Option<&str> {
        self.token.as_deref()
    }

    fn is_current(&self) -> bool {
        self.tenure.lasts() && self.has_newest_style()
    }

    fn driver(&mut self) -> &mut (dyn Any + Send) {
        &mut self.driver
    }
}

fn error(error: sqlx::Error) -> Error {
    translate(error, classify)
}

fn error_in(statement: &Statement, failure: sqlx::Error) -> Error {
    // Extensions give this code for input that they cannot parse. In a read, it may well pass.
    let refusal =
        failure.as_database_error().and_then(|error| error.try_downcast_ref::<PgDatabaseError>());
    match refusal.filter(|error| error.code() == "XX000" && error.severity() == PgSeverity::Error) {
        Some(refusal) if statement.effect == Effect::Write => Error::invalid(refusal.message()),
        _ => error(failure),
    }
}

fn classify(error: &dyn DatabaseError) -> Error {
    let (code, mut message) = (error.code().unwrap_or_default(), error.message().to_owned());
    let kind = match (code.get(..2).unwrap_or_default(), &*code) {
        ("28", _) => return login_refused(&message),
        // Only the guard against hidden rows has an offset that can be negative.
        (_, "2201X") => return ErrorKind::SchemaChanged.because("row-level security now applies"),
        (_, "23505") => ErrorKind::DuplicateKey,
        (_, "57014" | "55P03" | "55006") | ("40", _) => ErrorKind::Busy,
        (_, "42501" | "25006") => ErrorKind::Forbidden,
        (_, "42703" | "42P01" | "42804" | "42883" | "42704" | "3F000") => ErrorKind::SchemaChanged,
        ("23" | "P0" | "27" | "44", _) => ErrorKind::Constraint,
        ("54", _) => ErrorKind::TooLarge,
        ("3D", _) => return unavailable(message).misconfigured(),
        ("08" | "53" | "57" | "58" | "XX", _) => return unavailable(message),
        _ => ErrorKind::Invalid,
    };
    // Other details quote the whole row, with the columns that are not copied.
    let fields = error.try_downcast_ref::<PgDatabaseError>();
    let detail = fields.and_then(PgDatabaseError::detail);
    if let Some(detail) = detail.filter(|_| matches!(&*code, "23505" | "23503")) {
        message = format!("{message}: {detail}");
    }
    // An error inside a trigger says where it was.
    let outside = fields.filter(|fields| fields.r#where().is_none());
    let origin = outside.and_then(|it| Some(vec![it.schema()?.to_owned(), it.table()?.to_owned()]));
    kind.because(message).violating(origin.map(Violated::Table))
}
