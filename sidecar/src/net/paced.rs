//! A connection that ends when its client does not take what is written to it.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll};

use nearcopy_core::backend::{Duplex, Pace};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, ReadBuf};

/// The most that is read at once. A connection holds three reads of a body that waits for memory.
const READ: u64 = 15 << 10;

/// It wraps the socket itself, under any TLS, so that flushing never waits.
pub(crate) struct Paced {
    socket: Box<dyn Duplex>,
    pace: Pace,
}

impl Paced {
    pub(crate) fn new(socket: Box<dyn Duplex>, pace: Pace) -> Self {
        Self { socket, pace }
    }
}

impl AsyncRead for Paced {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut (&mut self.socket).take(READ)).poll_read(context, buffer)
    }
}

impl AsyncWrite for Paced {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        match Pin::new(&mut self.socket).poll_write(context, bytes) {
            Poll::Ready(written) => Poll::Ready(written.inspect(|count| self.pace.moved(*count))),
            Poll::Pending => self.pace.poll_overdue(context).map(Err),
        }
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_shutdown(context)
    }
}
