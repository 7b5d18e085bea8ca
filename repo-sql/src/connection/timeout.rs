//! Giving up on a server that does not answer.

use std::time::Duration;

use nearcopy_core::Result;

use crate::error::unavailable;

pub(crate) async fn within<T>(limit: Duration, call: impl Future<Output = Result<T>>) -> Result<T> {
    let timed = tokio::time::timeout(limit, call).await;
    timed.unwrap_or_else(|_| Err(unavailable(format_args!("no answer within {limit:?}"))))
}
