//! Bodies that are sent while they are made.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures::stream::BoxStream;
use futures::{FutureExt, StreamExt, TryStreamExt, stream};
use nearcopy_core::backend::SnapshotCapability;
use nearcopy_core::{Error, ErrorKind, Result};
use tokio::sync::mpsc;
use tokio_util::task::AbortOnDropHandle;

use super::call::Call;
use crate::service::Meter;

/// A chunk ends with the part that takes it this far.
const CHUNK_BYTES: usize = 64 << 10;
/// What a stream holds: the store's chunk of rows, and the text on its way.
const STREAM_BYTES: usize = 3 << 19;
/// One large row can be in so many places: as values, in the pump, in its channel, and being sent.
const CHUNKS_HELD: usize = 4;
const LOOK_AT_WRITES: Duration = Duration::from_millis(100);

/// Joins the parts that are ready, so that each does not cost a write to the socket.
pub(super) fn chunks(
    parts: BoxStream<'static, Result<String>>,
) -> BoxStream<'static, Result<String>> {
    let chunks = stream::try_unfold(parts.fuse(), |mut parts| async move {
        let Some(mut chunk) = parts.try_next().await? else { return Ok(None) };
        while chunk.len() < CHUNK_BYTES
            && let Some(part) = parts.next().now_or_never().flatten()
        {
            chunk += &part?;
        }
        Ok(Some((chunk, parts)))
    });
    chunks.boxed()
}

/// Claims the memory of a stream, which `holds_rows` if it has a sort, groups or the master's result.
pub(super) fn claim_stream(call: &Call<'_>, holds_rows: bool) -> Result<StreamClaim> {
    let rows = if holds_rows { call.context.service.reads.sort_memory() } else { 0 };
    call.meter.keep_for_long(STREAM_BYTES + rows).map(|()| StreamClaim(STREAM_BYTES + rows))
}

/// The bytes that [`claim_stream`] has claimed.
pub(super) struct StreamClaim(usize);

/// Sends `parts`, which are read from one snapshot.
///
/// They are read on a task of their own, which can let go of them while the client is not reading.
pub(super) fn from_snapshot(
    call: &Call<'_>,
    StreamClaim(held): StreamClaim,
    parts: BoxStream<'static, Result<String>>,
) -> impl futures::Stream<Item = Result<String>> + use<> {
    let Call { context, meter, .. } = call;
    let (sender, mut receiver) = mpsc::channel(1);
    let pump = Pump {
        sender,
        meter: meter.clone(),
        held,
        store: context.service.reads.store(),
        writes_allowed: context.config.request_memory.as_u64(),
    };
    let revoked = context.tokens.revoked(call.rights.clone());
    let pumping = AbortOnDropHandle::new(tokio::spawn(async move {
        tokio::select! {
            ended = pump.run(chunks(parts)) => ended,
            () = revoked => Err(ErrorKind::Forbidden.because("the token has been changed")),
        }
    }));

    // The last chunks still count once the pump has ended.
    let meter = meter.clone();
    let end = stream::once(async move { (pumping.await?, meter).0.map(|()| String::new()) });
    stream::poll_fn(move |context| receiver.poll_recv(context)).map(Ok).chain(end)
}

struct Pump {
    sender: mpsc::Sender<String>,
    meter: Meter,
    /// What the stream holds while its rows are small.
    held: usize,
    store: Arc<dyn SnapshotCapability>,
    /// How much more may be written to the store while the client is waited for.
    writes_allowed: u64,
}

impl Pump {
    async fn run(mut self, mut chunks: BoxStream<'static, Result<String>>) -> Result<()> {
        while let Some(chunk) = chunks.try_next().await? {
            if CHUNKS_HELD * chunk.len() > STREAM_BYTES / 2 {
                self.meter.reserve(self.held + CHUNKS_HELD * chunk.len()).await?;
            }
            self.send(chunk).await?;
        }
        Ok(())
    }

    /// The snapshot keeps all later writes in memory, however steadily a slow client reads.
    async fn send(&mut self, chunk: String) -> Result<()> {
        let mut room = pin!(self.sender.reserve());
        loop {
            let before = self.store.bytes_written();
            let waited = tokio::time::timeout(LOOK_AT_WRITES, &mut room).await;
            let written = self.store.bytes_written() - before;
            self.writes_allowed = self.writes_allowed.checked_sub(written).ok_or_else(|| {
                ErrorKind::Busy
                    .because("more than request_memory was written while its client read")
            })?;

            if let Ok(room) = waited {
                let gone = |_| Error::invalid("the client is gone");
                return room.map(|room| room.send(chunk)).map_err(gone);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The lengths of the chunks that can be had while the next part is still awaited.
    fn ready_chunks(lengths: &[usize]) -> Vec<usize> {
        let parts = Vec::from_iter(lengths.iter().map(|length| Ok("x".repeat(*length))));
        let mut chunks = chunks(stream::iter(parts).chain(stream::pending()).boxed());
        std::iter::from_fn(|| Some(chunks.next().now_or_never()??.unwrap().len())).collect()
    }

    #[test]
    fn a_chunk_is_bounded_in_bytes_and_waits_for_nothing() {
        assert_eq!(ready_chunks(&[1, 2, 3]), [6]);
        assert_eq!(
            ready_chunks(&[1, CHUNK_BYTES, CHUNK_BYTES, 2]),
            [CHUNK_BYTES + 1, CHUNK_BYTES, 2]
        );
    }
}
