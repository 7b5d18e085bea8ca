//! A large object as tokio's reader, writer and seeker, with a buffer of one part.
//!
//! Bytes that wait to be written belong to a job that has not begun. So whatever uses the transaction
//! next writes them, and nothing is lost if the caller forgets to flush.

use std::io::{self, SeekFrom};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use futures::FutureExt;
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncSeek, AsyncWrite, ReadBuf};

use super::Lob;
use super::object::{Object, PART};
use crate::typed::transaction::Job;
use crate::{Error, ErrorKind, Result, Transaction};

/// The bytes for one write. The job takes them when it begins.
type Outbox = Arc<Mutex<Option<Vec<u8>>>>;

/// What is under way, beside the object's position, which is always the caller's.
#[derive(Default)]
pub(super) struct Streaming {
    /// The bytes from the position on. There are none at the end of the object.
    ahead: Option<io::Cursor<Vec<u8>>>,
    outbox: Outbox,
    seek: Option<SeekFrom>,
    job: Option<Job<Result<Done>>>,
}

enum Work {
    Read,
    Write(Outbox),
    Seek(SeekFrom),
}

#[derive(Clone)]
enum Done {
    Read(Vec<u8>),
    Wrote(Object),
    Sought(u64),
}

impl Streaming {
    /// The object after a write that is done, and that the handle has not looked at yet.
    pub(super) fn written(&self) -> Option<&Object> {
        match self.job.as_ref()?.peek()? {
            Ok(Done::Wrote(object)) => Some(object),
            _ => None,
        }
    }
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
            Self::Write(outbox) => {
                let bytes = outbox.lock().take().unwrap_or_default();
                object.write(transaction, &bytes).await.map(|()| Done::Wrote(object))
            }
            Self::Seek(to) => object.seek(transaction, to).await.map(Done::Sought),
        }
    }
}

impl Lob<'_> {
    /// Finishes what tokio's traits have begun, for a call of another kind.
    pub(super) async fn settle(&mut self) -> Result<()> {
        std::future::poll_fn(|context| self.poll_settled(context)).await?;
        self.streaming.ahead = None;
        Ok(())
    }

    /// Nothing else may be under way.
    fn start(&mut self, work: Work) {
        let (object, is_write) = (self.object.clone(), matches!(work, Work::Write(_)));
        let job = self.transaction.start_job(is_write, |below| work.run(object, below).boxed());
        self.streaming.job = Some(job);
    }

    /// Waits for the job, if there is one.
    fn poll_idle(&mut self, context: &mut Context<'_>) -> Poll<Result<()>> {
        let Some(job) = &mut self.streaming.job else { return Poll::Ready(Ok(())) };
        let done = ready!(job.poll_unpin(context));
        (self.streaming.job, self.streaming.outbox) = (None, Outbox::default());
        match done? {
            Done::Read(bytes) => self.streaming.ahead = Some(io::Cursor::new(bytes)),
            Done::Wrote(object) => self.object = object,
            Done::Sought(position) => {
                (self.object.position, self.streaming.ahead) = (position, None)
            }
        }
        Poll::Ready(Ok(()))
    }

    /// The same, and then makes a seek that was asked for.
    fn poll_settled(&mut self, context: &mut Context<'_>) -> Poll<Result<()>> {
        ready!(self.poll_idle(context))?;
        if let Some(to) = self.streaming.seek.take() {
            self.start(Work::Seek(to));
        }
        self.poll_idle(context)
    }

    /// Adds as much of `data` as fits to the bytes that wait, unless their job has begun.
    fn append(&mut self, data: &[u8]) -> Option<usize> {
        let mut outbox = self.streaming.outbox.lock();
        let (bytes, offset) = (outbox.as_mut()?, self.object.position % PART);
        // They end where a part does, so that each part is written once.
        if self.streaming.seek.is_some() || (offset == 0 && !bytes.is_empty()) {
            return None;
        }
        let count = data.len().min((PART - offset) as usize);
        bytes.extend_from_slice(&data[..count]);
        self.object.position += count as u64;
        Some(count)
    }
}

impl AsyncRead for Lob<'_> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        out: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        ready!(self.poll_settled(context)).map_err(to_io)?;
        if self.streaming.ahead.is_none() {
            self.start(Work::Read);
            ready!(self.poll_idle(context)).map_err(to_io)?;
        }

        if let Some(mut bytes) = self.streaming.ahead.take() {
            let count = io::Read::read(&mut bytes, out.initialize_unfilled())?;
            out.advance(count);
            self.object.position += count as u64;
            self.streaming.ahead =
                Some(bytes).filter(|it| it.position() < it.get_ref().len() as u64);
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Lob<'_> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        data: &[u8],
    ) -> Poll<io::Result<usize>> {
        loop {
            if let Some(count) = self.append(data) {
                return Poll::Ready(Ok(count));
            }
            ready!(self.poll_settled(context)).map_err(to_io)?;

            let outbox = Arc::new(Mutex::new(Some(Vec::new())));
            (self.streaming.outbox, self.streaming.ahead) = (outbox.clone(), None);
            self.start(Work::Write(outbox));
        }
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.poll_settled(context).map_err(to_io)
    }

    fn poll_shutdown(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.poll_flush(context)
    }
}

impl AsyncSeek for Lob<'_> {
    fn start_seek(mut self: Pin<&mut Self>, to: SeekFrom) -> io::Result<()> {
        if self.streaming.seek.is_some() {
            return Err(io::Error::other("another seek is under way"));
        }
        self.streaming.seek = Some(to);
        Ok(())
    }

    fn poll_complete(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<u64>> {
        self.poll_settled(context).map_err(to_io).map_ok(|()| self.object.position)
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
