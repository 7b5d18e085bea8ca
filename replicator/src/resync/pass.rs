//! Running a job: for each table, refreshing the suspects and then vouching for the copy.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, SystemTime};

use futures::TryStreamExt;
use nearcopy_core::backend::{Expr, now};
use nearcopy_core::capability::{Cause, ResyncOptions, ResyncState};
use nearcopy_core::{Catalog, Error, ErrorKind, Key, Query, Result, Table, Written};
use parking_lot::Mutex;
use tokio::time::Instant;

use super::compare::{suspects, suspects_by_relay};
use super::job::Job;
use crate::link::Census;
use crate::order::RowId;
use crate::parts::Parts;
use crate::progress::Waited;
use crate::refresher::Refresh;
use crate::tables::{Evidence, Failure, Unrepaired, Work};

const SUSPECTS_PER_READ: usize = 500;
/// A resync is in no hurry, so it can wait long for the feed.
const PATIENCE: Duration = Duration::from_secs(60);

/// A job's filter, for `table`.
pub(super) fn condition(table: &Table, options: &ResyncOptions) -> Result<Expr> {
    let Some(filter) = &options.filter else { return Ok(Expr::Const(true)) };
    let alone = Catalog::new([table.clone()], Default::default());
    let filter = Query::new(&table.name).and(filter.clone()).resolve(&alone)?.filter;

    let mut has_join = false;
    filter.visit_hops(&mut |_| has_join = true);
    if has_join {
        return Err(Error::invalid("the filter of a resync cannot follow a join"));
    }
    Ok(filter)
}

/// Runs `job` to its end, and returns the tables that it failed on.
pub(super) async fn run_job(parts: &Parts, job: &Job) -> Vec<String> {
    let Some(outcome) = job.cancelled.run_until_cancelled(resync_all(parts, job)).await else {
        return Vec::new();
    };
    let (errors, failed) = match outcome {
        Ok(errors) => {
            let failed = errors.iter().map(|(table, _)| table.clone()).collect();
            (errors.into_iter().map(|(table, error)| error.in_table(&table)).collect(), failed)
        }
        Err(error) => (vec![error], job.options.tables.clone()),
    };

    match errors.as_slice() {
        [] => job.end(ResyncState::Done, None),
        [only] => job.end(ResyncState::Failed, Some(only.to_string())),
        [first, ..] => {
            let all = format!("{first} (and {} more tables)", errors.len() - 1);
            job.end(ResyncState::Failed, Some(all));
        }
    }
    failed
}

/// Returns what went wrong in which table. One's failure holds up no other.
async fn resync_all(parts: &Parts, job: &Job) -> Result<Vec<(String, Error)>> {
    let catalog = match parts.progress.is_mirroring() {
        true => parts.tables.catalog(),
        false => parts.link.await_review().await?,
    };
    let mut names = job.options.tables.clone();
    if names.is_empty() {
        let has_no_tables = catalog.tables().is_empty();
        if has_no_tables && (job.options.dry_run || catalog.slips().includes_nothing) {
            return Err(Error::invalid("there is no table to compare"));
        }
        names = catalog.tables().iter().map(|table| table.name.clone()).collect();
        names.retain(|name| parts.directory.is_replicated(name));
    }

    let mut errors = Vec::new();
    for name in names {
        let mut result = resync_table(parts, job, &name).await;
        if result.as_ref().is_err_and(|error| error.kind() == ErrorKind::SchemaChanged)
            && parts.link.await_review().await.is_ok()
        {
            result = resync_table(parts, job, &name).await;
        }
        if let Err(error) = &result
            && error.kind() == ErrorKind::Ambiguous
            && !job.options.dry_run
        {
            fail_table(parts, &name, error).await?;
        }
        if job.options.filter.is_none() {
            // The status tells of the master by itself.
            let failure =
                result.as_ref().err().filter(|error| error.kind() != ErrorKind::MasterUnavailable);
            let failure = failure.map(|error| error.message().to_owned());
            parts.tables.update(&name, |record| record.resync_failure = failure);
        }
        errors.extend(result.err().map(|error| (name, error)));
    }
    Ok(errors)
}

/// No copy can be right while a key stands for several rows. Reviews go on trying to make one.
async fn fail_table(parts: &Parts, table: &str, error: &Error) -> Result<()> {
    let failure = Failure { error: error.clone(), at: Instant::now() };
    parts.tables.update(table, |record| record.failure = Some(failure));
    parts.writer.remove_copy(table).await
}

async fn resync_table(parts: &Parts, job: &Job, name: &str) -> Result<()> {
    let seat = Seat::of(parts);
    if let Seat::Member = seat {
        require_mirrored(parts, name)?;
    } else {
        parts.link.await_table(name, |record| record.work == Work::None).await?;
    }
    let table = parts.link.catalog().table(name)?.clone();
    if parts.directory.table(name)?.shape() != table.shape() {
        return Err(ErrorKind::SchemaChanged.because("its copy is about to be made again"));
    }
    let filter = condition(&table, &job.options)?;

    let evidence = match job.options.filter {
        // That the copy equals the relay's says nothing of how old both are.
        None if seat == Seat::Member => {
            parts.tables.read(name, |record| record.gather_evidence(SystemTime::UNIX_EPOCH))
        }
        None => begin_pass(parts, name).await?,
        Some(_) => None,
    };
    job.resume().await;
    let additions = parts.tables.read(name, |record| record.unrepaired.additions());
    let Findings { has_suspects, drift, left } = repair(parts, job, &table, filter, seat).await?;
    if Seat::of(parts) != seat {
        return Err(ErrorKind::Busy.because("the fleet got another relay meanwhile; try again"));
    }
    if let Seat::Member = seat {
        require_mirrored(parts, name)?;
    }

    let dry_run = job.options.dry_run;
    if drift > 0 {
        tracing::info!(table = name, rows = drift, repaired = !dry_run, "found drift");
    }

    if job.options.filter.is_none() {
        parts.tables.update(name, |record| {
            // What another dry run has found meanwhile may have drifted after this pass went by.
            if additions == Some(record.unrepaired.additions().wrapping_sub(left.additions())) {
                record.unrepaired.replace(left);
            }
        });
    }

    // A suspect with a write on its way counts as no drift, yet may have been wrong before it.
    let is_right = !(dry_run && has_suspects);
    match evidence {
        Some(evidence) if is_right => {
            parts.tables.update(name, |record| record.differs_from_relay = false);
            parts.writer.vouch(name, evidence).await
        }
        _ => Ok(()),
    }
}

