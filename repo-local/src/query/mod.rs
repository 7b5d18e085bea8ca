//! Answering queries: planning, then running the plan without holding up the async workers.

mod access;
mod explain;
mod goal;
mod lender;
mod plan;
mod run;
mod scan;
mod snapshot;
mod sort;

use std::sync::Arc;

use futures::{StreamExt, TryStreamExt, stream};
use nearcopy_core::backend::{
    Bound, Expr, Field, Grouping, Resolved, Sink, Snapshot, blocking, lend,
};
use nearcopy_core::{Aggregate, ErrorKind, Key, Plan, Query, Result, Row, Rows};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use self::goal::Goal;
use self::lender::{Lender, Loan};
use self::plan::Node;
use self::run::{Found, Run, after};
use self::snapshot::Scans;
use crate::storage::{Allowance, Engine, View};

/// A query is first tried on the caller's thread, and moved off it if it examines more than this,
/// or finds more than one chunk.
const INLINE_ROWS: u64 = 600;
/// A filter with more terms is wide: it examines fewer rows on the caller's thread, and waits apart.
const USUAL_TERMS: u64 = 256;
const CHUNK_ROWS: usize = 1024;
const CHUNK_BYTES: usize = 1 << 20;

pub(crate) struct Executor {
    pub(crate) engine: Arc<Engine>,
    /// Bounds the long queries that work at once, so that reads by key always find a core.
    workers: Arc<Semaphore>,
    /// The same for those with wide filters, which could keep all others waiting.
    wide_workers: Arc<Semaphore>,
}

/// What a query may use, given the size of its filter.
#[derive(Clone, Copy)]
struct Lane<'a> {
    inline_rows: u64,
    workers: &'a Arc<Semaphore>,
}

impl Executor {
    pub(crate) fn new(engine: Arc<Engine>) -> Self {
        let cores = std::thread::available_parallelism().map_or(2, usize::from);
        let [workers, wide_workers] =
            [cores, cores.div_ceil(2)].map(|count| Arc::new(Semaphore::new(count)));
        Self { engine, workers, wide_workers }
    }

