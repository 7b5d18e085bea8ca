//! The connection of an open transaction, and whether that transaction can still commit.

use std::any::Any;

use async_trait::async_trait;
use nearcopy_core::ErrorKind::{self, NotFound, PreconditionFailed, VersionConflict};
use nearcopy_core::{Commit, Error, Result};
use tokio::sync::{MappedMutexGuard, Mutex, MutexGuard};

use super::lend::SqlConnectionCapability;
use crate::connection::{Lease, Statement};
use crate::error::after_commit_was_sent;

pub(super) struct Session {
    /// Gone once the transaction is committed or dropped, even if a capability outlives it.
    lease: Option<Lease>,
    failure: Option<Error>,
    savepoints: usize,
    lent: bool,
}

impl Session {
    pub(super) fn new(lease: Lease) -> Self {
        Self { lease: Some(lease), failure: None, savepoints: 0, lent: false }
    }

    fn lease(&mut self) -> Result<&mut Lease> {
        match (&self.failure, &mut self.lease) {
            (Some(failure), _) => Err(failure.clone().context("the transaction has failed")),
            (None, Some(lease)) => Ok(lease),
            (None, None) => Err(Error::invalid("the transaction has ended")),
        }
    }

    /// Runs one call. Unless it ends in a way known to leave no trace, the transaction has failed:
    /// servers differ in what they keep after an error, and a write may take several statements.
    pub(super) async fn call<T>(
        &mut self,
        call: impl AsyncFnOnce(&mut Lease) -> Result<T>,
    ) -> Result<T> {
        self.lease()?;
        let Some(lease) = &mut self.lease else {
            return Err(Error::invalid("the transaction has ended"));
        };

        self.failure = Some(Error::invalid("a call was cancelled midway"));
        let result = call(lease).await;
        let is_fatal = |error: &&Error| {
            !matches!(error.kind(), NotFound | VersionConflict | PreconditionFailed)
        };
        self.failure = result.as_ref().err().filter(is_fatal).cloned();
        result
    }

    pub(super) async fn savepoint(&mut self) -> Result<()> {
        let statement = format!("SAVEPOINT nearcopy_{}", self.savepoints);
        self.lease()?.execute(statement).await?;
        self.savepoints += 1;
        Ok(())
    }

    pub(super) async fn end_savepoint(&mut self, keep: bool) -> Result<()> {
        let number =
            self.savepoints.checked_sub(1).ok_or_else(|| Error::invalid("no savepoint is open"))?;
        if let (false, Some(lease)) = (keep, &mut self.lease) {
            // It fails if the server has rolled back everything, as MySQL does after a deadlock.
            let rollback = Statement::verbatim(format!("ROLLBACK TO SAVEPOINT nearcopy_{number}"));
            let undone = lease.execute(rollback).await;
            self.failure = undone.err().map(|error| self.failure.take().unwrap_or(error));
        }
        self.lease()?.execute(format!("RELEASE SAVEPOINT nearcopy_{number}")).await?;
        self.savepoints = number;
        Ok(())
    }

    pub(super) async fn commit(&mut self) -> Result<Commit> {
        if self.lent {
            // After an error that only the borrower saw, PostgreSQL would roll back without a word.
            self.lease()?.execute("SELECT 1").await?;
        }

        let lease = self.lease()?;
        lease.connection()?;
        let committed = lease.commit().await.map_err(after_commit_was_sent);
        if committed.as_ref().is_err_and(|error| error.kind() == ErrorKind::OutcomeUnknown) {
            lease.spoil();
        }
        committed.map(|()| Commit::default())
    }

    /// Gives the connection back, which rolls back whatever is not committed.
    pub(super) fn release(&mut self) {
        self.lease = None;
    }
}

#[async_trait]
impl SqlConnectionCapability for Mutex<Session> {
    async fn lend_any(&self) -> Result<MappedMutexGuard<'_, dyn Any + Send>> {
        let mut session = self.lock().await;
        // Any statement puts back the settings that a write has changed.
        session.lease()?.execute("SELECT 1").await?;
        session.lent = true;
        let driver = MutexGuard::try_map(session, |session| {
            Some(session.lease().ok()?.connection().ok()?.driver())
        });
        driver.map_err(|_| Error::invalid("the transaction has ended"))
    }
}
