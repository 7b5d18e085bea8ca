//! Who may change the application's tables.
//!
//! One transaction at a time is the *writer*, from its first write to its end. A change of tables
//! cannot always wait for that: a trigger may bind a new type, and so wait for its own transaction.
//! So it runs between two of the writer's *steps*, unless it concerns a table that the writer has
//! *claimed* by using it.
//!
//! ```text
//! writer   ├─ step ─┤   claims {a}    ├─ step ─┤  ├─ commit ─┤
//! define b          ├───── step ──────┤
//! define a          ···············waits·····················├─ step ─┤
//! ```

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use nearcopy_core::{ErrorKind, Result};
use parking_lot::Mutex;
use tokio::sync::OwnedMutexGuard;

type Lock = Arc<tokio::sync::Mutex<()>>;

pub(crate) struct WriteLocks {
    timeout: Duration,
    writer: Lock,
    step: Lock,
    claims: Arc<Mutex<BTreeSet<String>>>,
}

/// Makes its holder the writer. Take it before a [`Step`].
pub(super) struct Writer {
    claims: Arc<Mutex<BTreeSet<String>>>,
    _guard: OwnedMutexGuard<()>,
}

/// Keeps everyone else from changing rows or tables.
pub(super) struct Step {
    _guard: OwnedMutexGuard<()>,
}

impl WriteLocks {
    pub(crate) fn new(timeout: Duration) -> Self {
        Self { timeout, writer: Lock::default(), step: Lock::default(), claims: Arc::default() }
    }

    pub(super) async fn writer(&self) -> Result<Writer> {
        let _guard = self.wait(&self.writer, "another transaction has been writing").await?;
        Ok(Writer { claims: self.claims.clone(), _guard })
    }

    pub(super) async fn step(&self) -> Result<Step> {
        Ok(Step { _guard: self.wait(&self.step, "another change has been running").await? })
    }

    /// For the writer, which has work to lose. A step waits for nobody, so it does end.
    pub(super) async fn next_step(&self) -> Step {
        Step { _guard: self.step.clone().lock_owned().await }
    }

    async fn wait(&self, lock: &Lock, obstacle: &str) -> Result<OwnedMutexGuard<()>> {
        let waited = tokio::time::timeout(self.timeout, lock.clone().lock_owned()).await;
        waited.map_err(|_| ErrorKind::Busy.because(format!("{obstacle} for {:?}", self.timeout)))
    }

    pub(super) fn is_claimed(&self, table: &str) -> bool {
        self.claims.lock().contains(table)
    }
}

impl Writer {
    pub(super) fn claim(&self, table: &str) {
        let mut claims = self.claims.lock();
        if !claims.contains(table) {
            claims.insert(table.to_owned());
        }
    }
}

impl Drop for Writer {
    fn drop(&mut self) {
        self.claims.lock().clear();
    }
}
