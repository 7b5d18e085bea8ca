//! A layer that delays, fails and loses the calls to any repository. Delays reorder them.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use nearcopy::backend::{
    Digests, Expr, Mutation, Outcome, PageLimit, Probe, ScannedPage, Shortcut, SourceCapability,
};
use nearcopy::capability::Request;
use nearcopy::*;
use parking_lot::Mutex;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

pub(super) struct Dice {
    random: Mutex<StdRng>,
    pub(super) calm: AtomicBool,
    pub(super) faults: AtomicU64,
    /// How each commit stands whose reply was lost.
    fates: Mutex<HashMap<String, Outcome>>,
}

impl Dice {
    pub(super) fn new(seed: u64) -> Arc<Self> {
        Arc::new(Self {
            random: StdRng::seed_from_u64(seed).into(),
            calm: true.into(),
            faults: 0.into(),
            fates: Mutex::default(),
        })
    }

    pub(super) fn below(&self, end: u64) -> u64 {
        self.random.lock().random_range(0..end)
    }

    fn one_in(&self, chances: u64) -> bool {
        let hit = !self.calm.load(SeqCst) && self.below(chances) == 0;
        self.faults.fetch_add(hit.into(), SeqCst);
        hit
    }

    async fn dawdle(&self) {
        if self.one_in(4) {
            tokio::time::sleep(Duration::from_millis(1 << self.below(5))).await;
        }
    }

    /// Makes `call`, unless it is refused, and may hold back its answer.
    async fn around<T>(&self, refusable: bool, call: impl Future<Output = Result<T>>) -> Result<T> {
        if refusable && self.one_in(40) {
            return Err(ErrorKind::MasterUnavailable.because("injected"));
        }
        let result = call.await;
        self.dawdle().await;
        result
    }

    /// Waits until no commit can land any more.
    pub(super) async fn await_commits(&self) {
        while self.fates.lock().values().any(|fate| *fate == Outcome::Running) {
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
    }
}

#[derive(Clone)]
pub(super) struct Chaos {
    inner: Arc<dyn Repository>,
    source: Option<Arc<dyn SourceCapability>>,
    dice: Arc<Dice>,
}

impl Chaos {
    pub(super) fn new(inner: impl Repository, dice: &Arc<Dice>) -> Self {
        Self { source: inner.capability(), inner: Arc::new(inner), dice: dice.clone() }
    }

    fn source(&self) -> &dyn SourceCapability {
        self.source.as_deref().unwrap()
    }
}

#[async_trait]
impl Reader for Chaos {
    fn catalog(&self) -> Arc<Catalog> {
        self.inner.catalog()
    }

    async fn get(&self, table: &str, key: &Key) -> Result<Option<Row>> {
        self.dice.around(false, self.inner.get(table, key)).await
    }

    async fn fetch(&self, query: &Query) -> Result<Rows> {
        self.dice.around(false, self.inner.fetch(query)).await
    }

    async fn count(&self, query: &Query) -> Result<u64> {
        self.inner.count(query).await
    }

    async fn explain(&self, query: &Query) -> Result<Plan> {
        self.inner.explain(query).await
    }
}

#[async_trait]
impl Repository for Chaos {
    async fn begin(&self, options: TransactionOptions) -> Result<Box<dyn Transaction>> {
        self.dice.around(self.source.is_some(), async { Ok(()) }).await?;
        let token = self.dice.below(u64::MAX).to_string();
        Ok(Box::new(Unlucky {
            inner: self.inner.begin(options).await?,
            dice: self.dice.clone(),
            token,
        }))
    }

    fn provide(&self, request: &mut Request) {
        if self.source.is_some() {
            request.offer::<dyn SourceCapability>(Arc::new(self.clone()));
        }
        self.inner.provide(request);
    }
}

#[async_trait]
impl SourceCapability for Chaos {
    async fn probe(&self) -> Result<Probe> {
        self.source().probe().await
    }

    fn disconnect(&self) {
        self.source().disconnect();
    }

    async fn scan(
        &self,
        table: &Table,
        filter: &Expr,
        after: Option<&Key>,
        limit: PageLimit,
    ) -> Result<ScannedPage> {
        self.dice.around(true, self.source().scan(table, filter, after, limit)).await
    }

    fn scans_in_key_order(&self, table: &Table) -> bool {
        self.source().scans_in_key_order(table)
    }

    async fn read(&self, keys: &[(Table, Vec<Key>)], max_bytes: usize) -> Result<Option<Vec<Row>>> {
        self.dice.around(true, self.source().read(keys, max_bytes)).await
    }

    async fn shortcut(&self, update: &Mutation) -> Result<Option<Shortcut>> {
        let dice = self.dice.clone();
        Ok(self.source().shortcut(update).await?.map(|Shortcut { token, run }| {
            let run = async move {
                let row = dice.around(true, run).await?;
                if dice.one_in(10) { Err(lost()) } else { Ok(row) }
            };
            Shortcut { token, run: Box::pin(run) }
        }))
    }

    async fn digests(&self, table: &Table) -> Result<Option<Arc<dyn Digests>>> {
        self.source().digests(table).await
    }

    async fn outcome(&self, token: &str) -> Result<Outcome> {
        let fate = self.dice.fates.lock().get(token).copied().unwrap_or(Outcome::Ended);
        let vague = fate != Outcome::Running && self.dice.one_in(2);
        self.dice.around(true, async { Ok(if vague { Outcome::Ended } else { fate }) }).await
    }
}

fn lost() -> Error {
    ErrorKind::OutcomeUnknown.because("injected")
}

struct Unlucky {
    inner: Box<dyn Transaction>,
    dice: Arc<Dice>,
    token: String,
}

forward_reads!(Unlucky, inner);

#[async_trait]
impl Transaction for Unlucky {
    async fn write(&self, write: &Write) -> Result<Written> {
        match self.dice.one_in(60) {
            true => Err(ErrorKind::Busy.because("injected")),
            false => self.inner.write(write).await,
        }
    }

    async fn next_value(&self, table: &str, sequence: &str) -> Result<i64> {
        self.inner.next_value(table, sequence).await
    }

    async fn savepoint(&self) -> Result<()> {
        self.inner.savepoint().await
    }

    async fn end_savepoint(&self, keep: bool) -> Result<()> {
        self.inner.end_savepoint(keep).await
    }

    fn token(&self) -> Option<String> {
        Some(self.token.clone())
    }

    async fn commit(self: Box<Self>) -> Result<Commit> {
        let Self { inner, dice, token } = *self;
        if !dice.one_in(8) {
            return dice.around(false, inner.commit()).await;
        }
        // The reply is lost. The commit is too, or it lands, perhaps late.
        dice.fates.lock().insert(token.clone(), Outcome::Running);
        tokio::spawn(async move {
            dice.dawdle().await;
            let landed = !dice.one_in(3) && inner.commit().await.is_ok();
            dice.fates
                .lock()
                .insert(token, if landed { Outcome::Committed } else { Outcome::RolledBack });
        });
        Err(lost())
    }
}
