//! Transactions that nest, and tell listeners once they have committed.

pub(super) mod retry;

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use parking_lot::Mutex;
use tokio::sync::{MutexGuard, OnceCell};

use self::retry::Conflicts;
use super::{Context, Database};
use crate::{Commit, Error, Result, Transaction, TransactionOptions};

/// Triggers that write to each other's tables without end are stopped here.
const MAX_DEPTH: usize = 32;

pub(super) type Notice = Box<dyn FnOnce() + Send>;

/// A transaction of a [`Database`]. Dropping it rolls it back.
///
/// [`Storage::within`](super::Storage::within) reads and writes in it.
pub struct Tx<'a> {
    root: Root<'a>,
    depth: usize,
    /// What listeners are told if this commits.
    pub(super) notices: Mutex<Vec<Notice>>,
    /// Held by a write, so that the savepoints of two never interleave.
    pub(super) turn: tokio::sync::Mutex<()>,
    /// How many large objects have been given bytes that are not written yet.
    pub(super) unflushed: AtomicUsize,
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
    inner: OnceCell<Box<dyn Transaction>>,
    /// How many savepoints are open. Those beyond the caller's depth were dropped.
    savepoints: tokio::sync::Mutex<usize>,
    conflicts: Option<Conflicts>,
}

impl Shared {
    async fn begun(&self) -> Result<&dyn Transaction> {
        let begin = async || {
            let inner = self.database.repository().begin(self.options).await?;
            Result::<_>::Ok(match &self.conflicts {
                Some(conflicts) => conflicts.watch(inner),
                None => inner,
            })
        };
        Ok(&**self.inner.get_or_try_init(begin).await?)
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
        let (inner, savepoints) = Default::default();
        let shared = Shared { database, options, inner, savepoints, conflicts };
        shared.begun().await?;
        Ok(Self::at(Root::Own(shared), 0))
    }

    fn at(root: Root<'_>, depth: usize) -> Tx<'_> {
        let (notices, turn, unflushed) = Default::default();
        Tx { root, depth, notices, turn, unflushed, is_over: false }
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
        let _turn = self.turn.lock().await;
        self.current().await
    }

    /// Rolls back the nested transactions that were dropped. The caller has the turn.
    pub(super) async fn current(&self) -> Result<&dyn Transaction> {
        if self.is_over {
            return Err(Error::invalid("the transaction ended with a commit that did not succeed"));
        }
        let inner = self.shared().begun().await?;
        let mut open = self.shared().savepoints.lock().await;
        while *open > self.depth {
            inner.end_savepoint(false).await?;
            *open -= 1;
        }
        Ok(inner)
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
        let turn = self.turn.lock().await;
        self.open_savepoint().await?;
        Ok(Self::at(Root::Nested { parent: self, _turn: turn }, self.depth + 1))
    }

    async fn open_savepoint(&self) -> Result<()> {
        self.current().await?.savepoint().await?;
        *self.shared().savepoints.lock().await += 1;
        Ok(())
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
            parent.open_savepoint().await?;
        }
        self.is_over = false;
        Ok(commit)
    }

    async fn end(&mut self) -> Result<Commit> {
        if !self.is_over && self.shared().inner.get().is_none() && self.unflushed.load(Relaxed) == 0
        {
            return Ok(Commit::default());
        }
        let is_usable = self.current().await.map(drop);
        self.is_over = true;
        is_usable?;
        if self.unflushed.load(Relaxed) > 0 {
            return Err(Error::invalid("a large object has bytes that were never flushed"));
        }

        let notices = std::mem::take(self.notices.get_mut());
        match &mut self.root {
            Root::Own(shared) => {
                let Some(inner) = shared.inner.take() else { return Ok(Commit::default()) };
                let commit = inner.commit().await?;
                notices.into_iter().for_each(|tell| tell());
                Ok(commit)
            }
            Root::Nested { parent, .. } => {
                parent.shared().begun().await?.end_savepoint(true).await?;
                *parent.shared().savepoints.lock().await -= 1;
                parent.notices.lock().extend(notices);
                Ok(Commit::default())
            }
        }
    }
}
