//! Bodies that are sent while they are made.

use std::time::Duration;

use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt, stream};
use nearcopy_core::{Error, Result};

const STALL: Duration = Duration::from_secs(60);

/// Joins the parts that are ready, so that each does not cost a write to the socket.
pub(super) fn chunks(
    parts: BoxStream<'static, Result<String>>,
) -> BoxStream<'static, Result<String>> {
    parts.try_ready_chunks(64).map_ok(|parts| parts.concat()).map_err(|failed| failed.1).boxed()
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
