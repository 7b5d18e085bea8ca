//! The store's transaction below a [`Tx`](super::Tx) and those nested in it.

use tokio::sync::Mutex;

use crate::{Commit, Result, Transaction};

pub(super) struct Session {
    inner: Box<dyn Transaction>,
    /// How many savepoints are open. Those beyond the caller's depth were dropped.
    savepoints: Mutex<usize>,
}

impl Session {
    pub(super) fn new(inner: Box<dyn Transaction>) -> Self {
        Self { inner, savepoints: Mutex::new(0) }
    }

    /// Rolls back the savepoints beyond `depth`. The caller has the turn at that depth.
    pub(super) async fn at(&self, depth: usize) -> Result<&dyn Transaction> {
        let mut open = self.savepoints.lock().await;
        while *open > depth {
            self.inner.end_savepoint(false).await?;
            *open -= 1;
        }
        Ok(&*self.inner)
    }

    pub(super) async fn open_savepoint(&self, depth: usize) -> Result<()> {
        self.at(depth).await?.savepoint().await?;
        *self.savepoints.lock().await += 1;
        Ok(())
    }

    pub(super) async fn keep_savepoint(&self) -> Result<()> {
        self.inner.end_savepoint(true).await?;
        *self.savepoints.lock().await -= 1;
        Ok(())
    }

    pub(super) async fn commit(self) -> Result<Commit> {
        self.inner.commit().await
    }
}
