//! Deciding whether the copy answers a SELECT, and running it there.

use std::future::poll_fn;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::task::Poll;
use std::time::{Duration, Instant};

use nearcopy_core::Value;
use nearcopy_core::backend::{Profile, Snapshot, blocking};

use super::portal::{Cursor, Room};
use super::prepared::Statement;
use super::state::{Break, Session, View};
use crate::plan::{self, Plan, Scope};
use crate::protocol::reply::{self, Status, code};
use crate::protocol::request::Arguments;
use crate::reason::{Cause, Reason};
use crate::rules::Rulebook;
use crate::run::{self, Allowance, Request, Rows};
use crate::sql::{Command, Effects};
use crate::types::Style;

/// For a run on the session's own thread.
const QUICK: Allowance = Allowance { rows: 1000, bytes: 256 << 10 };
const USUAL_LENGTH: u64 = 4 << 10;
/// Past this the master does it better.
const LONG: Allowance = Allowance { rows: 50_000, bytes: 8 << 20 };
const IN_OUTAGE: Allowance = Allowance { rows: u64::MAX, bytes: 64 << 20 };

/// [`QUICK`], with fewer rows for a statement so long that it may have thousands of terms to test.
fn quick(statement: &Statement) -> Allowance {
    let rows = QUICK.rows * USUAL_LENGTH / USUAL_LENGTH.max(statement.text.len() as u64);
    Allowance { rows, ..QUICK }
}

/// Why there is no local answer.
pub(super) enum Declined {
    Pass(Reason),
    /// The statement has failed, with this error.
    Fail(Vec<u8>),
    Break(Break),
}

impl From<Reason> for Declined {
    fn from(reason: Reason) -> Self {
        Self::Pass(reason)
    }
}

impl From<Cause> for Declined {
    fn from(cause: Cause) -> Self {
        Self::Pass(cause.into())
    }
}

impl From<Break> for Declined {
    fn from(broken: Break) -> Self {
        Self::Break(broken)
    }
}

/// Why nothing is answered locally under `profile`, if so.
fn objection(profile: &Profile, encoding: &str) -> Option<Reason> {
    let settings = [
        ("server_encoding", encoding == "UTF8"),
        (
            "client_encoding",
            matches!(profile.client_encoding.as_str(), "UTF8" | "UNICODE" | "SQL_ASCII"),
        ),
        (
            "default_transaction_isolation",
            profile.default_transaction_isolation == "read committed",
        ),
        ("standard_conforming_strings", profile.standard_conforming_strings == "on"),
        ("transform_null_equals", profile.transform_null_equals == "off"),
        ("array_nulls", profile.array_nulls == "on"),
    ];
    let is_forced =
        profile.route.as_ref().is_some_and(|route| route.eq_ignore_ascii_case("master"));
    let unserved = settings
        .into_iter()
        .find(|(_, is_served)| !is_served)
        .map(|(name, _)| Cause::Setting.about(name));
    is_forced.then(|| Cause::Forced.into()).or(unserved)
}

/// A timeout as the master prints it, if it is set.
fn timeout(setting: &str) -> Option<Duration> {
    let (count, unit) = setting.split_at(setting.find(char::is_alphabetic)?);
    let units = [("ms", 1), ("s", 1000), ("min", 60_000), ("h", 3_600_000), ("d", 86_400_000)];
    let (_, milliseconds) = units.into_iter().find(|(name, _)| *name == unit)?;
    Some(Duration::from_millis(count.parse::<u64>().ok()? * milliseconds))
}

