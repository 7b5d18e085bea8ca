//! A large object as tokio's reader, writer and seeker.

use std::io::{self, SeekFrom};
use std::pin::Pin;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, ready};

use futures::FutureExt;
use futures::future::BoxFuture;
use tokio::io::{AsyncRead, AsyncSeek, AsyncWrite, ReadBuf};

use super::{Lob, PART};
use crate::typed::Tx;
use crate::{Error, ErrorKind, Result};

/// A [`Lob`] as an [`AsyncRead`], [`AsyncWrite`] and [`AsyncSeek`], with a buffer of one part.
///
/// Flush it after writing, or the transaction refuses to commit. Each error has the [`Error`] inside
/// it, and after one every call fails.
///
/// It is a type of its own because it must be dropped before its transaction commits, and a `Lob`
/// need not be.
pub struct LobIo<'a> {
    transaction: &'a Tx<'a>,
    state: State<'a>,
    /// Where the caller is, which is past the bytes that wait in the buffer.
    position: u64,
    buffer: Buffer,
    seek: Option<SeekFrom>,
}

enum State<'a> {
    Idle(Lob<'a>),
    Busy(BoxFuture<'a, Result<(Lob<'a>, Done)>>),
    Failed(Error),
}

enum Done {
    Read(Vec<u8>),
    Wrote,
    Sought(u64),
}

enum Buffer {
    Empty,
    /// The bytes from the position on. There are none at the end of the object.
    Ahead(io::Cursor<Vec<u8>>),
    /// The bytes up to the position, which are not written yet.
    Behind(Vec<u8>),
}

impl<'a> Lob<'a> {
    /// The object as an [`AsyncRead`], [`AsyncWrite`] and [`AsyncSeek`], from its position.
    pub fn into_io(self) -> LobIo<'a> {
        let (transaction, position) = (self.transaction, self.position);
        LobIo { transaction, position, state: State::Idle(self), buffer: Buffer::Empty, seek: None }
    }
}

impl<'a> LobIo<'a> {
    /// Starts `work` on the object, at `position`. Nothing else may be under way.
    fn start<F>(&mut self, position: u64, work: impl FnOnce(Lob<'a>) -> F)
    where
        F: Future<Output = Result<(Lob<'a>, Done)>> + Send + 'a,
    {
        if let State::Idle(lob) = &self.state {
            self.state = State::Busy(work(lob.at(position)).boxed());
        }
    }

    /// Waits for what is under way.
    fn poll_idle(&mut self, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        if let State::Busy(work) = &mut self.state {
            self.state = match ready!(work.poll_unpin(context)) {
                Ok((lob, done)) => {
                    self.finish(done);
                    State::Idle(lob)
                }
                Err(error) => State::Failed(error),
            };
        }
        Poll::Ready(match &self.state {
            State::Failed(error) => Err(to_io(error.clone())),
            _ => Ok(()),
        })
    }

    fn finish(&mut self, done: Done) {
        match done {
            Done::Read(bytes) => self.buffer = Buffer::Ahead(io::Cursor::new(bytes)),
            Done::Wrote => _ = self.transaction.unflushed.fetch_sub(1, Relaxed),
            Done::Sought(position) => (self.position, self.buffer) = (position, Buffer::Empty),
        }
    }

    /// Writes the buffer, and then makes a seek that was asked for.
    fn poll_settled(&mut self, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(self.poll_idle(context))?;
        if let Buffer::Behind(bytes) = &mut self.buffer {
            let bytes = std::mem::take(bytes);
            self.buffer = Buffer::Empty;
            self.start(self.position - bytes.len() as u64, |mut lob| async move {
                lob.write(bytes).await.map(|()| (lob, Done::Wrote))
            });
            ready!(self.poll_idle(context))?;
        }
        if let Some(to) = self.seek.take() {
            self.start(self.position, |mut lob| async move {
                lob.seek(to).await.map(|position| (lob, Done::Sought(position)))
            });
        }
        self.poll_idle(context)
    }
}

impl AsyncRead for LobIo<'_> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        out: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let this = &mut *self;
        ready!(this.poll_settled(context))?;
        if !matches!(this.buffer, Buffer::Ahead(_)) {
            this.start(this.position, |mut lob| async move {
                let mut bytes = vec![0; PART as usize];
                let count = lob.read(&mut bytes).await?;
                bytes.truncate(count);
                Ok((lob, Done::Read(bytes)))
            });
            ready!(this.poll_idle(context))?;
        }

        if let Buffer::Ahead(bytes) = &mut this.buffer {
            let count = io::Read::read(bytes, out.initialize_unfilled())?;
            out.advance(count);
            this.position += count as u64;
            if bytes.position() == bytes.get_ref().len() as u64 {
                this.buffer = Buffer::Empty;
            }
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for LobIo<'_> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        data: &[u8],
    ) -> Poll<io::Result<usize>> {
        let this = &mut *self;
        // The buffer ends where a part does, so that each part is written once.
        let has_room =
            matches!(this.buffer, Buffer::Behind(_)) && !this.position.is_multiple_of(PART);
        if !has_room || this.seek.is_some() {
            ready!(this.poll_settled(context))?;
        }
        let taken = &data[..data.len().min((PART - this.position % PART) as usize)];
        match &mut this.buffer {
            _ if taken.is_empty() => {}
            Buffer::Behind(bytes) => bytes.extend_from_slice(taken),
            buffer => {
                *buffer = Buffer::Behind(taken.to_vec());
                this.transaction.unflushed.fetch_add(1, Relaxed);
            }
        }
        this.position += taken.len() as u64;
        Poll::Ready(Ok(taken.len()))
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.poll_settled(context)
    }

    fn poll_shutdown(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.poll_flush(context)
    }
}

impl AsyncSeek for LobIo<'_> {
    fn start_seek(mut self: Pin<&mut Self>, to: SeekFrom) -> io::Result<()> {
        if self.seek.is_some() {
            return Err(io::Error::other("another seek is under way"));
        }
        self.seek = Some(to);
        Ok(())
    }

    fn poll_complete(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<u64>> {
        self.poll_settled(context).map_ok(|()| self.position)
    }
}

fn to_io(error: Error) -> io::Error {
    let kind = match error.kind() {
        ErrorKind::Invalid => io::ErrorKind::InvalidInput,
        ErrorKind::NotFound => io::ErrorKind::NotFound,
        ErrorKind::Forbidden => io::ErrorKind::PermissionDenied,
        _ => io::ErrorKind::Other,
    };
    io::Error::new(kind, error)
}
