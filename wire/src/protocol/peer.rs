//! A connection with what has come from it and what is to go to it.

use std::future::poll_fn;
use std::io;
use std::pin::{Pin, pin};
use std::task::{Context, Poll, ready};

use bytes::BytesMut;
use nearcopy_core::backend::{Duplex, Pace};
use tokio::io::{AsyncReadExt, AsyncWrite};

use super::Framer;

const READ: usize = 8 << 10;
/// With more than this unsent, nothing more is taken from the other side.
const HIGH_WATER: usize = 64 << 10;

pub(crate) struct Peer {
    stream: Box<dyn Duplex>,
    pub(crate) framer: Framer,
    pub(crate) output: Vec<u8>,
    /// How much of the output is written.
    written: usize,
    /// Whether the last read filled the buffer.
    is_streaming: bool,
}

impl Peer {
    pub(crate) fn new(stream: Box<dyn Duplex>) -> Self {
        let (framer, output) = Default::default();
        Self { stream, framer, output, written: 0, is_streaming: false }
    }

    pub(crate) fn send(&mut self, bytes: &[u8]) {
        self.output.extend_from_slice(bytes);
    }

    pub(crate) fn has_output(&self) -> bool {
        !self.output.is_empty()
    }

    pub(crate) fn is_congested(&self) -> bool {
        self.output.len() > HIGH_WATER
    }

    /// Reads some bytes. The end of the stream is an error.
    pub(crate) fn poll_receive(&mut self, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        let input = &mut self.framer.input;
        let wanted = if self.is_streaming { HIGH_WATER } else { READ };
        if input.capacity() - input.len() < wanted / 4 {
            input.reserve(wanted);
        }
        // What a large message has left is not kept for the rest of the session.
        if input.is_empty() && input.capacity() > 4 * wanted {
            *input = BytesMut::with_capacity(wanted);
        }

        let count = ready!(pin!(self.stream.read_buf(input)).poll(context))?;
        self.is_streaming = count >= READ;
        Poll::Ready(if count == 0 { Err(io::ErrorKind::UnexpectedEof.into()) } else { Ok(()) })
    }

    /// Writes all of the output.
    pub(crate) fn poll_flush(&mut self, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        while self.written < self.output.len() {
            let unsent = &self.output[self.written..];
            match ready!(Pin::new(&mut self.stream).poll_write(context, unsent))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                count => self.written += count,
            }
        }
        ready!(Pin::new(&mut self.stream).poll_flush(context))?;

        self.written = 0;
        self.output.clear();
        self.output.shrink_to(2 * HIGH_WATER);
        Poll::Ready(Ok(()))
    }

    pub(crate) async fn receive(&mut self) -> io::Result<()> {
        poll_fn(|context| self.poll_receive(context)).await
    }

    pub(crate) async fn flush(&mut self) -> io::Result<()> {
        poll_fn(|context| self.poll_flush(context)).await
    }

    /// The same, but it fails if the other side does not keep up `pace`.
    pub(crate) async fn flush_at(&mut self, pace: &mut Pace) -> io::Result<()> {
        poll_fn(|context| {
            let unsent = self.output.len() - self.written;
            let flushed = self.poll_flush(context);
            pace.moved(unsent - (self.output.len() - self.written));
            if flushed.is_ready() { flushed } else { pace.poll_overdue(context).map(Err) }
        })
        .await
    }

    /// Sends the output, and closes the connection.
    pub(crate) async fn close(&mut self) -> io::Result<()> {
        self.flush().await?;
        poll_fn(|context| Pin::new(&mut self.stream).poll_shutdown(context)).await
    }

    /// The connection, and what has come from it and is not yet taken.
    pub(crate) fn into_parts(self) -> (Box<dyn Duplex>, BytesMut) {
        (self.stream, self.framer.input)
    }
}
