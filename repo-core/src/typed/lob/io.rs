//! A large object as tokio's reader, writer and seeker.

use std::io::{self, SeekFrom};
use std::pin::Pin;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, ready};

use futures::FutureExt;
use tokio::io::{AsyncRead, AsyncSeek, AsyncWrite, ReadBuf};

use super::Lob;
use super::object::{Object, PART};
use crate::typed::Tx;
use crate::typed::transaction::Job;
use crate::{Error, ErrorKind, Result, Transaction};

/// A [`Lob`] as an [`AsyncRead`], [`AsyncWrite`] and [`AsyncSeek`], with a buffer of one part.
///
/// Flush it after writing, or the transaction refuses to commit, as it does after a write has
/// failed. Each error has the [`Error`] inside it.
pub struct LobIo<'a> {
    transaction: &'a Tx<'a>,
    /// Its position is the caller's, which is past the bytes that wait in the buffer.
    object: Object,
    buffer: Buffer,
    seek: Option<SeekFrom>,
    job: Option<Job<Result<Done>>>,
}

enum Buffer {
    Empty,
    /// The bytes from the position on. There are none at the end of the object.
    Ahead(io::Cursor<Vec<u8>>),
    /// The bytes up to the position, which are not written yet.
    Behind(Vec<u8>),
}

enum Work {
    Read,
    Write(Vec<u8>),
    Seek(SeekFrom),
}

#[derive(Clone)]
enum Done {
    Read(Vec<u8>),
    Wrote(Object),
    Sought(u64),
}

impl Work {
    async fn run(self, mut object: Object, transaction: &dyn Transaction) -> Result<Done> {
        match self {
            Self::Read => {
                let mut bytes = vec![0; PART as usize];
                let count = object.read(transaction, &mut bytes).await?;
                bytes.truncate(count);
                Ok(Done::Read(bytes))
            }
            Self::Write(bytes) => {
                object.position -= bytes.len() as u64;
                object.write(transaction, &bytes).await.map(|()| Done::Wrote(object))
            }
            Self::Seek(to) => object.seek(transaction, to).await.map(Done::Sought),
        }
    }
}

impl<'a> Lob<'a> {
    /// The object as an [`AsyncRead`], [`AsyncWrite`] and [`AsyncSeek`], from its position.
    pub fn into_io(self) -> LobIo<'a> {
        let Self { transaction, object } = self;
        LobIo { transaction, object, buffer: Buffer::Empty, seek: None, job: None }
    }
}

impl LobIo<'_> {
    /// Nothing else may be under way.
    fn start(&mut self, work: Work) {
        let object = self.object.clone();
        self.job = Some(self.transaction.start_job(|below| work.run(object, below).boxed()));
    }

    /// Waits for what is under way.
    fn poll_idle(&mut self, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        let Some(job) = &mut self.job else { return Poll::Ready(Ok(())) };
        let done = ready!(job.poll_unpin(context));
        self.job = None;
        match done.map_err(to_io)? {
            Done::Read(bytes) => self.buffer = Buffer::Ahead(io::Cursor::new(bytes)),
            Done::Wrote(object) => {
                self.object = object;
                self.transaction.unflushed.fetch_sub(1, Relaxed);
            }
            Done::Sought(position) => {
                (self.object.position, self.buffer) = (position, Buffer::Empty)
            }
        }
        Poll::Ready(Ok(()))
    }

    /// Writes the buffer, and then makes a seek that was asked for.
    fn poll_settled(&mut self, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(self.poll_idle(context))?;
        if let Buffer::Behind(bytes) = &mut self.buffer {
            let bytes = std::mem::take(bytes);
            self.buffer = Buffer::Empty;
            self.start(Work::Write(bytes));
            ready!(self.poll_idle(context))?;
        }
        if let Some(to) = self.seek.take() {
            self.start(Work::Seek(to));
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
            this.start(Work::Read);
            ready!(this.poll_idle(context))?;
        }

        if let Buffer::Ahead(bytes) = &mut this.buffer {
            let count = io::Read::read(bytes, out.initialize_unfilled())?;
            out.advance(count);
            this.object.position += count as u64;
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
            matches!(this.buffer, Buffer::Behind(_)) && !this.object.position.is_multiple_of(PART);
        if !has_room || this.seek.is_some() {
            ready!(this.poll_settled(context))?;
        }
        let taken = &data[..data.len().min((PART - this.object.position % PART) as usize)];
        match &mut this.buffer {
            _ if taken.is_empty() => {}
            Buffer::Behind(bytes) => bytes.extend_from_slice(taken),
            buffer => {
                *buffer = Buffer::Behind(taken.to_vec());
                this.transaction.unflushed.fetch_add(1, Relaxed);
            }
        }
        this.object.position += taken.len() as u64;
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
        self.poll_settled(context).map_ok(|()| self.object.position)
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