impl Session<'_> {
    /// What the session's reads are planned by, unless none of them may be local now.
    pub(super) async fn view(&mut self) -> Result<Arc<View>, Declined> {
        if self.status == Status::Failed || self.transaction.effects.intersects(Effects::BINDING) {
            return Err(Cause::Transaction.into());
        }
        // While the master is up, nothing is answered for a client that it would not let in.
        if self.master.is_none() && !self.shared.outage.is_on() {
            Box::pin(self.connect()).await?;
        }

        let book = &self.shared.rulebook;
        if !self.has_served(&book.rounds, book.rounds.owed()).await {
            return Err(Cause::Catalog.into());
        }
        let standing = book
            .standing(Instant::now())
            .filter(|(_, is_checked)| *is_checked || self.master.is_none());
        let (number, _) = standing.ok_or(Cause::Catalog)?;
        // New rules may come with new defaults, or a role's new name.
        if self.master.is_some()
            && self.profile.as_ref().is_none_or(|(_, read_under)| *read_under != number)
        {
            if self.status != Status::Idle {
                return Err(Cause::Catalog.into());
            }
            Box::pin(self.probe()).await?;
        }

        let (profile, _) =
            self.profile.as_ref().ok_or_else(|| Cause::Setting.about("client_encoding"))?;
        // The master would end a session that it has heard nothing of for too long.
        let (name, limit) = match self.status {
            Status::Idle if self.is_clean() => ("", None),
            Status::Idle => ("idle_session_timeout", profile.idle_session_timeout.as_deref()),
            _ => (
                "idle_in_transaction_session_timeout",
                Some(&*profile.idle_in_transaction_session_timeout),
            ),
        };
        if limit.and_then(timeout).is_some_and(|limit| self.status_since.elapsed() > limit / 4) {
            return Err(Cause::Setting.about(name).into());
        }

        if let Some(view) = &self.view
            && view.scope.rules.number == number
            && Arc::ptr_eq(&view.scope.catalog, &self.shared.repository.catalog())
        {
            return Ok(view.clone());
        }
        let rules = book.rules().ok_or(Cause::Catalog)?;
        if let Some(reason) = objection(profile, &rules.definitions.encoding) {
            return Err(reason.into());
        }
        let Some(grants) = Rulebook::known_grants(&rules, &profile.current_user) else {
            // The next probe reads them.
            self.profile.iter_mut().for_each(|(_, read_under)| *read_under = 0);
            return Err(Cause::Catalog.into());
        };
        let zone = book.known_zone(&profile.time_zone);
        let is_whole = zone.is_some();
        let style = Style::new(profile, &rules.definitions, zone);
        let scope = Scope::new(rules, self.shared.repository.catalog(), grants, profile)?;
        let view = Arc::new(View { scope: scope.into(), style });
        self.view = is_whole.then(|| view.clone());
        Ok(view)
    }

    /// A plan that the master has confirmed, unless it is down.
    pub(super) async fn plan(
        &mut self,
        statement: &Arc<Statement>,
    ) -> Result<(Arc<Plan>, Arc<View>), Declined> {
        match statement.command() {
            Command::Select if statement.is_forced => return Err(Cause::Forced.into()),
            Command::Select if !statement.shape.outline.locks_rows => {}
            _ => return Err(Cause::Command.into()),
        }
        let view = self.view().await?;
        if let Some(name) = statement.changed_setting(&self.reported) {
            return Err(Cause::Setting.about(name).into());
        }
        let plan = match self.shared.shapes.plan(&statement.shape, &statement.types, &view.scope) {
            Some(planned) => planned?,
            None => Box::pin(self.make_plan(statement, &view.scope)).await?,
        };

        if self.master.is_some() && !plan.is_confirmed.load(Relaxed) {
            Box::pin(self.confirm(statement, &plan, &view.scope)).await?;
        }
        // It may have been prepared before a change, which the master then refuses it for.
        if statement
            .description
            .get()
            .is_some_and(|told| !Arc::ptr_eq(told, &plan.description) && *told != plan.description)
        {
            return Err(Cause::Described.into());
        }
        Ok((plan, view))
    }

    async fn make_plan(
        &self,
        statement: &Arc<Statement>,
        scope: &Arc<Scope>,
    ) -> Result<Arc<Plan>, Reason> {
        let _permit = self.shared.workers.acquire().await;
        let (planned, within) = (statement.clone(), scope.clone());
        let work = move || Ok(plan::plan(&planned.text, &planned.types, &within).map(Arc::new));
        let planned = blocking(work).await.unwrap_or_else(|error| {
            tracing::error!(%error, "a statement cannot be planned, and is left to the master");
            Err(Cause::Size.into())
        });
        self.shared.shapes.keep_plan(
            &statement.shape,
            &statement.types,
            scope.clone(),
            planned.clone(),
        );
        planned
    }

    /// Has the master parse the statement, and describe it just as the plan does.
    async fn confirm(
        &mut self,
        statement: &Statement,
        plan: &Plan,
        scope: &Arc<Scope>,
    ) -> Result<(), Declined> {
        let answer = self.parse_on_master(b"", &statement.as_definition()).await?;
        match answer.error {
            // It has ended the master's transaction, or would not come again.
            Some(error)
                if self.status != Status::Idle || reply::code_of(&error) == code::CANCELLED =>
            {
                Err(Declined::Fail(error))
            }
            // It may be about a value, and so says nothing of the shape.
            Some(_) => Err(Cause::Described.into()),
            None if answer.description == *plan.description => {
                plan.is_confirmed.store(true, Relaxed);
                Ok(())
            }
            None => {
                tracing::debug!(ours = ?plan.description, theirs = ?answer.description, "a statement is described otherwise");
                self.shared.shapes.keep_plan(
                    &statement.shape,
                    &statement.types,
                    scope.clone(),
                    Err(Cause::Described.into()),
                );
                Err(Cause::Described.into())
            }
        }
    }

    /// The rows of a SELECT, from the copy.
    pub(super) async fn read(
        &mut self,
        statement: &Arc<Statement>,
        arguments: &Arguments<'_>,
    ) -> Result<(Arc<Plan>, Cursor), Declined> {
        let began = Instant::now();
        let (plan, view) = self.plan(statement).await?;
        if arguments.values.len() != plan.parameters.len()
            || !arguments.results.fit(plan.columns.len())
        {
            return Err(Cause::Described.into());
        }
        let value = |(place, (ty, bytes)): (usize, (&crate::types::Type, &Option<&[u8]>))| {
            bytes.map_or(Ok(Value::Null), |bytes| {
                ty.read(bytes, arguments.formats.at(place), &view.style)
            })
        };
        let parameters = plan
            .parameters
            .iter()
            .zip(&arguments.values)
            .enumerate()
            .map(value)
            .collect::<Result<Vec<_>, _>>()?;

        let snapshot = self.snapshot_of(&plan.tables).await?;
        if !Arc::ptr_eq(snapshot.catalog(), &view.scope.catalog) {
            return Err(Cause::Catalog.into());
        }

        let job = Job {
            plan,
            view,
            statement: statement.clone(),
            parameters,
            formats: arguments.results.clone(),
            snapshot,
        };
        let plan = job.plan.clone();
        let rows = match job.run(quick(statement)) {
            Err(reason) if reason.cause == Cause::Large => Box::pin(self.run_long(job)).await?,
            outcome => outcome?,
        };
        let room = match rows.bytes.len() {
            size if size <= QUICK.bytes => None,
            size => Some(Room::take(self.shared, size).ok_or(Cause::Large)?),
        };
        Ok((plan, Cursor::new(rows, began.elapsed(), room)))
    }

    async fn run_long(&self, job: Job) -> Result<Rows, Declined> {
        let (shape, snapshot) = (job.statement.shape.clone(), job.snapshot.clone());
        // To cancel it here would leave the master's transaction unharmed.
        if self.master.is_some() && (self.status != Status::Idle || !shape.may_run_long()) {
            return Err(Cause::Large.into());
        }
        let allowance = if self.master.is_some() { LONG } else { IN_OUTAGE };
        let work = async {
            let _permit = self.shared.workers.acquire().await;
            blocking(move || Ok(job.run(allowance)))
                .await
                .unwrap_or_else(|_| Err(Cause::Store.into()))
        };

        let handle = &self.registration.handle;
        handle.is_cancelled.store(false, SeqCst);
        let cancelled = poll_fn(|context| {
            handle.waker.register(context.waker());
            if handle.is_cancelled.load(SeqCst) { Poll::Ready(()) } else { Poll::Pending }
        });
        let outcome = tokio::select! {
            rows = tokio::time::timeout(self.shared.options.query_timeout, work) => rows.unwrap_or(Err(Cause::Large.into())).map_err(Declined::Pass),
            () = cancelled => Err(Declined::Fail(reply::error(code::CANCELLED, "canceling statement due to user request"))),
        };
        snapshot.allow(0);
        shape.ran_long(
            matches!(&outcome, Err(Declined::Pass(reason)) if reason.cause == Cause::Large),
        );
        outcome
    }
}

/// A read with all that it needs, so that another thread can run it.
struct Job {
    plan: Arc<Plan>,
    view: Arc<View>,
    statement: Arc<Statement>,
    parameters: Vec<Value>,
    formats: crate::protocol::request::Formats,
    snapshot: Arc<dyn Snapshot>,
}

impl Job {
    fn run(&self, allowance: Allowance) -> Result<Rows, Reason> {
        let Statement { text, literals, .. } = &*self.statement;
        let (parameters, formats) = (&self.parameters, &self.formats);
        let request = Request {
            plan: &self.plan,
            text,
            literals,
            parameters,
            formats,
            style: &self.view.style,
        };
        self.snapshot.allow(allowance.rows);
        run::run(&request, &*self.snapshot, allowance.bytes)
    }
}
