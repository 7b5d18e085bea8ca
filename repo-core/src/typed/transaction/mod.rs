//! Transactions that nest, and tell listeners once they have committed.

pub(super) mod retry;
mod session;

use std::sync::{Arc, OnceLock};

use futures::future::{self, BoxFuture, OptionFuture};
use futures::{FutureExt, TryFutureExt};
use parking_lot::Mutex;
use tokio::sync::{MutexGuard, OnceCell};

use self::retry::Conflicts;
use self::session::Session;
use super::{Context, Database};
use crate::{Commit, Error, ErrorKind, Result, Transaction, TransactionOptions};

/// Triggers that write to each other's tables without end are stopped here.
const MAX_DEPTH: usize = 32;

pub(super) type Notice = Box<dyn FnOnce() + Send>;
/// Work that whoever awaits it carries on. See [`Tx::start_job`].
pub(super) type Job<T> = future::Shared<BoxFuture<'static, T>>;

/// A transaction of a [`Database`]. Dropping it rolls it back.
///
/// [`Storage::within`](super::Storage::within) reads and writes in it.
pub struct Tx<'a> {
    root: Root<'a>,
    depth: usize,
    /// What listeners are told if this commits.
    pub(super) notices: Mutex<Vec<Notice>>,
    /// Held by a write, so that the savepoints of two never interleave.
    turn: Arc<tokio::sync::Mutex<()>>,
    /// It waits for the one before it.
    last_job: Mutex<Option<Job<()>>>,
    /// Why a job that wrote has failed. Its caller may never ask, so the commit does.
    failed_write: Arc<OnceLock<Error>>,
    /// Set by a commit that was to go on, until it has succeeded.
    is_over: bool,
}

enum Root<'a> {
    Own(Shared),
    Nested { parent: &'a Tx<'a>, _turn: MutexGuard<'a, ()> },
}

struct Shared {
    database: Database,
    options: TransactionOptions,
    /// It is empty from a commit that goes on until the next call.
    session: OnceCell<Arc<Session>>,
    conflicts: Option<Conflicts>,
}

impl Shared {
    async fn begun(&self) -> Result<&Arc<Session>> {
        let begin = async || {
            let inner = self.database.repository().begin(self.options).await?;
            Result::<_>::Ok(Arc::new(Session::new(match &self.conflicts {
                Some(conflicts) => conflicts.watch(inner),
                None => inner,
            })))
        };
        self.session.get_or_try_init(begin).await
    }
}

impl Context for &Tx<'_> {
    fn parts(&self) -> (&Database, Option<&Tx<'_>>) {
        (self.database(), Some(self))
    }
}

