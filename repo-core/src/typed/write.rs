//! The way of one typed write: triggers, the write itself, and what follows from it.

use super::model::Role;
use super::trigger::{Change, Operation, run_triggers};
use super::{Context, Record, Storable, Storage, Tx, cascade};
use crate::{Filter, Query, Result, Row, Type, Value, Write, Written};

impl<S: Storable, C: Context> Storage<S, C> {
    /// Whether anything has to see each write.
    pub(super) fn is_watched(&self, operation: Operation) -> bool {
        !self.binding.triggers.read().is_empty()
            || cascade::is_watched(self.database(), self.table(), operation)
    }

    /// A transaction of its own, or one nested in the storage's.
    pub(super) async fn enclose(&self) -> Result<Tx<'_>> {
        match self.context.parts() {
            (database, None) => database.begin().await,
            (_, Some(outer)) => outer.inner().await,
        }
    }

    /// With `shielded`, a failure leaves the transaction around it usable.
    pub(super) async fn write(
        &self,
        operation: Operation,
        record: &mut Record<S>,
        shielded: bool,
    ) -> Result<()> {
        let numbered = |(slot, field): (&super::record::Slot, &super::model::FieldModel)| {
            matches!(field.role, Role::Sequence(_)) && slot.value().is_none()
        };
        let numbers = operation == Operation::Insert
            && record.slots.iter().zip(&S::model().fields).any(numbered);
        let simple = !self.is_watched(operation) && !numbers;
        let transaction = match self.context.parts() {
            (database, None) if simple => {
                let written =
                    database.repository().write(&self.to_write(operation, record)?).await?;
                return self.refresh(record, &written);
            }
            (_, Some(outer)) if simple && !shielded => {
                let _turn = outer.turn.lock().await;
                let written =
                    outer.current().await?.write(&self.to_write(operation, record)?).await?;
                return self.refresh(record, &written);
            }
            _ => self.enclose().await?,
        };
        let (storage, triggers) = (self.within(&transaction), self.binding.triggers.read().clone());
        let mut change = Change { operation, old: None, record: record.clone() };
        if operation == Operation::Insert {
            storage.number(&mut change.record).await?;
        } else if !triggers.is_empty() {
            // With no row the write fails by itself, and repairs the replica as it does.
            change.old = storage
                .locked(&record.key()?)
                .await?
                .map(|row| self.binding.load(&row))
                .transpose()?;
        }
        let fired = if operation == Operation::Insert || change.old.is_some() {
            &triggers[..]
        } else {
            &[]
        };
        run_triggers(&storage, fired, &mut change).await?;
        transaction.commit().await?;
        *record = change.record;
        Ok(())
    }

    fn refresh(&self, record: &mut Record<S>, written: &Written) -> Result<()> {
        if let Some(row) = written.new.as_ref().or(written.old.as_ref()) {
            // The write stands, so its caller must not take this for a refusal and send it again.
            let unreadable = |error| {
                crate::ErrorKind::OutcomeUnknown
                    .because(format!("the row was written, and cannot be read back: {error}"))
            };
            *record = Record::from_row(&self.binding, row).or_else(|error| {
                if written.new.is_some() { Err(unreadable(error)) } else { Ok(record.clone()) }
            })?;
        }
        Ok(())
    }

    fn to_write(&self, operation: Operation, record: &Record<S>) -> Result<Write> {
        let mut write = match operation {
            Operation::Insert => Write::insert(self.table()),
            Operation::Update => Write::update(self.table(), record.key()?),
            Operation::Delete => Write::delete(self.table(), record.key()?),
        };
        let (mut version, mut sets, mut adds) = (None, false, false);
        for (at, (slot, field)) in record.slots.iter().zip(&S::model().fields).enumerate() {
            let column = self.binding.column(at);
            let value = match (operation, field.role, &slot.clean, &slot.dirty) {
                (Operation::Insert, ..) if field.is_large() => None,
                (Operation::Insert, ..) => slot.value(),
                (_, Role::Version, ..) => {
                    version = slot.value().map(|value| (&column.name, value));
                    None
                }
                (
                    Operation::Update,
                    Role::Counter,
                    Some(Value::Int(old)),
                    Some(Value::Int(new)),
                ) => {
                    let amount = i64::try_from(new - old).map_err(|_| {
                        field.blame(crate::Error::invalid("the difference is too large to add"))
                    })?;
                    (write, adds) = (write.increment(&column.name, amount), true);
                    None
                }
                (Operation::Update, ..) if !S::model().is_key(at) => slot.dirty.as_ref(),
                _ => None,
            };
            sets |= value.is_some();
            write = match value {
                Some(Value::Json(text)) if column.ty == Type::Text => {
                    write.set(&column.name, text.as_str())
                }
                Some(value) => write.set(&column.name, value.clone()),
                None => write,
            };
        }
        Ok(match version.filter(|_| sets || !adds) {
            Some((column, value)) => write.set(column, value.clone()),
            None => write,
        })
    }
}

impl<S: Storable> Storage<S, &Tx<'_>> {
    pub(super) async fn locked(&self, key: &crate::Key) -> Result<Option<Row>> {
        let key = self.binding.table.coerce_key(key)?;
        let parts = self.binding.table.key_columns().zip(key.iter());
        let query = parts.fold(Query::new(self.table()), |query, (column, value)| {
            query.and(Filter::column(&column.name).refers_to(value.clone()))
        });
        query.for_update().at_most_one(self.reader().await?).await
    }

    async fn number(&self, record: &mut Record<S>) -> Result<()> {
        for (at, field) in S::model().fields.iter().enumerate() {
            if let (Role::Sequence(name), None) = (field.role, record.slots[at].value()) {
                let number = self.context.untyped().await?.next_value(self.table(), name).await?;
                record.set_at(at, number.into())?;
            }
        }
        Ok(())
    }

    /// The write that the triggers surround.
    pub(super) async fn apply(&self, change: &mut Change<S>) -> Result<()> {
        let (write, transaction) = (self.to_write(change.operation, &change.record)?, self.context);
        let reached = match change.operation {
            Operation::Delete => {
                cascade::reach(transaction, self.row(&change.record.key()?).await?).await?
            }
            _ => Vec::new(),
        };
        let written = transaction.untyped().await?.write(&write).await?;
        if let Some(row) = written.new.as_ref().or(written.old.as_ref()) {
            change.record = Record::from_row(&self.binding, row)?;
        }
        cascade::conclude(transaction, written, reached).await
    }
}
