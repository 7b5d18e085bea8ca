//! Bodies that are sent while they are made.

use std::time::Duration;

use futures::stream::BoxStream;
use futures::{FutureExt, StreamExt, TryStreamExt, stream};
use nearcopy_core::{Error, Result};

/// A chunk ends with the part that takes it this far.
const CHUNK_BYTES: usize = 64 << 10;
const STALL: Duration = Duration::from_secs(60);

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

/// Lets go of `lines` if the client stops reading, since their snapshot holds memory.
pub(super) fn impatient(
    mut lines: BoxStream<'static, Result<String>>,
) -> impl futures::Stream<Item = Result<String>> {
    let (sender, mut receiver) = tokio::sync::mpsc::channel(1);
    let pump = tokio::spawn(async move {
        while let Some(line) =
            tokio::select! { line = lines.next() => line, () = sender.closed() => None }
        {
            let sent = sender.send_timeout(line?, STALL).await;
            sent.map_err(|_| Error::invalid(format!("the client read nothing for {STALL:?}")))?;
        }
        Ok(())
    });
    let end = stream::once(async { pump.await?.map(|()| String::new()) });
    stream::poll_fn(move |context| receiver.poll_recv(context)).map(Ok).chain(end)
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
