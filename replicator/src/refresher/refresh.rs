//! The loop of observing and applying, until the ticket rule lets an observation through.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use nearcopy_core::capability::Cause;
use nearcopy_core::{ErrorKind, Repository, Result, Written};
use parking_lot::Mutex;

use super::attach::Tracer;
use super::delegate::Delegate;
use super::observe::Observer;
use super::request::{Refresh, Refreshed};
use super::trace::Reach;
use crate::ReplicatorOptions;
use crate::link::Link;
use crate::order::{CommitId, Order, PendingCommit, RowId};
use crate::progress::FeedProgress;
use crate::references::cascades;
use crate::tables::Tables;
use crate::writer::{Purpose, Standing, Writer};

/// Only those who began before us can get in the way, so a few attempts are enough.
const MAX_ATTEMPTS: usize = 100;
/// A refresh that has overtaken the feed waits no more often than this for a step to end.
const MAX_STEP_WAITS: usize = 10;

pub(crate) struct Refresher {
    options: ReplicatorOptions,
    order: Order,
    progress: Arc<FeedProgress>,
    tables: Arc<Tables>,
    writer: Arc<Writer>,
    observer: Observer,
    tracer: Tracer,
}

/// Rows that are read in one snapshot, and applied in one commit.
struct Group {
    needed: BTreeSet<RowId>,
    binding: Binding,
}

#[derive(Clone, Copy, PartialEq)]
enum Binding {
    /// It may be split, as long as each row keeps its ties.
    Loose,
    /// It is one transaction's.
    Whole,
    /// It is part of a group that was too large to be applied whole.
    Untied,
}

enum Attempt {
    Done,
    Refused,
    /// The rows that had to be read together weigh too much.
    TooLarge(BTreeSet<RowId>),
}

/// What one refresh has learned so far.
struct Run<'a> {
    how: Refresh<'a>,
    since: u64,
    /// The rows that cascades attach to the group at hand.
    attached: BTreeSet<RowId>,
    step_waits: usize,
    outcome: Refreshed,
}

impl Refresher {
    pub(crate) fn new(
        replica: Arc<dyn Repository>,
        order: Order,
        progress: Arc<FeedProgress>,
        tables: Arc<Tables>,
        writer: Arc<Writer>,
        link: Arc<Link>,
        options: ReplicatorOptions,
    ) -> Self {
        let tracer = Tracer {
            order: order.clone(),
            tables: tables.clone(),
            writer: writer.clone(),
            link: link.clone(),
            replica: replica.clone(),
            max_weight: options.limits.keys,
        };
        let delegate =
            link.fleet.clone().map(|fleet| Delegate { fleet, progress: progress.clone() });
        let observer = Observer {
            order: order.clone(),
            progress: progress.clone(),
            tables: tables.clone(),
            link,
            replica,
            delegate,
        };
        Self { options, order, progress, tables, writer, observer, tracer }
    }

    /// The rows of the copy that committed `changes` may have cascaded to.
    pub(crate) async fn trace(&self, changes: &[Written]) -> Result<Reach> {
        self.tracer.trace(changes).await
    }

    /// The same for a pending commit.
    pub(crate) async fn reach_of(&self, id: CommitId, commit: &PendingCommit) -> Result<Reach> {
        self.tracer.reach_of(id, commit).await
    }

    /// Brings `rows` to what they are on the master now, or later.
    pub(crate) async fn refresh(
        &self,
        rows: impl IntoIterator<Item = RowId>,
        how: Refresh<'_>,
    ) -> Result<Refreshed> {
        self.run(Group { needed: rows.into_iter().collect(), binding: Binding::Loose }, how).await
    }

    /// The same for the rows of one transaction, which readers get all at once if they fit.
    pub(crate) async fn refresh_together(
        &self,
        rows: impl IntoIterator<Item = RowId>,
        how: Refresh<'_>,
    ) -> Result<Refreshed> {
        self.run(Group { needed: rows.into_iter().collect(), binding: Binding::Whole }, how).await
    }

    /// The same for rows that are known to be stale. One that vanished or changed may have taken
    /// others with it.
    pub(crate) async fn repair(&self, rows: Vec<RowId>) -> Result<()> {
        let how = Refresh::new(Cause::Repair, self.options.feed_wait);
        let catalog = self.observer.link.catalog();
        let cascading = Mutex::new(Vec::new());
        let listener = |differed: &[Written]| {
            cascading.lock().extend(differed.iter().filter(|row| cascades(&catalog, row)).cloned());
        };
        self.refresh(rows, Refresh { listener: Some(&listener), ..how }).await?;

        let reach = self.trace(&cascading.into_inner()).await?;
        reach.tables.iter().for_each(|table| self.tables.mark_due(table));
        self.refresh(reach.rows, how).await.map(drop)
    }