impl Tx<'_> {
    pub(super) async fn begin(
        database: Database,
        options: TransactionOptions,
        conflicts: Option<Conflicts>,
    ) -> Result<Self> {
        let shared = Shared { database, options, session: OnceCell::new(), conflicts };
        shared.begun().await?;
        Ok(Self::at(Root::Own(shared), 0))
    }

    fn at(root: Root<'_>, depth: usize) -> Tx<'_> {
        let (notices, turn, last_job, failed_write) = Default::default();
        Tx { root, depth, notices, turn, last_job, failed_write, is_over: false }
    }

    fn shared(&self) -> &Shared {
        match &self.root {
            Root::Own(shared) => shared,
            Root::Nested { parent, .. } => parent.shared(),
        }
    }

    /// The database that it belongs to.
    pub fn database(&self) -> &Database {
        &self.shared().database
    }

    /// The transaction below, for untyped rows. Its writes fire no triggers.
    pub async fn untyped(&self) -> Result<&dyn Transaction> {
        let _turn = self.take_turn().await;
        self.current().await
    }

    /// Waits for other calls, and keeps out the next until the guard is dropped.
    pub(super) async fn take_turn(&self) -> MutexGuard<'_, ()> {
        let job = self.last_job.lock().clone();
        OptionFuture::from(job).await;
        self.turn.lock().await
    }

    /// Rolls back the nested transactions that were dropped. The caller has the turn.
    pub(super) async fn current(&self) -> Result<&dyn Transaction> {
        self.session().await?.at(self.depth).await
    }

    async fn session(&self) -> Result<&Arc<Session>> {
        match self.is_over {
            true => Err(Error::invalid("the transaction ended with a commit that did not succeed")),
            false => self.shared().begun().await,
        }
    }

    /// Makes a job of `work`, for a caller that may stop polling it and still hold on to it.
    ///
    /// A future that was left like that would keep the connection, and all later calls would wait
    /// for ever. Those calls finish a job instead.
    pub(super) fn start_job<T: Clone + Send + Sync + 'static>(
        &self,
        is_write: bool,
        work: impl FnOnce(&dyn Transaction) -> BoxFuture<'_, Result<T>> + Send + 'static,
    ) -> Job<Result<T>> {
        let session = self.shared().session.get().cloned();
        let (turn, depth) = (self.turn.clone(), self.depth);
        let mut last_job = self.last_job.lock();
        let earlier = OptionFuture::from(last_job.take());
        let run = async move {
            earlier.await;
            let session = session.ok_or_else(|| Error::invalid("the transaction has ended"))?;
            let _turn = turn.lock().await;
            work(session.at(depth).await?).await
        };

        let failed_write = is_write.then(|| self.failed_write.clone());
        let note =
            move |error: &Error| failed_write.iter().for_each(|it| _ = it.set(error.clone()));
        let job = run.inspect_err(note).boxed().shared();
        *last_job = Some(job.clone().map(drop).boxed().shared());
        job
    }

    /// Takes note of a conflict that was not found by the store, and returns it.
    pub(super) fn conflict(&self, error: Error) -> Error {
        self.shared().conflicts.iter().for_each(|conflicts| conflicts.note(Some(&error)));
        error
    }

    /// A capability that acts inside the transaction, such as `dyn SqlConnectionCapability`.
    pub async fn capability<C: ?Sized + 'static>(&self) -> Result<Arc<C>> {
        self.untyped().await?.capability().await
    }

    /// Starts a transaction inside this one. Its commit counts only if this one commits.
    pub async fn nested(&mut self) -> Result<Tx<'_>> {
        self.inner().await
    }

    pub(super) async fn inner(&self) -> Result<Tx<'_>> {
        if self.depth == MAX_DEPTH {
            return Err(Error::invalid(format!(
                "transactions and triggers may nest {MAX_DEPTH} deep"
            )));
        }
        let turn = self.take_turn().await;
        self.session().await?.open_savepoint(self.depth).await?;
        Ok(Self::at(Root::Nested { parent: self, _turn: turn }, self.depth + 1))
    }

    /// Makes the writes permanent, or for a nested transaction part of the one around it.
    pub async fn commit(mut self) -> Result<Commit> {
        self.end().await
    }

    /// Commits, and goes on as a new transaction with the same options. That begins with the next
    /// call, so locks are given up, and a snapshot moves on. If the commit fails, so does every
    /// later call.
    pub async fn commit_and_continue(&mut self) -> Result<Commit> {
        let commit = self.end().await?;
        if let Root::Nested { parent, .. } = &self.root {
            parent.session().await?.open_savepoint(parent.depth).await?;
        }
        self.is_over = false;
        Ok(commit)
    }

    async fn end(&mut self) -> Result<Commit> {
        if !self.is_over && self.shared().session.get().is_none() {
            return Ok(Commit::default());
        }
        let is_usable = self.untyped().await.map(drop);
        self.is_over = true;
        is_usable?;
        if let Some(error) = self.failed_write.get() {
            return Err(error.clone().context("a write to a large object has failed"));
        }

        let notices = std::mem::take(self.notices.get_mut());
        match &mut self.root {
            Root::Own(shared) => {
                let in_use = || ErrorKind::Internal.because("a job has outlived its transaction");
                let session = shared.session.take().and_then(Arc::into_inner).ok_or_else(in_use)?;
                let commit = session.commit().await?;
                notices.into_iter().for_each(|tell| tell());
                Ok(commit)
            }
            Root::Nested { parent, .. } => {
                parent.session().await?.keep_savepoint().await?;
                parent.notices.lock().extend(notices);
                Ok(Commit::default())
            }
        }
    }
}
