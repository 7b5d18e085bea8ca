//! Reading the log as whole groups, each of which follows the one before.

use std::io::Cursor;
use std::sync::Arc;
use std::time::Duration;

use async_nats::jetstream::consumer::{AckPolicy, DeliverPolicy, push};
use bytes::Bytes;
use futures::StreamExt;
use futures::stream::{self, BoxStream};
use nearcopy_core::backend::{LogPlace, blocking};
use nearcopy_core::{Error, ErrorKind, Result};
use parking_lot::Mutex;
use tokio::fs::File;
use tokio::io::{AsyncRead, AsyncSeekExt, AsyncWriteExt, BufReader};
use tokio::time::Instant;

use super::connection::Broker;
use crate::format::{Header, Record, frame};

/// After this long with no message, the stream is asked whether there is one.
const QUIET: Duration = Duration::from_secs(1);
/// The server needs heartbeats for its flow control, which bounds what waits here.
const HEARTBEAT: Duration = Duration::from_secs(5);
const CONSUMER_LIFE: Duration = Duration::from_secs(5);
/// A larger group waits for its end on disk.
const IN_MEMORY: usize = 4 << 20;

/// Why the log cannot be read on.
pub(crate) enum Stop {
    /// It no longer has the next message, or ends before it.
    Gone,
    /// It goes on after a hole, with another history, or with something that cannot be read.
    Broken,
    Failed(Error),
}

impl From<Error> for Stop {
    fn from(error: Error) -> Self {
        if error.kind() != ErrorKind::Internal {
            return Self::Failed(error);
        }
        tracing::warn!(%error, "the log cannot be read on");
        Self::Broken
    }
}

impl From<std::io::Error> for Stop {
    fn from(error: std::io::Error) -> Self {
        Self::Failed(error.into())
    }
}

impl From<Stop> for Error {
    fn from(stop: Stop) -> Self {
        match stop {
            Stop::Gone | Stop::Broken => ErrorKind::Busy.because("the fleet's log has a gap"),
            Stop::Failed(error) => error,
        }
    }
}

/// What a reader has last heard, for those who decide whether there is a relay.
#[derive(Default)]
pub(crate) struct Silence(Mutex<(LogPlace, Option<Instant>)>);

impl Silence {
    /// The last message, whether its group has ended or not.
    pub(crate) fn after(&self) -> LogPlace {
        self.0.lock().0
    }

    /// How long the next has been waited for.
    pub(crate) fn length(&self) -> Duration {
        self.0.lock().1.map(|since| since.elapsed()).unwrap_or_default()
    }

    /// Time in which the reader is not asked for a group does not count.
    pub(crate) fn count(&self, is_waiting: bool) {
        self.0.lock().1 = is_waiting.then(Instant::now);
    }

    fn set(&self, last: LogPlace, is_waiting: bool) {
        *self.0.lock() = (last, is_waiting.then(Instant::now));
    }
}

pub(crate) struct Group {
    /// That of its last message.
    pub(crate) place: LogPlace,
    pub(crate) bytes: usize,
    frames: Box<dyn AsyncRead + Send + Unpin>,
}

impl Group {
    pub(crate) async fn next_records(&mut self) -> Result<Option<Vec<Record<'static>>>> {
        frame::read(&mut self.frames).await
    }
}

/// It ends only with an error, and loses nothing if a wait for it is dropped.
pub(crate) type Groups = BoxStream<'static, Result<Group, Stop>>;

/// The messages of a group that has not ended.
#[derive(Default)]
struct Unfinished {
    spilled: Option<File>,
    held: Vec<u8>,
    bytes: usize,
}

struct Reader {
    broker: Arc<Broker>,
    last: LogPlace,
    silence: Arc<Silence>,
    messages: Option<push::Messages>,
}

