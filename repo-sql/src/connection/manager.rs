//! Opening a pool's connections, and testing those that were idle.

use std::sync::Arc;
use std::time::Duration;

use deadpool::managed::{self, Metrics, RecycleError, RecycleResult};
use nearcopy_core::{Error, Result};

use super::driver::{Connect, Connection, Purpose};
use super::timeout::within;

pub(super) const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// A connection that has been idle this long is tested before it is used.
const TRUSTED: Duration = Duration::from_secs(2);

#[derive(Clone)]
pub(super) struct Manager {
    pub(super) endpoint: Arc<dyn Connect>,
    pub(super) purpose: Purpose,
}

impl managed::Manager for Manager {
    type Type = Box<dyn Connection>;
    type Error = Error;

    async fn create(&self) -> Result<Self::Type> {
        within(CONNECT_TIMEOUT, self.endpoint.connect(self.purpose)).await
    }

    async fn recycle(
        &self,
        connection: &mut Self::Type,
        metrics: &Metrics,
    ) -> RecycleResult<Error> {
        if !connection.is_current() {
            return Err(RecycleError::message("the master has moved, or has other settings"));
        }
        if metrics.last_used() > TRUSTED {
            within(CONNECT_TIMEOUT, connection.execute(&"SELECT 1".into()))
                .await
                .map_err(RecycleError::Backend)?;
        }
        Ok(())
    }
}