    async fn run(&self, group: Group, how: Refresh<'_>) -> Result<Refreshed> {
        let since = self.order.ticket();
        let mut run = Run {
            how,
            since: since.number,
            attached: BTreeSet::new(),
            step_waits: 0,
            outcome: Refreshed::default(),
        };

        let mut groups = vec![group];
        while let Some(mut group) = groups.pop() {
            if let Some(wanted) = self.apply_group(&mut group, &mut run).await? {
                groups.extend(split(group, wanted));
            }
        }
        Ok(run.outcome)
    }

    /// Applies `group`, or returns the rows that were too large to read together for it.
    async fn apply_group(
        &self,
        group: &mut Group,
        run: &mut Run<'_>,
    ) -> Result<Option<BTreeSet<RowId>>> {
        run.attached.clear();
        for _ in 0..MAX_ATTEMPTS {
            match self.attempt(group, run).await? {
                Attempt::Done => return Ok(None),
                Attempt::TooLarge(wanted) if wanted.len() == 1 => {
                    return Err(ErrorKind::TooLarge.because("one key finds too many rows"));
                }
                Attempt::TooLarge(wanted) => return Ok(Some(wanted)),
                Attempt::Refused => self.await_closing_step(run).await?,
            }
        }
        Err(ErrorKind::Busy.because("rows kept changing while they were read from the master"))
    }

    async fn attempt(&self, group: &mut Group, run: &mut Run<'_>) -> Result<Attempt> {
        let keeps_ties = group.binding != Binding::Untied;
        let wanted = {
            let ledger = self.order.lock();
            group.needed.retain(|row| !ledger.stamps.is_fresh(run.since, row));
            let rows = group.needed.iter().chain(&run.attached).cloned();
            ledger.pending.tie(rows, u64::MAX, |_| keeps_ties).rows
        };
        if group.needed.is_empty() || self.leave_to_relay(&wanted, run).await? {
            return Ok(Attempt::Done);
        }

        let limits = self.options.limits;
        let is_tied = group.binding == Binding::Whole || wanted.len() > group.needed.len();
        let max_bytes = if is_tied { limits.tied_rows } else { limits.page };
        let Some(observation) = self.observer.observe(&wanted, max_bytes, run.how).await? else {
            return Ok(Attempt::TooLarge(wanted));
        };
        if let Standing::Ahead(_) = observation.standing {
            run.outcome.overtook = true;
            run.how.patience = Duration::ZERO;
        }

        // A key may have found a row that spells it differently.
        group.needed.extend(observation.rows.keys().filter(|row| !wanted.contains(row)).cloned());
        if keeps_ties && !run.how.dry_run {
            run.attached.extend(self.tracer.attached_to(&observation).await?);
        }

        let purpose = Purpose {
            cause: run.how.cause,
            needed: group.needed.iter().cloned().collect(),
            since: run.since,
            attached: run.attached.iter().cloned().collect(),
            keeps_ties,
            dry_run: run.how.dry_run,
            completes: None,
        };
        let Some(differed) = self.writer.apply(observation, purpose).await? else {
            return Ok(Attempt::Refused);
        };
        run.how.listener.iter().for_each(|listener| listener(&differed));
        Ok(Attempt::Done)
    }

    /// Whether a fleet's relay has seen to `rows`. It does if they are all in mirrored tables.
    async fn leave_to_relay(&self, rows: &BTreeSet<RowId>, run: &mut Run<'_>) -> Result<bool> {
        let Some(delegate) = &self.observer.delegate else { return Ok(false) };
        if run.how.cause == Cause::Resync && self.progress.is_mirroring() {
            return delegate.settle(rows, run.how).await;
        }
        let are_mirrored = || rows.iter().all(|row| self.tables.is_followed(&row.table));
        if !delegate.has_relay() || run.how.patience.is_zero() || !are_mirrored() {
            return Ok(false);
        }

        if delegate.settle(rows, run.how).await? {
            // A table that was withdrawn meanwhile has not got them.
            return Ok(are_mirrored());
        }
        if delegate.has_relay() {
            run.how.patience = Duration::ZERO;
        }
        Ok(false)
    }

    /// Rows cannot get ahead of a step whose end is decided, so those that would wait for it.
    async fn await_closing_step(&self, run: &mut Run<'_>) -> Result<()> {
        if !(run.outcome.overtook && self.order.lock().lead.holds_up_reads()) {
            return Ok(());
        }
        run.step_waits += 1;
        if run.step_waits > MAX_STEP_WAITS {
            return Err(ErrorKind::Busy.because("the change feed is catching up; try again"));
        }
        self.progress.await_step(self.options.feed_wait).await;
        Ok(())
    }
}

/// Two groups in place of one for which the rows `wanted` were too large.
fn split(group: Group, wanted: BTreeSet<RowId>) -> Vec<Group> {
    let (rows, binding) = match group.binding {
        Binding::Loose if group.needed.len() > 1 => (group.needed, Binding::Loose),
        _ => (wanted, Binding::Untied),
    };

    let mut first = Vec::from_iter(rows);
    let second = first.split_off(first.len() / 2);
    [second, first].map(|rows| Group { needed: rows.into_iter().collect(), binding }).into()
}
