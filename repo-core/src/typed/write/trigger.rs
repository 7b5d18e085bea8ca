//! Code that runs around the writes of a type, in their transaction.

use std::any::Any;
use std::sync::Arc;

use async_trait::async_trait;
use futures::future::BoxFuture;

use crate::typed::{Context, Record, Registration, Storable, Storage, Tx};
use crate::{Error, ErrorKind, Result};

/// The kind of a write.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operation {
    /// A row is added.
    Insert,
    /// A row changes.
    Update,
    /// A row is removed.
    Delete,
}

/// A write, as a [`Trigger`] sees it.
#[non_exhaustive]
pub struct Change<S> {
    /// Its kind.
    pub operation: Operation,
    /// The row as it is stored before an update or delete. It is locked.
    pub old: Option<S>,
    /// What is to be written, and afterwards what was stored.
    pub record: Record<S>,
    /// Whether the error that ends the write is a trigger's, rather than the store's.
    pub(crate) has_trigger_failed: bool,
}

impl<S> Change<S> {
    pub(crate) fn new(operation: Operation, record: Record<S>) -> Self {
        Self { operation, old: None, record, has_trigger_failed: false }
    }

    fn blame_trigger<T>(&mut self, result: Result<T>) -> Result<T> {
        self.has_trigger_failed = result.is_err();
        result
    }
}

/// Runs before and after each typed write of `S`. An error from either undoes the write and all
/// that the triggers wrote. Implement it for every `S` to use one trigger across types.
///
/// Repair, resync, the feed and cascades fire no triggers.
#[async_trait]
#[allow(unused_variables)]
pub trait Trigger<S: Storable>: Send + Sync + 'static {
    /// What `before` hands to `after` or `failed`.
    type State: Default + Send;

    /// May change the record, or veto the write with an error.
    async fn before(&self, transaction: &Tx<'_>, change: &mut Change<S>) -> Result<Self::State> {
        Ok(Self::State::default())
    }

    /// Runs once the write and the older triggers have succeeded.
    async fn after(
        &self,
        transaction: &Tx<'_>,
        change: &Change<S>,
        state: Self::State,
    ) -> Result<()> {
        Ok(())
    }

    /// Runs in place of `after` if the write or an older trigger fails.
    async fn failed(&self, change: &Change<S>, state: Self::State, error: &Error) {}
}

type Registered = (u64, Arc<dyn Any + Send + Sync>);

/// A trigger without the type of its state.
#[async_trait]
trait Around<S: Storable>: Send + Sync {
    async fn around(
        &self,
        storage: &Storage<S, &Tx<'_>>,
        older: &[Registered],
        change: &mut Change<S>,
    ) -> Result<()>;
}

#[async_trait]
impl<S: Storable, T: Trigger<S>> Around<S> for T {
    async fn around(
        &self,
        storage: &Storage<S, &Tx<'_>>,
        older: &[Registered],
        change: &mut Change<S>,
    ) -> Result<()> {
        let state = self.before(storage.context, change).await;
        let state = change.blame_trigger(state)?;
        match run_triggers(storage, older, change).await {
            Ok(()) => {
                let result = self.after(storage.context, change, state).await;
                change.blame_trigger(result)
            }
            Err(error) => {
                self.failed(change, state, &error).await;
                Err(error)
            }
        }
    }
}

pub(crate) fn run_triggers<'a, S: Storable>(
    storage: &'a Storage<S, &Tx<'_>>,
    triggers: &'a [Registered],
    change: &'a mut Change<S>,
) -> BoxFuture<'a, Result<()>> {
    Box::pin(async move {
        let Some(((_, newest), older)) = triggers.split_last() else {
            return storage.apply(change).await;
        };
        let trigger = newest
            .downcast_ref::<Box<dyn Around<S>>>()
            .ok_or_else(|| ErrorKind::Internal.because("a trigger is of another type"))?;
        trigger.around(storage, older, change).await
    })
}

impl<S: Storable, C: Context> Storage<S, C> {
    /// Adds a trigger, outside of those that are there.
    ///
    /// One that holds a [`Storage`] keeps its database open until it is removed. Ask
    /// [`Tx::database`] for the storages that it needs instead.
    pub fn add_trigger(&self, trigger: impl Trigger<S>) -> Registration {
        let (registration, trigger): (_, Box<dyn Around<S>>) =
            (self.database().register(), Box::new(trigger));
        self.binding.triggers.write().push((registration.id, Arc::new(trigger)));
        registration
    }
}
