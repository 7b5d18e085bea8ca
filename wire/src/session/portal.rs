//! Portals that the master knows nothing of.

use std::sync::Arc;
use std::time::Duration;

use nearcopy_core::backend::Claim;
use tokio::sync::OwnedSemaphorePermit;

use super::prepared::Statement;
use crate::protocol::Description;
use crate::protocol::request::Formats;
use crate::run::Rows;
use crate::shared::Shared;

/// Further ones are the master's.
pub(super) const MAX_PORTALS: usize = 32;

pub(super) struct Portal {
    pub(super) name: Vec<u8>,
    pub(super) statement: Arc<Statement>,
    pub(super) description: Arc<Description>,
    pub(super) formats: Formats,
    pub(super) content: Content,
}

pub(super) enum Content {
    Rows(Cursor),
    /// A command such as BEGIN, with the arguments of its Bind. Who runs it is decided when it is executed.
    Command(Vec<u8>),
}

/// The memory that a large result holds.
pub(super) struct Room {
    _share: OwnedSemaphorePermit,
    _claim: Claim,
}

impl Room {
    pub(super) fn take(shared: &Shared, bytes: usize) -> Option<Self> {
        let _share = shared.results.clone().try_acquire_many_owned((bytes >> 10) as u32).ok()?;
        Some(Self { _share, _claim: shared.options.budget.try_claim(bytes)? })
    }
}

/// The rows of a local read, and how far they have been sent.
pub(super) struct Cursor {
    rows: Rows,
    sent: usize,
    /// How long they took to find, until that is recorded.
    pub(super) took: Option<Duration>,
    room: Option<Room>,
}

impl Cursor {
    pub(super) fn new(rows: Rows, took: Duration, room: Option<Room>) -> Self {
        Self { rows, sent: 0, took: Some(took), room }
    }

    pub(super) fn is_large(&self) -> bool {
        self.room.is_some()
    }

    /// The next DataRows, up to `most` of them, and how many they are.
    pub(super) fn take(&mut self, most: Option<usize>) -> (&[u8], usize) {
        let count = most.map_or(self.rows.count, |most| most.min(self.rows.count));
        let rest = &self.rows.bytes[self.sent..];
        let skip = |at: usize, _| {
            at + 1
                + rest[at + 1..]
                    .first_chunk()
                    .map_or(0, |length| u32::from_be_bytes(*length) as usize)
        };
        let end = if count == self.rows.count { rest.len() } else { (0..count).fold(0, skip) };

        self.sent += end;
        self.rows.count -= count;
        (&rest[..end], count)
    }
}
