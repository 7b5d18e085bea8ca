//! Having the publisher write something other than the copy's entries.

use nearcopy_core::Result;
use nearcopy_core::backend::LogPlace;
use tokio::sync::{mpsc, oneshot};

use crate::broker::unavailable;

const MAX_ORDERS: usize = 64;

pub(super) enum Wish {
    Announce,
    Confirm,
}

pub(super) struct Order(pub(super) Wish, pub(super) oneshot::Sender<LogPlace>);

#[derive(Clone)]
pub(super) struct Orders(mpsc::Sender<Order>);

impl Orders {
    pub(super) fn new() -> (Self, mpsc::Receiver<Order>) {
        let (sender, inbox) = mpsc::channel(MAX_ORDERS);
        (Self(sender), inbox)
    }

    /// Publishes a directory.
    pub(super) async fn announce(&self) -> Result<LogPlace> {
        self.give(Wish::Announce).await
    }

    /// Publishes anything, which shows that nobody else has become the relay before this call.
    pub(super) async fn confirm(&self) -> Result<LogPlace> {
        self.give(Wish::Confirm).await
    }

    async fn give(&self, wish: Wish) -> Result<LogPlace> {
        let ended = || unavailable("this member is no longer the relay");
        let (sender, place) = oneshot::channel();
        self.0.send(Order(wish, sender)).await.map_err(|_| ended())?;
        place.await.map_err(|_| ended())
    }
}
