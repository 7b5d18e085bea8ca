//! Counting the memory that one request takes against the budget of all.
//!
//! How large an answer gets is known only as it is made. A read that outgrows what there is room for
//! does not wait with half of it in hand. It drops that, waits for room, and starts again.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use async_trait::async_trait;
use futures::{StreamExt, TryStreamExt, future};
use nearcopy_core::backend::{Budget, Claim, Resolved};
use nearcopy_core::{Catalog, Key, Plan, Query, Reader, Result, Row, Rows, Table};

/// An answer of this size may come in several chunks, between which the store holds a sort.
const MAY_HOLD_SORT: usize = 512 << 10;

/// Clones count together, and the claim ends with the last.
#[derive(Clone)]
pub(crate) struct Meter(Arc<Tally>);

struct Tally {
    claim: Claim,
    /// The most that one sort or grouping holds.
    sort_memory: usize,
    /// For the request itself.
    reserved: AtomicUsize,
    /// For its answer so far.
    answer: AtomicUsize,
    is_short: AtomicBool,
    /// For a stream, if it has found no place.
    wanted_for_long: AtomicUsize,
}

impl Meter {
    pub(crate) fn new(budget: &Arc<Budget>, sort_memory: usize) -> Self {
        let (reserved, answer, is_short, wanted_for_long) = Default::default();
        let claim = budget.claim();
        Self(Arc::new(Tally { claim, sort_memory, reserved, answer, is_short, wanted_for_long }))
    }

    /// Waits until the request may hold `bytes` in all, apart from its answer.
    pub(crate) async fn reserve(&self, bytes: usize) -> Result<()> {
        let before = self.0.reserved.fetch_max(bytes, Relaxed);
        self.0.claim.grow_to(before.max(bytes)).await
    }

    /// The same for `bytes` more than it holds.
    pub(super) async fn reserve_more(&self, bytes: usize) -> Result<()> {
        self.reserve(self.0.reserved.load(Relaxed).saturating_add(bytes)).await
    }

    /// Counts `bytes` more of the answer. If it fails, [`Meter::make_room`] lets the read try again.
    pub(crate) fn add(&self, bytes: usize) -> Result<()> {
        self.0.answer.fetch_add(bytes, Relaxed);
        self.claim_now(self.need())
    }

    /// Counts `bytes` more that the request holds from now on, and fails as [`Meter::add`] does.
    pub(crate) fn keep(&self, bytes: usize) -> Result<()> {
        let reserved = self.0.reserved.load(Relaxed).saturating_add(bytes);
        self.0.answer.store(bytes, Relaxed);
        self.claim_now(reserved)?;
        self.0.answer.store(0, Relaxed);
        self.0.reserved.store(reserved, Relaxed);
        Ok(())
    }

    /// The same for a stream, which lasts as long as its client likes.
    pub(crate) fn keep_for_long(&self, bytes: usize) -> Result<()> {
        if self.0.claim.try_take_place(bytes) {
            return self.keep(bytes);
        }
        self.0.wanted_for_long.store(bytes, Relaxed);
        self.0.is_short.store(true, Relaxed);
        Err(Budget::shortage())
    }

    fn claim_now(&self, bytes: usize) -> Result<()> {
        if self.0.claim.try_grow_to(bytes) {
            return Ok(());
        }
        self.0.is_short.store(true, Relaxed);
        Err(Budget::shortage())
    }

    fn need(&self) -> usize {
        let answer = self.0.answer.load(Relaxed);
        let sort = if answer > MAY_HOLD_SORT { self.0.sort_memory } else { 0 };
        self.0.reserved.load(Relaxed) + answer + sort
    }

    /// Whether the answer has been given up for lack of room.
    pub(crate) fn is_short(&self) -> bool {
        self.0.is_short.load(Relaxed)
    }

    /// Waits for room for twice the answer that has been given up, or for a stream's place.
    pub(crate) async fn make_room(&self) -> Result<()> {
        let wanted = self.need() + self.0.answer.load(Relaxed);
        self.forget_answer();
        match self.0.wanted_for_long.swap(0, Relaxed) {
            0 => self.0.claim.grow_to(wanted).await,
            // Boxed, so that the future of every read stays small.
            bytes => Box::pin(self.0.claim.await_place(bytes)).await,
        }
    }

    /// For when the answer so far has been dropped.
    pub(crate) fn forget_answer(&self) {
        self.0.answer.store(0, Relaxed);
        self.0.is_short.store(false, Relaxed);
        self.0.claim.settle(self.0.reserved.load(Relaxed));
    }

    /// Has the request hold just `bytes`, which it cannot do without any more.
    pub(crate) fn settle(&self, bytes: usize) {
        self.0.reserved.store(bytes, Relaxed);
        self.forget_answer();
    }

    /// `reader`, with each row that it gives counted as a part of the answer.
    pub(super) fn reading(&self, reader: Arc<dyn Reader>) -> impl Reader + use<> {
        Metered { inner: reader, meter: self.clone() }
    }

    /// A row is held twice: as values, and as text.
    fn add_row(&self, row: &Row) -> Result<()> {
        self.add(2 * row.weight())
    }
}

struct Metered {
    inner: Arc<dyn Reader>,
    meter: Meter,
}

#[async_trait]
impl Reader for Metered {
    fn catalog(&self) -> Arc<Catalog> {
        self.inner.catalog()
    }

    fn table(&self, name: &str) -> Result<Table> {
        self.inner.table(name)
    }

    fn resolve(&self, query: &Query) -> Result<Resolved> {
        self.inner.resolve(query)
    }

    async fn get(&self, table: &str, key: &Key) -> Result<Option<Row>> {
        let row = self.inner.get(table, key).await?;
        row.iter().try_for_each(|row| self.meter.add_row(row)).map(|()| row)
    }

    async fn fetch(&self, query: &Query) -> Result<Rows> {
        let meter = self.meter.clone();
        let counted = move |row| future::ready(meter.add_row(&row).map(|()| row));
        Ok(self.inner.fetch(query).await?.and_then(counted).boxed())
    }

    async fn count(&self, query: &Query) -> Result<u64> {
        self.inner.count(query).await
    }

    async fn explain(&self, query: &Query) -> Result<Plan> {
        self.inner.explain(query).await
    }
}
