//! The way of one typed write: triggers, the write itself, and what follows from it.

pub(super) mod duplicate;
pub(super) mod listener;
pub(super) mod modify;
pub(super) mod statement;
pub(super) mod trigger;

use self::trigger::{Change, Operation, run_triggers};
use super::model::Role;
use super::{Context, Record, Storable, Storage, Tx};
use crate::query::cascade;
use crate::{Error, ErrorKind, Result, Write, Written};

/// How a write ended, unless a trigger or anything else around it failed.
pub(super) enum Outcome<S> {
    Written,
    /// The store refused this record, which is as the triggers left it.
    Refused(Error, Record<S>),
}

impl<S: Storable, C: Context> Storage<S, C> {
    /// Whether anything has to see each write.
    pub(super) fn is_watched(&self, operation: Operation) -> bool {
        !self.binding.triggers.read().is_empty()
            || self.database().is_listening(self.table(), operation)
    }

    /// A transaction of its own, or one nested in the storage's.
    pub(super) async fn enclose(&self) -> Result<Tx<'_>> {
        match self.transaction()? {
            None => self.database().begin().await,
            Some(outer) => outer.inner().await,
        }
    }

    pub(super) async fn write(&self, operation: Operation, record: &mut Record<S>) -> Result<()> {
        match self.attempt(operation, record).await? {
            Outcome::Written => Ok(()),
            Outcome::Refused(error, _) => Err(error),
        }
    }

    /// An update or delete, which tells whether its row exists.
    pub(super) async fn write_if_found(
        &self,
        operation: Operation,
        record: &mut Record<S>,
    ) -> Result<bool> {
        match self.attempt(operation, record).await? {
            Outcome::Written => Ok(true),
            Outcome::Refused(error, _) if error.kind() == ErrorKind::NotFound => Ok(false),
            Outcome::Refused(error, _) => Err(error),
        }
    }

    /// An insert, which tells whether the row is new. A transaction around it stays usable.
    pub(super) async fn insert_if_new(&self, record: &mut Record<S>) -> Result<bool> {
        // SQLite would take another spelling of the same time for another key.
        if self.binding.has_time_in_key()
            && let Ok(key) = record.key()
            && self.row(&key).await?.is_some()
        {
            return Ok(false);
        }

        let outcome = match self.transaction()? {
            None => self.attempt(Operation::Insert, record).await?,
            Some(_) => self.attempt_enclosed(Operation::Insert, record).await?,
        };
        match outcome {
            Outcome::Written => Ok(true),
            Outcome::Refused(error, refused) => match self.is_duplicate(&error, &refused).await? {
                true => Ok(false),
                false => Err(error),
            },
        }
    }

    async fn attempt(&self, operation: Operation, record: &mut Record<S>) -> Result<Outcome<S>> {
        let needs_number = operation == Operation::Insert && unnumbered(record).next().is_some();
        if self.is_watched(operation) || needs_number {
            return self.attempt_enclosed(operation, record).await;
        }

        let write = self.to_write(operation, record).await?;
        let written = match self.transaction()? {
            None => self.database().repository().write(&write).await,
            Some(outer) => {
                let _turn = outer.take_turn().await;
                outer.current().await?.write(&write).await
            }
        };
        match written {
            Ok(written) => self.refresh(record, &written).map(|()| Outcome::Written),
            Err(error) => Ok(Outcome::Refused(error, record.clone())),
        }
    }

    /// The write with all that surrounds it, as a whole or not at all.
    async fn attempt_enclosed(
        &self,
        operation: Operation,
        record: &mut Record<S>,
    ) -> Result<Outcome<S>> {
        let transaction = self.enclose().await?;
        let storage = self.within(&transaction);
        let mut triggers = self.binding.triggers.read().clone();
        let mut change = Change::new(operation, record.clone());
        if operation == Operation::Insert {
            storage.number(&mut change.record).await?;
        } else if !triggers.is_empty() {
            match storage.locked(&record.key()?).await? {
                Some(row) => change.old = Some(self.binding.load(&row)?),
                // The write fails by itself, and repairs the replica as it does.
                None => triggers.clear(),
            }
        }

        let committed = match run_triggers(&storage, &triggers, &mut change).await {
            Err(error) if change.has_trigger_failed => return Err(error),
            Err(error) => Err(error),
            Ok(()) => transaction.commit().await,
        };
        match committed {
            Ok(_) => *record = change.record,
            Err(error) => return Ok(Outcome::Refused(error, change.record)),
        }
        Ok(Outcome::Written)
    }

    fn refresh(&self, record: &mut Record<S>, written: &Written) -> Result<()> {
        let Some(row) = written.new.as_ref().or(written.old.as_ref()) else { return Ok(()) };
        match Record::from_row(&self.binding, row) {
            Ok(stored) => *record = stored,
            Err(_) if written.new.is_none() => {}
            // The write stands, so its caller must not take this for a refusal and send it again.
            Err(error) => {
                let message = format!("the row was written, and cannot be read back: {error}");
                return Err(ErrorKind::OutcomeUnknown.because(message));
            }
        }
        Ok(())
    }

    async fn to_write(&self, operation: Operation, record: &Record<S>) -> Result<Write> {
        match operation {
            Operation::Insert => self.binding.insertion(record),
            _ => self.binding.change(operation, self.stored_key(record.key()?).await?, record),
        }
    }
}

/// The fields that wait for a number, each with its sequence.
fn unnumbered<S: Storable>(record: &Record<S>) -> impl Iterator<Item = (usize, &'static str)> {
    S::model().fields.iter().enumerate().filter_map(|(at, field)| match field.role {
        Role::Sequence(name) if record.slots[at].value().is_none() => Some((at, name)),
        _ => None,
    })
}

impl<S: Storable> Storage<S, &Tx<'_>> {
    async fn number(&self, record: &mut Record<S>) -> Result<()> {
        for (at, sequence) in Vec::from_iter(unnumbered(record)) {
            let number = self.context.untyped().await?.next_value(self.table(), sequence).await?;
            record.set_at(at, number.into())?;
        }
        Ok(())
    }

    /// The write that the triggers surround.
    pub(super) async fn apply(&self, change: &mut Change<S>) -> Result<()> {
        let transaction = self.context;
        let write = self.to_write(change.operation, &change.record).await?;
        let reached = match change.operation {
            Operation::Delete => {
                let row = self.row(&change.record.key()?).await?;
                let has_listener = |table: &str| self.database().has_listener(table);
                cascade::reach(transaction.untyped().await?, row, has_listener).await?
            }
            _ => Vec::new(),
        };
        let written = transaction.untyped().await?.write(&write).await?;
        if let Some(row) = written.new.as_ref().or(written.old.as_ref()) {
            change.record = Record::from_row(&self.binding, row)?;
        }

        let cascaded = cascade::changes_among(transaction.untyped().await?, reached).await?;
        for written in [written].iter().chain(&cascaded) {
            listener::notify(transaction, written).await?;
        }
        Ok(())
    }
}
