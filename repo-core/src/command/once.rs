//! Running a command at most once for its key.
//!
//! ```text
//! writes on the master | store "committing", synced | commit | store "done" | reply
//! ```
//!
//! The record is on disk before the commit is sent, so a key with no record has written nothing.
//! One that still says "committing" runs again only if the master says that it rolled back.

use std::time::Duration;

use super::record::{Record, State};
use super::{Command, IdempotencyKey, Receipt};
use crate::backend::{
    ChangeFeedCapability, Outcome, ReceiptCapability, ReceiptName, SourceCapability,
};
use crate::capability::FreshnessCapability;
use crate::{Error, ErrorKind, Repository, RepositoryExt, Result};

/// How long, and how often, the master is asked what became of a commit.
const INQUIRY: Duration = Duration::from_secs(3);
const ASK_EVERY: Duration = Duration::from_millis(50);
/// The most rows that are read from the master, to make a commit that was in doubt visible.
const MAX_REREAD: usize = 100;

pub(crate) async fn run_once(
    repository: &(impl Repository + ?Sized),
    key: &IdempotencyKey,
    command: &Command,
) -> Result<Receipt> {
    let no_store =
        || ErrorKind::Unsupported.because("idempotency keys need a local store to be kept in");
    let store = repository.capability::<dyn ReceiptCapability>().ok_or_else(no_store)?;
    let once = Once {
        repository,
        store: &*store,
        name: key.name(),
        fingerprint: command.fingerprint(&key.context)?,
    };

    let _claim = store.claim(once.name).await;
    match once.recall().await? {
        Some(receipt) => Ok(Receipt { is_repeat: true, ..receipt }),
        None => once.run(command).await,
    }
}

struct Once<'a, R: ?Sized> {
    repository: &'a R,
    store: &'a dyn ReceiptCapability,
    name: ReceiptName,
    fingerprint: u128,
}

impl<R: Repository + ?Sized> Once<'_, R> {
    /// How an earlier call ended, unless it is known to have written nothing.
    async fn recall(&self) -> Result<Option<Receipt>> {
        let Some(bytes) = self.store.load(self.name).await? else { return Ok(None) };
        let Record { fingerprint, state } =
            Record::decode(&bytes).ok_or_else(|| unknown("its record cannot be read"))?;
        if fingerprint != self.fingerprint {
            return Err(Error::invalid(
                "this idempotency key was used for another request, or before the table's columns changed",
            ));
        }

        match state {
            State::Done(receipt) => Ok(Some(receipt)),
            State::Refused(error) => Err(error),
            State::Committing { token: None, .. } => {
                Err(unknown("the master keeps no record of how it ended"))
            }
            State::Committing { token: Some(token), receipt } => {
                match self.inquire(&token).await? {
                    Outcome::Committed => Ok(Some(self.done(self.catch_up(receipt).await).await)),
                    Outcome::RolledBack => Ok(None),
                    Outcome::Running | Outcome::Ended => {
                        Err(unknown("the master no longer knows how it ended"))
                    }
                }
            }
        }
    }

    async fn inquire(&self, token: &str) -> Result<Outcome> {
        let master = self
            .repository
            .capability::<dyn SourceCapability>()
            .ok_or_else(|| unknown("there is no master to ask"))?;
        let ask = async {
            loop {
                match master.outcome(token).await {
                    Ok(Outcome::Running) => tokio::time::sleep(ASK_EVERY).await,
                    outcome => return outcome.map_err(|error| unknown(error.message())),
                }
            }
        };
        tokio::time::timeout(INQUIRY, ask)
            .await
            .map_err(|_| unknown("the master cannot tell yet"))?
    }

    /// Brings the rows of a commit that was in doubt to the copy, if they are known and few.
    async fn catch_up(&self, mut receipt: Receipt) -> Receipt {
        let catching_up = async {
            let mut position = None;
            if let Some(feed) = self.repository.capability::<dyn ChangeFeedCapability>() {
                position = Some(feed.position().await?);
            }

            let is_listed =
                receipt.rows == receipt.written.len() as u64 && receipt.written.len() <= MAX_REREAD;
            if is_listed {
                let master =
                    self.repository.require::<dyn FreshnessCapability>()?.read_master().await?;
                for written in &receipt.written {
                    for row in [&written.old, &written.new].into_iter().flatten() {
                        master.get(&row.table().name, &row.key()).await?;
                    }
                }
            }
            Result::<_>::Ok((position, is_listed))
        };

        let caught_up = catching_up.await.inspect_err(
            |error| tracing::debug!(%error, "a committed write has not reached the replica yet"),
        );
        (receipt.commit.position, receipt.commit.visible) = caught_up.unwrap_or_default();
        receipt
    }

    async fn run(&self, command: &Command) -> Result<Receipt> {
        let (transaction, receipt) = match command.stage(self.repository).await {
            Ok(staged) => staged,
            Err(error) if is_verdict(&error) => {
                self.store.add(self.name, self.encode(State::Refused(error.clone()))?).await?;
                return Err(error);
            }
            Err(error) => return Err(error),
        };

        let committing = State::Committing {
            token: transaction.lasting_token().await?,
            receipt: receipt.clone(),
        };
        self.store
            .add(self.name, self.encode(committing)?)
            .await
            .map_err(|error| error.context("nothing was written"))?;

        match transaction.commit().await {
            Ok(commit) => Ok(self.done(Receipt { commit, ..receipt }).await),
            Err(error) if is_verdict(&error) => {
                self.amend(Some(State::Refused(error.clone()))).await;
                Err(error)
            }
            // The master refused it, or it was never sent.
            Err(error)
                if error.is_retryable()
                    || matches!(error.kind(), ErrorKind::Invalid | ErrorKind::Forbidden) =>
            {
                self.amend(None).await;
                Err(error)
            }
            Err(error) => Err(error),
        }
    }

    async fn done(&self, receipt: Receipt) -> Receipt {
        self.amend(Some(State::Done(receipt.clone()))).await;
        receipt
    }

    /// The outcome stands whatever happens here. A record that stays as it was is only in doubt.
    async fn amend(&self, state: Option<State>) {
        let amended = async {
            self.store.amend(self.name, state.map(|state| self.encode(state)).transpose()?).await
        };
        if let Err(error) = amended.await {
            tracing::warn!(%error, "cannot store how a write ended; a repeat of it may be told that this is unknown");
        }
    }

    fn encode(&self, state: State) -> Result<Vec<u8>> {
        Record { fingerprint: self.fingerprint, state }.encode()
    }
}

/// Whether the rows decided it, so that a repeat must get the same. Other errors leave the key free.
fn is_verdict(error: &Error) -> bool {
    super::record::VERDICTS.contains(&error.kind())
}

fn unknown(cause: &str) -> Error {
    ErrorKind::OutcomeUnknown.because(format!("an earlier request with this idempotency key may have been committed, so it is not run again: {cause}"))
}
