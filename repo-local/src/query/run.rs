//! One execution of a plan.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use nearcopy_core::backend::{Expr, Hop, Projection, Related};
use nearcopy_core::{ErrorKind, Key, Result, Row};
use parking_lot::Mutex;

use super::goal::Goal;
use super::plan::{Node, Source};
use crate::storage::{Engine, View};

/// Rows as they are found. Taking the next one may block.
pub(crate) type Found = Box<dyn Iterator<Item = Result<Row>> + Send>;

/// All but the first `count` of `rows`. An error is never passed over.
pub(super) fn after(count: u64, rows: Found) -> Found {
    if count == 0 {
        return rows;
    }
    let later = move |(at, row): (u64, Result<Row>)| (at >= count || row.is_err()).then_some(row);
    Box::new((0..).zip(rows).filter_map(later))
}

pub(super) struct Run {
    pub(super) engine: Arc<Engine>,
    pub(super) view: View,
    examined: AtomicU64,
    /// How many rows it may examine.
    fuel: AtomicU64,
    deadline: Mutex<Option<Instant>>,
}

impl Run {
    pub(super) fn new(engine: &Arc<Engine>, view: View, fuel: u64) -> Arc<Self> {
        let (examined, deadline) = Default::default();
        Arc::new(Self { engine: engine.clone(), view, examined, fuel: fuel.into(), deadline })
    }

    pub(super) fn ran_out(&self) -> bool {
        self.examined.load(Relaxed) > self.fuel.load(Relaxed)
    }

    pub(super) fn set_fuel(&self, fuel: u64) {
        self.fuel.store(fuel, Relaxed);
    }

    pub(super) fn timeout(&self) -> Duration {
        self.engine.options.query_timeout
    }

    pub(super) fn start_clock(&self) {
        *self.deadline.lock() = Instant::now().checked_add(self.timeout());
    }

    /// Counts one row or index entry as examined, and fails if the run must stop.
    pub(super) fn tick(&self) -> Result<()> {
        let examined = self.examined.fetch_add(1, Relaxed) + 1;
        let late = examined.is_multiple_of(256)
            && self.deadline.lock().is_some_and(|at| Instant::now() > at);
        if late || examined > self.fuel.load(Relaxed) {
            let limit = self.timeout();
            return Err(ErrorKind::TooLarge
                .because(format!("the query ran past its limit of {limit:?}; add an index")));
        }
        Ok(())
    }

    pub(super) fn rows(self: &Arc<Self>, node: &Arc<Node>) -> Found {
        let found: Found = match &node.source {
            Source::Nothing => Box::new(std::iter::empty()),
            Source::Scan(access) => self.scan(&node.stored, access),
            Source::Intersect(groups) => self.intersect(&node.stored, groups),
            Source::Union(branches) => {
                self.merge(node, branches.iter().map(|branch| self.rows(branch)).collect())
            }
            Source::Join(outer, hop) => {
                let (run, hop) = (self.clone(), hop.clone());
                Box::new(self.rows(outer).flat_map(move |row| {
                    let inner = row.and_then(|row| run.follow(&row, &hop, Expr::Const(true)));
                    inner.unwrap_or_else(|error| Box::new(std::iter::once(Err(error))))
                }))
            }
        };
        let (joins, shared) = (Joins(self.clone()), node.clone());
        let passes = move |row: Row| {
            let passed = shared.goal.conditions().try_fold(true, |passed, filter| {
                Result::<_>::Ok(passed && filter.matches(&row, &joins)?)
            })?;
            Ok(passed.then_some(row))
        };
        let mut rows: Found =
            Box::new(found.filter_map(move |row| row.and_then(&passes).transpose()));
        if node.sorted < node.goal.order.len() {
            rows = self.sort(node, rows);
        }
        if let Some(limit) = node.goal.limit {
            rows = Box::new(rows.take(limit.try_into().unwrap_or(usize::MAX)));
        }
        after(node.goal.offset, rows)
    }

    pub(super) fn projected(
        self: &Arc<Self>,
        node: &Arc<Node>,
        projection: Option<Projection>,
    ) -> Found {
        let Some(projection) = projection else { return self.rows(node) };
        let joins = Joins(self.clone());
        Box::new(self.rows(node).map(move |row| projection.of(&row?, &joins)))
    }

    fn follow(self: &Arc<Self>, row: &Row, hop: &Hop, filter: Expr) -> Result<Found> {
        let target = self.view.state.stored(&hop.target.name)?;
        let node =
            Node::plan(&self.view, target, Goal::new(Expr::all([hop.condition(row), filter])))?;
        Ok(self.rows(&Arc::new(node)))
    }
}

impl Drop for Run {
    fn drop(&mut self) {
        self.engine.examined.fetch_add(*self.examined.get_mut(), Relaxed);
    }
}

/// Follows joins within a run.
pub(super) struct Joins(pub(super) Arc<Run>);

impl Related for Joins {
    fn find(&self, row: &Row, hop: &Hop, filter: &Expr) -> Result<Option<Row>> {
        let (run, target) = (&self.0, &hop.target);
        let same_type = |(here, there): &(usize, usize)| {
            row.table().columns[*here].ty == target.columns[*there].ty
        };
        let by_key = hop.columns.iter().map(|(_, there)| there).eq(&target.key);
        if !by_key || target.key_folds() || !hop.columns.iter().all(same_type) {
            return run.follow(row, hop, filter.clone())?.next().transpose();
        }
        run.tick()?;
        let key: Key = hop.columns.iter().map(|(here, _)| row.values()[*here].clone()).collect();
        match run.view.state.stored(&target.name)?.get(&run.view, &key)? {
            Some(found) if filter.matches(&found, self)? => Ok(Some(found)),
            _ => Ok(None),
        }
    }
}
