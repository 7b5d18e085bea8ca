//! What the tasks of a term share.

use std::sync::Arc;

use nearcopy_core::Result;
use nearcopy_core::backend::Office;
use parking_lot::Mutex;

use super::books::Books;
use super::orders::Orders;
use crate::seat::Seat;

pub(super) struct Relay<'a> {
    pub(super) seat: &'a Seat,
    pub(super) office: Arc<dyn Office>,
    pub(super) books: Mutex<Books>,
    pub(super) orders: Orders,
}

impl Relay<'_> {
    /// Publishes a directory if the master's tables have changed since the last.
    pub(super) async fn announce_catalog(&self) -> Result<()> {
        let Some((identity, catalog)) = self.office.catalog() else { return Ok(()) };
        if self.books.lock().has_announced(&identity, &catalog) {
            return Ok(());
        }
        self.orders.announce().await?;
        let charter = self.books.lock().charter().clone();
        self.seat.remember(&charter).await
    }
}
