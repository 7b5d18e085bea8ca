//! One connection to the log, from its first file's header to its failure.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use mysql_async::BinlogStream;
use nearcopy_core::backend::FeedEvent;
use nearcopy_core::capability::Position;
use nearcopy_core::{Error, ErrorKind, Result};

use super::decode::Decoder;
use super::event::Kind;
use super::position::landmark;
use super::visibility::{Delivered, Gtid, Visibility};
use crate::connection::Pulse;
use crate::error::unavailable;

/// The server cannot read its log from where it was asked to.
const UNREADABLE: u16 = 1236;

/// What the sessions have found out about the log.
#[derive(Default)]
pub(super) struct Progress {
    pub(super) visibility: Visibility,
    pub(super) pulse: Pulse,
    /// How far the session that is open has read, if one is.
    reached: AtomicU64,
    /// A position from which the log cannot be read on.
    refused: AtomicU64,
}

impl Progress {
    pub(super) fn reached(&self) -> Position {
        Position(self.reached.load(SeqCst))
    }

    /// Whether a session that starts at `position` would meet what an earlier one failed on.
    pub(super) fn is_before_refusal(&self, position: Position) -> bool {
        position.0 <= self.refused.load(SeqCst)
    }

    pub(super) fn forget_refusal(&self) {
        self.refused.store(0, SeqCst);
    }

    fn fail(&self, at: Position, error: mysql_async::Error) -> Error {
        match &error {
            mysql_async::Error::Server(refusal) if refusal.code == UNREADABLE => {
                self.refuse(at, error)
            }
            _ => unavailable(error),
        }
    }

    fn refuse(&self, at: Position, cause: impl std::fmt::Display) -> Error {
        self.refused.store(at.0, SeqCst);
        ErrorKind::Internal.because(format!("the binary log is unreadable: {cause}"))
    }
}

/// Reads up to the header of the file, which is sent first wherever in it `start` is.
pub(super) async fn read_landmark(
    stream: &mut BinlogStream,
    start: Position,
    progress: &Progress,
) -> Result<[u64; 2]> {
    loop {
        let event =
            stream.next().await.ok_or_else(ended)?.map_err(|error| progress.fail(start, error))?;
        match Kind::of(&event) {
            Kind::FileHeader => return Ok(landmark(&event)),
            Kind::Rotate | Kind::Heartbeat => {}
            _ => return Err(progress.refuse(start, "a file does not begin with its header")),
        }
    }
}

pub(super) struct Session {
    stream: BinlogStream,
    decoder: Decoder,
    gtid: Option<Gtid>,
    progress: Arc<Progress>,
}

impl Session {
    pub(super) fn new(stream: BinlogStream, decoder: Decoder, progress: Arc<Progress>) -> Self {
        let session = Self { stream, decoder, gtid: None, progress };
        session.report();
        session
    }

    fn report(&self) {
        let position = self.decoder.at.position;
        self.progress.visibility.deliver(Delivered { position, gtid: self.gtid });
        self.progress.reached.store(position.0, SeqCst);
    }

    pub(super) fn events(self) -> BoxStream<'static, Result<FeedEvent>> {
        let batches = stream::try_unfold(self, async |mut session| {
            let events = session.next().await?;
            Result::<_>::Ok(Some((stream::iter(events).map(Ok), session)))
        });
        batches.try_flatten().boxed()
    }

    async fn next(&mut self) -> Result<Vec<FeedEvent>> {
        let Self { stream, decoder, gtid, progress } = self;
        let before = decoder.at.position;
        let event =
            stream.next().await.ok_or_else(ended)?.map_err(|error| progress.fail(before, error))?;

        let mut events = Vec::new();
        decoder
            .decode(&event, stream, &mut events)
            .map_err(|error| progress.refuse(before, error))?;

        match Kind::of(&event) {
            Kind::MySqlGroup => *gtid = Gtid::of(&event),
            Kind::Heartbeat => {}
            _ => progress.pulse.beat(),
        }
        self.report();
        Ok(events)
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        self.progress.reached.store(0, SeqCst);
    }
}

fn ended() -> Error {
    unavailable("the binary log ended")
}
