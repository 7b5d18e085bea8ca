//! Whole transactions as values, so that a repeated one can be told from a new one.

pub(crate) mod once;
mod record;

use std::time::Duration;

use serde::Serialize;
use sha2::{Digest, Sha256};

use crate::backend::{ReceiptName, past_deadlocks, patience, run_writes};
use crate::write::batch::PATIENCE;
use crate::{
    Commit, Error, ErrorKind, Query, Repository, Result, Transaction, TransactionOptions, Update,
    Write, Written,
};

const MAX_KEY_LENGTH: usize = 255;

/// One transaction's work, for [`Repository::run`] and [`Repository::run_once`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Command {
    /// As [`Repository::write_all`].
    Write(Vec<Write>),
    /// As [`Query::update_all`].
    Update(Query, Box<Update>),
    /// As [`Query::delete_all`].
    Delete(Query),
    /// As [`Repository::truncate`].
    Truncate(String),
}

/// What a [`Command`] did.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Receipt {
    /// The result of each write of a [`Command::Write`].
    pub written: Vec<Written>,
    /// How many rows it wrote.
    pub rows: u64,
    /// What is known of its commit.
    pub commit: Commit,
    /// Whether this is the receipt of an earlier call, and nothing was written now.
    pub is_repeat: bool,
}

/// A caller's name for one command, such as a UUID that it sends again with each retry.
#[derive(Clone)]
#[must_use]
pub struct IdempotencyKey {
    key: Vec<u8>,
    owner: Vec<u8>,
    context: String,
}

impl IdempotencyKey {
    /// A key of 1 to 255 bytes.
    pub fn new(key: impl Into<Vec<u8>>) -> Result<Self> {
        let key = key.into();
        if !(1..=MAX_KEY_LENGTH).contains(&key.len()) {
            return Err(Error::invalid(format!(
                "an idempotency key must have from 1 to {MAX_KEY_LENGTH} bytes"
            )));
        }
        Ok(Self { key, owner: Vec::new(), context: String::new() })
    }

    /// Makes it another key than the same one of any other owner. Only a hash of both is stored.
    pub fn owned_by(self, owner: impl Into<Vec<u8>>) -> Self {
        Self { owner: owner.into(), ..self }
    }

    /// What a repeat must have in common with the first call, besides the command.
    #[doc(hidden)]
    pub fn in_context(self, context: impl Into<String>) -> Self {
        Self { context: context.into(), ..self }
    }

    fn name(&self) -> ReceiptName {
        Sha256::new()
            .chain_update([self.key.len() as u8])
            .chain_update(&self.key)
            .chain_update(&self.owner)
            .finalize()
            .into()
    }
}

/// The owner may be a secret.
impl std::fmt::Debug for IdempotencyKey {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "IdempotencyKey({})", self.key.escape_ascii())
    }
}

impl Receipt {
    fn of(written: Vec<Written>) -> Self {
        Self { rows: written.len() as u64, written, ..Self::default() }
    }
}

impl Command {
    pub(crate) async fn run(&self, repository: &(impl Repository + ?Sized)) -> Result<Receipt> {
        if let Self::Write(writes) = self {
            let (written, commit) = repository.write_all(writes).await?;
            return Ok(Receipt { commit, ..Receipt::of(written) });
        }
        let (transaction, receipt) = self.stage(repository).await?;
        Ok(Receipt { commit: transaction.commit().await?, ..receipt })
    }

    /// Does all but the commit.
    async fn stage(
        &self,
        repository: &(impl Repository + ?Sized),
    ) -> Result<(Box<dyn Transaction>, Receipt)> {
        let patience = match self {
            Self::Write(writes) => patience(writes),
            Self::Update(..) => PATIENCE,
            Self::Delete(_) | Self::Truncate(_) => Duration::ZERO,
        };
        past_deadlocks(patience, || async {
            let transaction = repository.begin(TransactionOptions::default()).await?;
            let counted = |rows| Receipt { rows, ..Receipt::default() };
            let receipt = match self {
                Self::Write(writes) => Receipt::of(run_writes(&*transaction, writes).await?),
                Self::Update(query, update) => {
                    counted(query.update_in(&*transaction, update).await?)
                }
                Self::Delete(query) => counted(query.delete_in(&*transaction).await?),
                Self::Truncate(table) => counted(transaction.truncate(table).await?),
            };
            Ok((transaction, receipt))
        })
        .await
    }

    /// A hash that only the same command has, in this process and any later one.
    fn fingerprint(&self, context: &str) -> Result<u128> {
        fn hash(parts: impl Serialize) -> Result<u128> {
            let bytes = postcard::to_allocvec(&parts)
                .map_err(|error| ErrorKind::Internal.because(error.to_string()))?;
            Ok(xxhash_rust::xxh3::xxh3_128(&bytes))
        }
        match self {
            Self::Write(writes) => {
                hash((context, "write", Vec::from_iter(writes.iter().map(Write::asked))))
            }
            Self::Update(query, update) => {
                hash((context, "update", query.rows_asked(), update.0.asked()))
            }
            Self::Delete(query) => hash((context, "delete", query.rows_asked())),
            Self::Truncate(table) => hash((context, "truncate", table)),
        }
    }
}
