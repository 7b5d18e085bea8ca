//! The one lock under which order is decided, and the tickets that it gives out.

use std::sync::Arc;

use parking_lot::{Mutex, MutexGuard};

use super::lead::Lead;
use super::pending::PendingCommits;
use super::stamps::Stamps;

pub(crate) struct Ledger {
    pub(crate) stamps: Stamps,
    pub(crate) pending: PendingCommits,
    pub(crate) lead: Lead,
}

#[derive(Clone)]
pub(crate) struct Order(Arc<Mutex<Ledger>>);

impl Order {
    pub(crate) fn new(max_stamp_weight: usize) -> Self {
        let stamps = Stamps::new(max_stamp_weight);
        let ledger = Ledger { stamps, pending: PendingCommits::default(), lead: Lead::default() };
        Self(Arc::new(Mutex::new(ledger)))
    }

    /// No ticket may be taken or dropped while this is held.
    pub(crate) fn lock(&self) -> MutexGuard<'_, Ledger> {
        self.0.lock()
    }

    pub(crate) fn ticket(&self) -> Ticket {
        Ticket { number: self.lock().stamps.open_ticket(), order: self.clone() }
    }

    /// The time on the tickets' clock.
    pub(crate) fn now(&self) -> u64 {
        self.lock().stamps.tick()
    }
}

/// A reading of the clock. While it lives, what is applied after it is remembered.
pub(crate) struct Ticket {
    pub(crate) number: u64,
    order: Order,
}

impl Drop for Ticket {
    fn drop(&mut self) {
        self.order.lock().stamps.close_ticket(self.number);
    }
}
