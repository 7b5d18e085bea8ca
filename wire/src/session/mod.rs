//! One client, from its first byte to its last.
//!
//! Between two requests the master owes the session no reply, and each message is first tried here
//! (`requests`, `extended`, `commands`, `answer`). One that is passed on opens a *relay*, and all that follows it up to the next Sync
//! goes to the master too (`relay`, `owed`, `replies`).

mod answer;
mod commands;
mod connection;
mod extended;
mod freshness;
mod greeting;
mod lazy;
mod login;
mod offline;
mod owed;
mod portal;
mod prepared;
mod pump;
mod relay;
mod replies;
mod requests;
mod setup;
mod state;
mod upstream;

use std::sync::Arc;

pub use greeting::Origin;
use nearcopy_core::backend::Duplex;

use crate::shared::Shared;

pub(crate) async fn serve(shared: &Arc<Shared>, stream: Box<dyn Duplex>, origin: Origin) {
    if let Some(arrival) = greeting::greet(shared, stream, origin).await {
        login::log_in(shared, arrival).await;
    }
}
