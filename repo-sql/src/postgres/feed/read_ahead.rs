//! Receiving the log ahead of its reader, by a bounded number of bytes.
//!
//! The reader applies together whatever has arrived, so many small messages must be able to wait.
//! The client's own queue counts messages, whatever their size, and is therefore kept short.

use std::sync::Arc;

use nearcopy_core::Result;
use nearcopy_core::capability::Position;
use pgwire_replication::{Lsn, ReplicationClient, ReplicationEvent};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc, watch};

use crate::error::unavailable;

/// The length of the client's own queue.
pub(super) const CLIENT_QUEUE: usize = 8;
const MAX_MESSAGES: usize = 1024;
const MAX_BYTES: usize = 4 << 20;

struct Queued {
    event: Result<ReplicationEvent>,
    _room: OwnedSemaphorePermit,
}

/// The messages of a replication connection, which is closed when this is dropped.
pub(super) struct ReadAhead(mpsc::Receiver<Queued>);

impl ReadAhead {
    pub(super) fn start(
        client: ReplicationClient,
        acknowledged: watch::Receiver<Position>,
    ) -> Self {
        let (queue, receiver) = mpsc::channel(MAX_MESSAGES);
        tokio::spawn(async move {
            tokio::select! {
                biased;
                _ = receive(client, acknowledged, &queue) => {}
                () = queue.closed() => {}
            }
        });
        Self(receiver)
    }

    pub(super) async fn next(&mut self) -> Result<ReplicationEvent> {
        self.0.recv().await.ok_or_else(|| unavailable("the stream ended"))?.event
    }
}

/// Fills `queue`, and passes acknowledgements on, until either end is gone.
async fn receive(
    mut client: ReplicationClient,
    mut acknowledged: watch::Receiver<Position>,
    queue: &mpsc::Sender<Queued>,
) -> Option<()> {
    let room = Arc::new(Semaphore::new(MAX_BYTES));
    loop {
        let event = tokio::select! {
            biased;
            Ok(()) = acknowledged.changed() => {
                client.update_applied_lsn(Lsn(acknowledged.borrow().0));
                continue;
            }
            event = client.recv() => event.map_err(unavailable).transpose()?,
        };

        // A message that is larger than the whole queue waits until it can be alone there.
        let bytes = match &event {
            Ok(ReplicationEvent::XLogData { data, .. }) => data.len(),
            Ok(ReplicationEvent::Message { content, .. }) => content.len(),
            _ => 0,
        };
        let _room = room.clone().acquire_many_owned(bytes.min(MAX_BYTES) as u32).await.ok()?;
        let has_failed = event.is_err();
        queue.send(Queued { event, _room }).await.ok()?;
        if has_failed {
            return None;
        }
    }
}
