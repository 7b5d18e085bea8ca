//! Loading a row, changing it and writing it back, so that no other writer's change is lost.

use crate::typed::model::Role;
use crate::typed::{Context, Record, Storable, Storage, Tx};
use crate::{ErrorKind, Key, Result, Write};

impl<S: Storable, C: Context> Storage<S, C> {
    /// Loads a row, changes it and updates it. Returns it as it was stored.
    ///
    /// With a version it conflicts if the row has changed since it was loaded. Without one, the row
    /// is locked and read where it is written, so a change starts from the latest.
    pub async fn modify(&self, key: impl Into<Key>, change: impl FnOnce(&mut S)) -> Result<S> {
        let key = key.into();
        let record = if S::model().version().is_some() {
            let mut record = self.track(key).await?;
            record.edit(change)?;
            self.update(&mut record).await.map(|()| record)
        } else if self.may_only_add()? {
            self.modify_counters(key, change).await
        } else {
            self.modify_locked(key, |record, _| record.edit(change)).await
        };
        record?.value()
    }

    /// Whether this is a transaction that waits for no other, as long as it only adds to counters.
    fn may_only_add(&self) -> Result<bool> {
        let has_counter = S::model().fields.iter().any(|field| field.role == Role::Counter);
        Ok(has_counter && self.binding.local && self.transaction()?.is_some())
    }

    /// Takes the lock only once `change` turns out to need it, and conflicts if that is too late.
    async fn modify_counters(&self, key: Key, change: impl FnOnce(&mut S)) -> Result<Record<S>> {
        let mut record = self.track(key.clone()).await?;
        record.edit(change)?;
        let others =
            || (0..record.slots.len()).filter(|at| S::model().fields[*at].role != Role::Counter);
        if others().all(|at| record.slots[at].dirty.is_none()) {
            return self.update(&mut record).await.map(|()| record);
        }

        let take_over = |latest: &mut Record<S>, transaction: &Tx<'_>| {
            if others().any(|at| latest.slots[at].clean != record.slots[at].clean) {
                let conflict = ErrorKind::PreconditionFailed.because("the row has changed");
                return Err(
                    transaction.conflict(conflict.in_table(self.table()).at_key(key.clone()))
                );
            }
            latest.clone_from(&record);
            Ok(())
        };
        self.modify_locked(key.clone(), take_over).await
    }

    async fn modify_locked(
        &self,
        key: Key,
        edit: impl FnOnce(&mut Record<S>, &Tx<'_>) -> Result<()>,
    ) -> Result<Record<S>> {
        let transaction = self.enclose().await?;
        let storage = self.within(&transaction);
        let mut record = storage.lock(key).await?;
        edit(&mut record, &transaction)?;
        storage.update(&mut record).await?;
        transaction.commit().await.map(|_| record)
    }
}

impl<S: Storable> Storage<S, &Tx<'_>> {
    /// As [`Storage::track`], and nobody else can change the row until the transaction ends.
    pub async fn lock(&self, key: impl Into<Key>) -> Result<Record<S>> {
        let key = key.into();
        let row = match self.locked(&key).await? {
            Some(row) => Some(row),
            // A write of nothing tells why there is none, and repairs a replica that has one.
            None => {
                let nothing = Write::update(self.table(), key.clone()).any_version();
                self.context.untyped().await?.write(&nothing).await?.new
            }
        };
        Record::from_row(&self.binding, &row.ok_or_else(|| self.missing(key))?)
    }
}
