//! Extending the log, which only one member can do.
//!
//! Each message states the sequence that it expects to follow. Whoever gets one in is the relay, and
//! a relay that was paused finds that it is so no more. So the log is the lease, and no clock decides.

use std::sync::Arc;
use std::time::Duration;

use async_nats::jetstream::context::PublishErrorKind;
use async_nats::jetstream::message::PublishMessage;
use bytes::Bytes;
use nearcopy_core::backend::{LogPlace, random};
use nearcopy_core::{Error, Result};
use tokio::time::Instant;

use super::connection::{Broker, TIMEOUT, unavailable};
use crate::format::Header;

/// How long one message is tried, which outlasts the election of a stream's leader.
const PATIENCE: Duration = Duration::from_secs(5);
const RETRY: Duration = Duration::from_millis(100);

pub(crate) struct Appender {
    broker: Arc<Broker>,
    term: u64,
    last: LogPlace,
    /// The sequence of the first message of a group that has not ended.
    group: Option<u64>,
}

enum Failure {
    /// The log does not end where it did.
    Displaced,
    /// The message may or may not be there.
    Unknown(Error),
}

impl Appender {
    /// Begins a term after the message at `last`, unless another member has been quicker.
    pub(crate) async fn claim(broker: Arc<Broker>, last: LogPlace) -> Result<Option<Self>> {
        let mut appender = Self { broker, term: random().max(1), last, group: None };
        Ok(appender.try_append(&[], true, false).await?.then_some(appender))
    }

    pub(crate) fn last(&self) -> LogPlace {
        self.last
    }

    pub(crate) fn is_within_group(&self) -> bool {
        self.group.is_some()
    }

    /// Adds one message. After an error the term is over.
    pub(crate) async fn append(
        &mut self,
        bytes: &[u8],
        ends_group: bool,
        is_directory: bool,
    ) -> Result<()> {
        let displaced = "another member writes the log, or the broker has lost some of it";
        match self.try_append(bytes, ends_group, is_directory).await? {
            true => Ok(()),
            false => Err(unavailable(displaced)),
        }
    }

    /// Whether the log still ended where it did, and now has the message.
    async fn try_append(
        &mut self,
        bytes: &[u8],
        ends_group: bool,
        is_directory: bool,
    ) -> Result<bool> {
        let group = self.group.unwrap_or(self.last.sequence + 1);
        let header = Header { term: self.term, follows: self.last, group, ends_group };
        let message = Bytes::from(header.with(bytes)?);
        let subject =
            self.broker.subject(if is_directory { "log.directory" } else { "log.changes" });

        let began = Instant::now();
        let mut may_be_there = false;
        loop {
            let error = match self.publish(&subject, &message).await {
                Ok(()) => break,
                Err(Failure::Unknown(error)) => error,
                Err(Failure::Displaced) if !may_be_there => return Ok(false),
                Err(Failure::Displaced) => match self.broker.message(header.place().sequence).await
                {
                    Ok(there) if there.as_ref() == Some(&message) => break,
                    Ok(_) => return Ok(false),
                    Err(error) => error,
                },
            };
            if began.elapsed() > PATIENCE {
                return Err(error);
            }
            may_be_there = true;
            tokio::time::sleep(RETRY).await;
        }

        self.last = header.place();
        self.group = Some(group).filter(|_| !ends_group);
        Ok(true)
    }

    async fn publish(&self, subject: &str, message: &Bytes) -> Result<(), Failure> {
        let broker = &self.broker;
        let jetstream = broker.jetstream().await.map_err(Failure::Unknown)?;
        let publish = PublishMessage::build()
            .payload(message.clone())
            .expected_last_sequence(self.last.sequence);
        let stored = async { jetstream.send_publish(subject.to_owned(), publish).await?.await };

        match tokio::time::timeout(TIMEOUT, stored).await {
            Ok(Ok(stored)) if stored.sequence == self.last.sequence + 1 => Ok(()),
            // An old server takes an expected sequence of 0 for none.
            Ok(Ok(_)) => Err(Failure::Displaced),
            Ok(Err(error)) if error.kind() == PublishErrorKind::WrongLastSequence => {
                Err(Failure::Displaced)
            }
            Ok(Err(error)) => Err(Failure::Unknown(broker.trouble(error))),
            Err(_) => Err(Failure::Unknown(broker.trouble("it does not acknowledge a message"))),
        }
    }
}
