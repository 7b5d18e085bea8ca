//! The two commits: the master's, and then the copy's.

use std::sync::Arc;
use std::time::Duration;

use nearcopy_core::backend::Outcome;
use nearcopy_core::{Commit, ErrorKind, Result, Transaction};

use super::route::{Returned, Router};
use super::touched::Touched;
use crate::order::{CommitId, PendingCommit, Stage, Ticket};
use crate::parts::Parts;

/// How long, and how often, the master is asked what became of a commit whose reply was lost.
const INQUIRY: Duration = Duration::from_secs(2);
const ASK_EVERY: Duration = Duration::from_millis(50);

/// Commits `transaction`, which has written `touched`. It must not be cancelled.
pub(super) async fn commit(
    parts: &Parts,
    transaction: Box<dyn Transaction>,
    touched: Touched,
) -> Result<Commit> {
    let _running = parts.tasks.commit_token();
    parts.link.require_up().await?;

    let committing = Committing::begin(parts, &touched, transaction.token()).await?;
    let sent = match committing.send(transaction.commit()).await {
        Err(error) if error.kind() == ErrorKind::OutcomeUnknown => committing.inquire(error).await,
        sent => sent.map(drop),
    };

    match sent {
        Ok(()) => Ok(committing.bring_in(touched).await),
        Err(error) => Err(committing.fail(error).await),
    }
}

/// A pending commit, in the hands of its writer.
pub(super) struct Committing<'a> {
    parts: &'a Parts,
    id: CommitId,
    commit: Arc<PendingCommit>,
    ticket: Ticket,
}

impl<'a> Committing<'a> {
    /// Stores which rows are about to change, so that a crash after the master's commit loses none.
    pub(super) async fn begin(
        parts: &'a Parts,
        touched: &Touched,
        token: Option<String>,
    ) -> Result<Self> {
        let catalog = parts.link.catalog();
        let has_copy = |table: &str| !parts.tables.is_master_only(table);
        let commit = Arc::new(touched.to_commit(token, &catalog, has_copy));
        let id = parts.writer.begin_commit(commit.clone(), &catalog).await?;

        // The commit is not sent yet, so whatever was applied to its rows before this is older.
        Ok(Self { parts, id, commit, ticket: parts.order.ticket() })
    }

    /// Makes the call that commits. If the master goes down meanwhile, the outcome is unknown.
    pub(super) async fn send<T>(&self, call: impl Future<Output = Result<T>>) -> Result<T> {
        self.parts.link.interruptible(call).await.unwrap_or_else(|down| {
            let cause = down.message();
            let message = format!("the commit was sent, and may or may not have happened: {cause}");
            Err(ErrorKind::OutcomeUnknown.because(message))
        })
    }

    /// Asks the master how the transaction ended. Fails with `unknown` if it cannot say.
    async fn inquire(&self, unknown: nearcopy_core::Error) -> Result<()> {
        let Some(token) = &self.commit.token else { return Err(unknown) };
        let ask = async {
            loop {
                match self.parts.link.source.outcome(token).await {
                    Ok(Outcome::Running) | Err(_) => tokio::time::sleep(ASK_EVERY).await,
                    Ok(outcome) => return outcome,
                }
            }
        };

        match tokio::time::timeout(INQUIRY, ask).await {
            Ok(Outcome::Committed) => Ok(()),
            Ok(Outcome::RolledBack) => Err(ErrorKind::MasterUnavailable
                .because("the connection was lost, and the master rolled the transaction back")),
            Ok(Outcome::Running | Outcome::Ended) | Err(_) => Err(unknown),
        }
    }

    /// Ends a commit that wrote nothing.
    pub(super) async fn abandon(self) {
        self.parts.writer.end_commit(self.id).await;
    }

    /// Ends a commit that failed, or leaves it to recovery if it may have happened.
    pub(super) async fn fail(self, error: nearcopy_core::Error) -> nearcopy_core::Error {
        match error.kind() {
            ErrorKind::OutcomeUnknown => {
                self.parts.order.lock().pending.postpone(self.id, Stage::InDoubt, error.message());
            }
            _ => self.abandon().await,
        }
        error
    }

    /// Brings a committed transaction to the copy. It stands whatever happens here, so a failure
    /// only makes it not visible yet, and leaves the rest to recovery.
    pub(super) async fn bring_in(self, touched: Touched) -> Commit {
        let Self { parts, id, commit: pending, ticket } = self;
        let returned = Returned { ticket, ended: parts.order.now(), touched };
        let router = Router { parts, id, commit: &pending };

        let mut commit = Commit::default();
        let bring_in = async {
            commit.position = router.position().await?;
            let route = router.choose(commit.position, Some(returned)).await?;
            router.take(route).await?.await_visible(parts).await
        };
        commit.visible = bring_in.await.unwrap_or_else(|error| {
            tracing::debug!(%error, "a committed write has not reached the replica yet");
            parts.order.lock().pending.postpone(id, Stage::Committed, error.message());
            false
        });
        commit
    }
}
