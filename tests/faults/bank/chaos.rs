//! A layer that delays, fails and loses the calls to any repository. Delays reorder them.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use nearcopy::backend::{
    Digests, Expr, Mutation, Outcome, PageLimit, Probe, ScannedPage, Shortcut, SourceCapability,
};
use nearcopy::capability::Request;
use nearcopy::*;
use parking_lot::Mutex;

use super::dice::{Dice, Fault};

/// How each commit stands whose reply was lost, by its token.
#[derive(Default)]
pub(super) struct LateCommits(Mutex<HashMap<String, Outcome>>);

impl LateCommits {
    /// Waits until none can land any more.
    pub(super) async fn wait(&self) {
        while self.0.lock().values().any(|outcome| *outcome == Outcome::Running) {
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
    }
}

/// Makes `call`, and may hold back its answer.
async fn delayed<T>(dice: &Dice, call: impl Future<Output = T>) -> T {
    let answer = call.await;
    dice.dawdle().await;
    answer
}

/// The same, unless it is refused.
async fn refusable<T>(dice: &Dice, call: impl Future<Output = Result<T>>) -> Result<T> {
    if dice.strikes(Fault::Refusal, 40) {
        return Err(ErrorKind::MasterUnavailable.because("injected"));
    }
    delayed(dice, call).await
}

#[derive(Clone)]
pub(super) struct Chaos {
    inner: Arc<dyn Repository>,
    source: Option<Arc<dyn SourceCapability>>,
    /// Whether it may refuse a read by keys. The feed makes those too, and fails with them.
    pub(super) refuses_reads: bool,
    dice: Arc<Dice>,
    late_commits: Arc<LateCommits>,
}

impl Chaos {
    pub(super) fn new(inner: impl Repository, dice: &Arc<Dice>, late: &Arc<LateCommits>) -> Self {
        let source = inner.capability();
        Self {
            source,
            refuses_reads: true,
            inner: Arc::new(inner),
            dice: dice.clone(),
            late_commits: late.clone(),
        }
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
        delayed(&self.dice, self.inner.get(table, key)).await
    }

    async fn fetch(&self, query: &Query) -> Result<Rows> {
        delayed(&self.dice, self.inner.fetch(query)).await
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
        match self.source {
            Some(_) => refusable(&self.dice, async { Ok(()) }).await?,
            None => self.dice.dawdle().await,
        }

        let token = self.dice.below(i64::MAX).to_string();
        Ok(Box::new(Unlucky {
            inner: self.inner.begin(options).await?,
            dice: self.dice.clone(),
            late_commits: self.late_commits.clone(),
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
        refusable(&self.dice, self.source().scan(table, filter, after, limit)).await
    }

    fn scans_in_key_order(&self, table: &Table) -> bool {
        self.source().scans_in_key_order(table)
    }

    async fn read(&self, keys: &[(Table, Vec<Key>)], max_bytes: usize) -> Result<Option<Vec<Row>>> {
        let read = self.source().read(keys, max_bytes);
        if self.refuses_reads {
            refusable(&self.dice, read).await
        } else {
            delayed(&self.dice, read).await
        }
    }

    async fn shortcut(&self, update: &Mutation) -> Result<Option<Shortcut>> {
        let dice = self.dice.clone();
        Ok(self.source().shortcut(update).await?.map(|Shortcut { token, run }| {
            let run = async move {
                let row = refusable(&dice, run).await?;
                if dice.strikes(Fault::LostReply, 10) { Err(lost()) } else { Ok(row) }
            };
            Shortcut { token, run: Box::pin(run) }
        }))
    }

    async fn digests(&self, table: &Table) -> Result<Option<Arc<dyn Digests>>> {
        self.source().digests(table).await
    }

    async fn outcome(&self, token: &str) -> Result<Outcome> {
        let fate = self.late_commits.0.lock().get(token).copied().unwrap_or(Outcome::Ended);
        let vague = fate != Outcome::Running && self.dice.one_in(2);
        refusable(&self.dice, async { Ok(if vague { Outcome::Ended } else { fate }) }).await
    }
}

fn lost() -> Error {
    ErrorKind::OutcomeUnknown.because("injected")
}

struct Unlucky {
    inner: Box<dyn Transaction>,
    dice: Arc<Dice>,
    late_commits: Arc<LateCommits>,
    token: String,
}

forward_reads!(Unlucky, inner);

#[async_trait]
impl Transaction for Unlucky {
    async fn write(&self, write: &Write) -> Result<Written> {
        match self.dice.strikes(Fault::FailedWrite, 60) {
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
        let Self { inner, dice, late_commits, token } = *self;
        if !dice.strikes(Fault::LostReply, 8) {
            return delayed(&dice, inner.commit()).await;
        }

        // The reply is lost. The commit is too, or it lands, perhaps late.
        late_commits.0.lock().insert(token.clone(), Outcome::Running);
        tokio::spawn(async move {
            dice.dawdle().await;
            let landed = !dice.one_in(3) && inner.commit().await.is_ok();
            late_commits
                .0
                .lock()
                .insert(token, if landed { Outcome::Committed } else { Outcome::RolledBack });
        });
        Err(lost())
    }
}
