//! Transactions that nest, and tell listeners once they have committed.

use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::MutexGuard;

use super::{Context, Database};
use crate::{Commit, Error, Result, Transaction};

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
}

enum Root<'a> {
    Own(Shared),
    Nested { parent: &'a Tx<'a>, _turn: MutexGuard<'a, ()> },
}

struct Shared {
    database: Database,
    inner: Box<dyn Transaction>,
    /// How many savepoints are open. Those beyond the caller's depth were dropped.
    savepoints: tokio::sync::Mutex<usize>,
}

impl Context for &Tx<'_> {
    fn parts(&self) -> (&Database, Option<&Tx<'_>>) {
        (self.database(), Some(self))
    }
}

impl Tx<'_> {
    pub(super) fn new(database: Database, inner: Box<dyn Transaction>) -> Self {
        Self::at(Root::Own(Shared { database, inner, savepoints: Default::default() }), 0)
    }

    fn at(root: Root<'_>, depth: usize) -> Tx<'_> {
        Tx { root, depth, notices: Mutex::default(), turn: Default::default() }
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
        let Shared { inner, savepoints, .. } = self.shared();
        let mut open = savepoints.lock().await;
        while *open > self.depth {
            inner.end_savepoint(false).await?;
            *open -= 1;
        }
        Ok(&**inner)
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
        self.current().await?.savepoint().await?;
        *self.shared().savepoints.lock().await += 1;
        Ok(Self::at(Root::Nested { parent: self, _turn: turn }, self.depth + 1))
    }

    /// Makes the writes permanent, or for a nested transaction part of the one around it.
    pub async fn commit(self) -> Result<Commit> {
        self.current().await?;
        let notices = self.notices.into_inner();
        match self.root {
            Root::Own(shared) => {
                let commit = shared.inner.commit().await?;
                notices.into_iter().for_each(|tell| tell());
                Ok(commit)
            }
            Root::Nested { parent, .. } => {
                parent.shared().inner.end_savepoint(true).await?;
                *parent.shared().savepoints.lock().await -= 1;
                parent.notices.lock().extend(notices);
                Ok(Commit::default())
            }
        }
    }
}