impl Broker {
    /// The groups after the one that ends at `place`.
    pub(crate) fn read(self: &Arc<Self>, place: LogPlace, silence: Arc<Silence>) -> Groups {
        silence.set(place, false);
        let reader = Reader { broker: self.clone(), last: place, silence, messages: None };
        let next = |mut reader: Reader| async { Some((reader.next_group().await, reader)) };
        stream::unfold(reader, next).boxed()
    }
}

impl Reader {
    async fn next_group(&mut self) -> Result<Group, Stop> {
        let mut group = Unfinished::default();
        loop {
            self.silence.set(self.last, true);
            let message = self.next_message().await?;
            let (header, bytes) = Header::split(&message)?;
            if header.follows != self.last {
                return Err(Stop::Broken);
            }
            self.last = header.place();
            self.silence.set(self.last, false);

            // Its writer may have died before the end of the last one.
            if header.begins_group() {
                group = Unfinished::default();
            }
            group.held.extend_from_slice(bytes);
            group.bytes += bytes.len();
            if group.held.len() > IN_MEMORY || (header.ends_group && group.spilled.is_some()) {
                self.spill(&mut group).await?;
            }
            if !header.ends_group {
                continue;
            }

            let frames: Box<dyn AsyncRead + Send + Unpin> = match group.spilled {
                Some(mut file) => {
                    file.flush().await?;
                    file.rewind().await?;
                    Box::new(BufReader::with_capacity(frame::FULL, file))
                }
                None => Box::new(Cursor::new(group.held)),
            };
            return Ok(Group { place: self.last, bytes: group.bytes, frames });
        }
    }

    async fn spill(&self, group: &mut Unfinished) -> Result<()> {
        let directory = self.broker.options.data.clone();
        let mut file = match group.spilled.take() {
            Some(file) => file,
            None => File::from_std(blocking(|| Ok(tempfile::tempfile_in(directory)?)).await?),
        };
        file.write_all(&std::mem::take(&mut group.held)).await?;
        group.spilled = Some(file);
        Ok(())
    }

    async fn next_message(&mut self) -> Result<Bytes, Stop> {
        let wanted = self.last.sequence + 1;
        loop {
            let mut messages = match self.messages.take() {
                Some(messages) => messages,
                None => self.subscribe(wanted).await?,
            };
            let Ok(Some(Ok(message))) = tokio::time::timeout(QUIET, messages.next()).await else {
                let log = self.broker.log_state().await?.ok_or(Stop::Gone)?;
                if !log.reaches_back_to(self.last) {
                    return Err(Stop::Gone);
                }
                // A consumer is lost with its server.
                self.messages = Some(messages).filter(|_| log.last < wanted);
                continue;
            };

            let sequence =
                message.info().map_err(|error| self.broker.trouble(error))?.stream_sequence;
            match sequence.cmp(&wanted) {
                std::cmp::Ordering::Equal => {
                    self.messages = Some(messages);
                    return Ok(message.message.payload);
                }
                std::cmp::Ordering::Less => self.messages = Some(messages),
                std::cmp::Ordering::Greater if self.broker.message(wanted).await?.is_none() => {
                    return Err(Stop::Broken);
                }
                // Some were lost on the way, as when the connection was.
                std::cmp::Ordering::Greater => {}
            }
        }
    }

    async fn subscribe(&self, start_sequence: u64) -> Result<push::Messages> {
        let broker = &self.broker;
        let config = push::Config {
            deliver_subject: broker.client().await?.new_inbox(),
            deliver_policy: DeliverPolicy::ByStartSequence { start_sequence },
            ack_policy: AckPolicy::None,
            flow_control: true,
            idle_heartbeat: HEARTBEAT,
            inactive_threshold: CONSUMER_LIFE,
            num_replicas: 1,
            memory_storage: true,
            ..Default::default()
        };
        let consumer = broker.call(broker.log().await?.create_consumer(config)).await?;
        broker.call(consumer.messages()).await
    }
}
