//! Lending a transaction's sqlx connection to the program.

use std::any::Any;
use std::ops::{Deref, DerefMut};

use async_trait::async_trait;
use nearcopy_core::{Error, Result};
use tokio::sync::MappedMutexGuard;

/// Lends the connection of the transaction that it is asked of.
///
/// A replica does not see what is written through it until the feed or a resync brings that.
#[async_trait]
pub trait SqlConnectionCapability: Send + Sync {
    /// The connection, of whichever sqlx type. The transaction waits while it is lent.
    async fn lend_any(&self) -> Result<MappedMutexGuard<'_, dyn Any + Send>>;
}

impl dyn SqlConnectionCapability {
    /// The connection, as the sqlx type of this master, such as `SqliteConnection`.
    pub async fn lend<C: sqlx::Connection + 'static>(&self) -> Result<LentConnection<'_, C>> {
        let typed = MappedMutexGuard::try_map(self.lend_any().await?, |any| any.downcast_mut());
        typed
            .map(LentConnection)
            .map_err(|_| Error::invalid("the master's connection is of another type"))
    }
}

/// A sqlx connection inside a transaction. Do not commit or roll back through it.
pub struct LentConnection<'a, C>(MappedMutexGuard<'a, C>);

impl<C> Deref for LentConnection<'_, C> {
    type Target = C;

    fn deref(&self) -> &C {
        &self.0
    }
}

impl<C> DerefMut for LentConnection<'_, C> {
    fn deref_mut(&mut self) -> &mut C {
        &mut self.0
    }
}
