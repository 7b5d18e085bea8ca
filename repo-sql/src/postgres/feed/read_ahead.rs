//! Receiving the log ahead of its reader, by a bounded number of bytes.
//!
//! The reader applies together whatever has arrived, so many small messages must be able to wait.
//! The client's own queue counts messages, whatever their size, and is therefore kept short.

use std::sync::Arc;

use nearcopy_core::capability::Position;
use nearcopy_core::{Error, ErrorKind, Result};
use pgwire_replication::{Lsn, PgWireError, ReplicationClient, ReplicationEvent};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc, watch};

use crate::connection::Pulse;
use crate::error::unavailable;

/// The length of the client's own queue.
pub(super) const CLIENT_QUEUE: usize = 8;
const MAX_MESSAGES: usize = 8192;
const MAX_BYTES: usize = 4 << 20;

struct Queued {
    event: Result<ReplicationEvent>,
    _room: OwnedSemaphorePermit,
}

/// The messages of a replication connection, which is closed when this is dropped.
pub(super) struct ReadAhead {
    queue: mpsc::Receiver<Queued>,
    put_back: Option<ReplicationEvent>,
}

impl ReadAhead {
    pub(super) fn start(
        client: ReplicationClient,
        acknowledged: watch::Receiver<Position>,
        pulse: Arc<Pulse>,
    ) -> Self {
        let (queue, receiver) = mpsc::channel(MAX_MESSAGES);
        tokio::spawn(async move {
            tokio::select! {
                biased;
                _ = receive(client, acknowledged, &queue, &pulse) => {}
                () = queue.closed() => {}
            }
        });
        Self { queue: receiver, put_back: None }
    }

    pub(super) async fn next(&mut self) -> Result<ReplicationEvent> {
        match self.put_back.take() {
            Some(event) => Ok(event),
            None => self.queue.recv().await.ok_or_else(|| unavailable("the stream ended"))?.event,
        }
    }

    /// Has `event` come next again.
    pub(super) fn put_back(&mut self, event: ReplicationEvent) {
        self.put_back = Some(event);
    }
}

/// The error for a part of the log that no later connection would get past either.
pub(super) fn unreadable(cause: impl std::fmt::Display) -> Error {
    ErrorKind::Internal.because(format!("the log is unreadable: {cause}"))
}

fn classify(error: PgWireError) -> Error {
    // The publication did not exist at that point of the log, or a value cannot be sent in UTF-8, or
    // is too large. The client gives the code only in its message.
    let lasting = ["(SQLSTATE 42704)", "(SQLSTATE 22", "(SQLSTATE 54"];
    match &error {
        PgWireError::Server(message) if lasting.iter().any(|code| message.contains(code)) => {
            unreadable(message)
        }
        PgWireError::MessageTooLarge { .. } => unreadable(error),
        _ => unavailable(error),
    }
}

/// Fills `queue`, and passes acknowledgements on, until either end is gone.
async fn receive(
    mut client: ReplicationClient,
    mut acknowledged: watch::Receiver<Position>,
    queue: &mpsc::Sender<Queued>,
    pulse: &Pulse,
) -> Option<()> {
    let room = Arc::new(Semaphore::new(MAX_BYTES));
    loop {
        let event = tokio::select! {
            biased;
            Ok(()) = acknowledged.changed() => {
                client.update_applied_lsn(Lsn(acknowledged.borrow().0));
                continue;
            }
            event = client.recv() => event.map_err(classify).transpose()?,
        };

        // A message that is larger than the whole queue waits until it can be alone there.
        let bytes = match &event {
            Ok(ReplicationEvent::XLogData { data, .. }) => data.len(),
            Ok(ReplicationEvent::Message { content, .. }) => content.len(),
            _ => 0,
        };
        if bytes > 0 {
            pulse.beat();
        }
        let _room = room.clone().acquire_many_owned(bytes.min(MAX_BYTES) as u32).await.ok()?;
        let has_failed = event.is_err();
        queue.send(Queued { event, _room }).await.ok()?;
        if has_failed {
            return None;
        }
    }
}