/// What a copy is compared with.
#[derive(Clone, Copy, PartialEq)]
enum Seat {
    /// The relay's copy.
    Member,
    /// The master. In a fleet, that is for the length of a term.
    Follower { term: Option<u64> },
}

impl Seat {
    fn of(parts: &Parts) -> Self {
        match parts.progress.is_mirroring() {
            true => Self::Member,
            false => Self::Follower { term: parts.progress.point().map(|point| point.place.term) },
        }
    }
}

fn require_mirrored(parts: &Parts, table: &str) -> Result<()> {
    parts.directory.table(table)?;
    let withdrawn = || ErrorKind::Busy.because("it waits for a snapshot from the relay");
    parts.tables.is_followed(table).then_some(()).ok_or_else(withdrawn)
}

/// A row that is found equal stays as of now only if nothing older is still on its way to it.
async fn begin_pass(parts: &Parts, table: &str) -> Result<Option<Evidence>> {
    let evidence = parts.tables.read(table, |record| record.gather_evidence(now()));
    parts.writer.begin_pass(table).await?;

    if parts.tables.waits_for_feed(table) {
        let barrier = parts.link.barrier().await?;
        match parts.progress.wait_for(barrier, PATIENCE).await {
            Waited::Reached => {}
            Waited::Down => parts.writer.begin_pass(table).await?,
            Waited::Lagging => {
                return Err(ErrorKind::Busy.because("the change feed is behind; try again"));
            }
        }
    }
    parts.link.await_visible().await?;
    Ok(evidence)
}

struct Findings {
    has_suspects: bool,
    /// How many of the suspects differed.
    drift: u64,
    /// Those, if it was a dry run.
    left: Unrepaired,
}

/// Refreshes the suspects among the rows that pass `filter`.
async fn repair(
    parts: &Parts,
    job: &Job,
    table: &Table,
    filter: Expr,
    seat: Seat,
) -> Result<Findings> {
    let name = &table.name;
    let dry_run = job.options.dry_run;
    let drift = AtomicU64::new(0);
    let left = Mutex::new(Unrepaired::default());
    let listener = |differed: &[Written]| {
        let is_here = |written: &&Written| {
            written.old.iter().chain(&written.new).all(|row| row.table().name == *name)
        };
        let differed = Vec::from_iter(differed.iter().filter(is_here).cloned());
        if differed.is_empty() {
            return;
        }

        let samples = job.record(name, &differed);
        let so_far = drift.fetch_add(differed.len() as u64, Relaxed) + differed.len() as u64;
        parts.tables.update(name, |record| {
            record.drift += differed.len() as u64;
            if dry_run {
                record.unrepaired.add(&samples, so_far);
                left.lock().add(&samples, so_far);
            } else {
                record.unrepaired.remove(&samples);
            }
        });
    };
    let how =
        Refresh { dry_run, listener: Some(&listener), ..Refresh::new(Cause::Resync, PATIENCE) };

    let per_read = SUSPECTS_PER_READ.min(job.throttle.burst());
    let census = Census::new(&parts.link, table, filter.clone());
    let pass = || async {
        let suspects = match parts.link.fleet.as_ref().filter(|_| seat == Seat::Member) {
            Some(fleet) => {
                let relays = fleet.rows(table).await?;
                suspects_by_relay(parts, job, table, filter.clone(), relays).await?
            }
            None => suspects(parts, job, table, filter.clone(), &census).await?,
        };
        let mut suspects = suspects.try_chunks(per_read);
        let mut has_suspects = false;
        while let Some(keys) = suspects.try_next().await.map_err(|failed| failed.1)? {
            has_suspects = true;
            job.pace(keys.len()).await;
            for rows in split_by_stored_weight(parts, name, keys).await {
                parts.refresher.refresh(rows, how).await?;
            }
        }
        Ok(has_suspects)
    };
    let has_suspects = census.supervise(pass).await?;
    Ok(Findings { has_suspects, drift: drift.into_inner(), left: left.into_inner() })
}

/// Groups whose rows in the copy are few enough to be reported. The master's side bounds itself.
async fn split_by_stored_weight(parts: &Parts, table: &str, keys: Vec<Key>) -> Vec<Vec<RowId>> {
    let max_weight = parts.options.limits.page / 8;
    let mut groups = Vec::new();
    let mut group = Vec::new();
    let mut weight = 0;
    for key in keys {
        // A row that cannot be read is reported without its values.
        weight += parts.replica.get(table, &key).await.ok().flatten().map_or(0, |row| row.weight());
        group.push(RowId::new(table, key));
        if weight > max_weight {
            groups.push(std::mem::take(&mut group));
            weight = 0;
        }
    }
    groups.push(group);
    groups
}