    fn lane(&self, filter: &Expr) -> Lane<'_> {
        match filter.terms() as u64 {
            ..=USUAL_TERMS => Lane { inline_rows: INLINE_ROWS, workers: &self.workers },
            terms => {
                Lane { inline_rows: INLINE_ROWS * USUAL_TERMS / terms, workers: &self.wide_workers }
            }
        }
    }

    /// The row that `key` finds, also by the collation of its columns.
    pub(crate) fn get(&self, view: &View, table: &str, key: &Key) -> Result<Option<Row>> {
        let stored = view.state.stored(table)?;
        let key = stored.table.coerce_key(key)?;
        match stored.get(view, &key)? {
            None if stored.table.key_folds() => {
                let filter =
                    Expr::equal(&stored.table, stored.table.key.iter().copied().zip(key.iter()));
                self.select(view, table, filter)?.next().transpose()
            }
            found => Ok(found),
        }
    }

    /// The rows that pass `filter`, in no set order, on the caller's thread.
    pub(crate) fn select(&self, view: &View, table: &str, filter: Expr) -> Result<Found> {
        let node = Node::plan(view, view.state.stored(table)?, Goal::new(filter))?;
        Ok(Run::new(&self.engine, view.clone(), u64::MAX).rows(&Arc::new(node)))
    }

    pub(crate) fn snapshot(&self, view: View) -> Arc<dyn Snapshot> {
        Arc::new(Scans(Run::new(&self.engine, view, 0)))
    }

    pub(crate) fn explain(&self, view: &View, query: &Query) -> Result<Plan> {
        let node = Self::plan(view, query.resolve(&view.state.catalog)?)?;
        let mut plan = Plan::default();
        plan.plan = explain::describe(&node, view)?;
        plan.sorts = node.sorts();
        Ok(plan)
    }

    fn plan(view: &View, resolved: Resolved) -> Result<Node> {
        let limit = resolved.reach();
        let after_filter = resolved.after_filter();
        let Resolved { table, filter, order, after, select, offset, .. } = resolved;
        let after = after.map(|values| (values, after_filter));
        let select = select.map(|fields| fields.iter().flat_map(Field::starts).collect());
        let goal = Goal { filter, order, after, select, limit, offset };
        Node::plan(view, view.state.stored(&table.name)?, goal)
    }

    pub(crate) fn fetch(&self, view: View, query: &Query) -> Result<Rows> {
        let resolved = query.resolve(&view.state.catalog)?;
        let projection = resolved.projection();
        let lane = self.lane(&resolved.filter);
        let node = Arc::new(Self::plan(&view, resolved)?);
        self.deliver(view, lane, |run| run.projected(&node, projection.clone()))
    }

    /// See [`Reader::read_into`](nearcopy_core::Reader::read_into).
    ///
    /// A row that is delivered costs no fuel, so a page that an index gives in order is read on the
    /// caller's thread whatever its length, with pauses for other tasks.
    pub(crate) async fn read_into(
        &self,
        view: View,
        query: &Bound<'_>,
        sink: &mut dyn Sink,
    ) -> Result<bool> {
        if !query.template().is_for(&view.state.catalog) {
            return Ok(false);
        }
        let lane = self.lane(&query.resolved().filter);
        let node = Arc::new(Self::plan(&view, query.resolved().clone())?);
        let run = Run::new(&self.engine, view, lane.inline_rows);

        let mut lender = Lender::new(&run, &node);
        let mut delivered = 0;
        let mut allowance = Allowance::default();
        loop {
            match lender.lend_next(sink) {
                Ok(Loan::Taken(bytes)) => allowance.spend(bytes),
                Ok(Loan::Over) => return Ok(true),
                Err(_) if run.ran_out() => break,
                Err(error) => return Err(error),
            }
            delivered += 1;
            run.set_fuel(lane.inline_rows + delivered);

            if allowance.is_spent() {
                allowance = Allowance::default();
                tokio::task::yield_now().await;
            }
        }
        drop(lender);

        // The order is total and the snapshot the same, so the same rows come first again.
        let mut rest = Self::on_worker(lane, &run, || after(delivered, run.rows(&node)));
        while let Some(row) = rest.try_next().await?
            && sink.take(&lend(&row))?.is_continue()
        {}
        Ok(true)
    }

    pub(crate) fn aggregate(&self, view: View, aggregate: &Aggregate) -> Result<Rows> {
        let grouping = Grouping::new(aggregate, |query| query.resolve(&view.state.catalog))?;
        let mut resolved = grouping.query().resolve(&view.state.catalog)?;
        if resolved.limit.is_none() && resolved.offset == 0 && resolved.after.is_none() {
            resolved.order.clear();
        }
        let projection = resolved.projection();
        let lane = self.lane(&resolved.filter);
        let node = Arc::new(Self::plan(&view, resolved)?);

        self.deliver(view, lane, |run| {
            let rows = run.projected(&node, projection.clone());
            let (grouping, options) = (grouping.clone(), self.engine.sort_options());
            let results = move || {
                grouping
                    .run(rows, options)
                    .unwrap_or_else(|error| Box::new(std::iter::once(Err(error))))
            };
            Box::new(std::iter::once_with(results).flatten())
        })
    }

    /// The rows that `start` finds. It is called again if they are too many for this thread.
    fn deliver(
        &self,
        view: View,
        lane: Lane<'_>,
        start: impl Fn(&Arc<Run>) -> Found,
    ) -> Result<Rows> {
        let run = Run::new(&self.engine, view, lane.inline_rows);
        match Chunk::take(&mut start(&run)) {
            Ok(Chunk { rows, is_last: true }) => return Ok(stream::iter(rows).map(Ok).boxed()),
            Err(error) if !run.ran_out() => return Err(error),
            Ok(_) | Err(_) => {}
        }
        Ok(Self::on_worker(lane, &run, || start(&run)))
    }

    /// The rows that `start` finds, read off the async workers a chunk at a time.
    fn on_worker(lane: Lane<'_>, run: &Arc<Run>, start: impl FnOnce() -> Found) -> Rows {
        let state = Some((Worker::new(lane, run), start()));
        let chunks = stream::try_unfold(state, |state| async move {
            let Some((worker, mut rows)) = state else { return Result::<_>::Ok(None) };
            // A sort is let go of with its last row, and not when that has been read.
            let take = move || {
                Chunk::take(&mut rows).map(|chunk| (chunk.rows, (!chunk.is_last).then_some(rows)))
            };
            let (chunk, rest) = worker.step(take).await?;
            Ok(Some((stream::iter(chunk).map(Ok), rest.map(|rows| (worker, rows)))))
        });
        chunks.try_flatten().boxed()
    }

    pub(crate) async fn count(&self, view: View, query: &Query) -> Result<u64> {
        let mut resolved = query.resolve(&view.state.catalog)?;
        resolved.filter = Expr::all([resolved.after_filter(), resolved.filter]);
        (resolved.order, resolved.after, resolved.select) = (Vec::new(), None, Some(Vec::new()));
        let lane = self.lane(&resolved.filter);
        let node = Arc::new(Self::plan(&view, resolved)?);
        let count = |mut rows: Found| rows.try_fold(0, |count, row| row.map(|_| count + 1));
        let run = Run::new(&self.engine, view, lane.inline_rows);
        match count(run.rows(&node)) {
            Err(_) if run.ran_out() => {
                Worker::new(lane, &run).step(move || count(run.rows(&node))).await
            }
            counted => counted,
        }
    }
}

/// As many rows of a result as are held in memory at once.
struct Chunk {
    rows: Vec<Row>,
    is_last: bool,
}

impl Chunk {
    fn take(found: &mut Found) -> Result<Self> {
        let mut rows = Vec::new();
        let mut bytes = 0;
        while rows.len() < CHUNK_ROWS && bytes < CHUNK_BYTES {
            let Some(row) = found.next().transpose()? else {
                return Ok(Self { rows, is_last: true });
            };
            bytes += row.weight();
            rows.push(row);
        }
        Ok(Self { rows, is_last: false })
    }
}

/// Does a run's work on blocking threads, and stops it when the caller goes away.
struct Worker {
    run: Arc<Run>,
    workers: Arc<Semaphore>,
}

impl Worker {
    fn new(lane: Lane<'_>, run: &Arc<Run>) -> Self {
        run.set_fuel(u64::MAX);
        Self { run: run.clone(), workers: lane.workers.clone() }
    }

    async fn step<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let permit = self.permit().await?;
        self.run.start_clock();
        blocking(move || (work(), permit).0).await
    }

    /// It sets a timer only if it must wait, which on a single thread it never does.
    async fn permit(&self) -> Result<OwnedSemaphorePermit> {
        if let Ok(permit) = self.workers.clone().try_acquire_owned() {
            return Ok(permit);
        }

        let waited = tokio::time::timeout(self.run.timeout(), self.workers.clone().acquire_owned());
        match waited.await {
            Ok(Ok(permit)) => Ok(permit),
            _ => Err(ErrorKind::Busy.because("too many long queries are running; try again")),
        }
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        self.run.set_fuel(0);
    }
}
