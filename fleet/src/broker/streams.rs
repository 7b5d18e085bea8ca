//! The fleet's two streams: making them, removing them, and looking at the log's ends.

use std::time::Duration;

use async_nats::jetstream::context::{GetStreamError, GetStreamErrorKind};
use async_nats::jetstream::stream::{self, DiscardPolicy, LastRawMessageErrorKind, Stream};
use async_nats::jetstream::{self, Context, ErrorCode};
use bytes::Bytes;
use nearcopy_core::Result;
use nearcopy_core::backend::LogPlace;

use super::connection::Broker;
use crate::format::{self, Directory, Header, Record, frame};

/// No message has an id, but the server's default would be longer than a short log's age.
const DUPLICATE_WINDOW: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Default)]
pub(crate) struct LogState {
    pub(crate) first: u64,
    pub(crate) last: u64,
    pub(crate) messages: u64,
    pub(crate) bytes: u64,
    pub(crate) replicas: usize,
}

impl LogState {
    /// Whether it has every message after this one.
    pub(crate) fn reaches_back_to(&self, place: LogPlace) -> bool {
        place.sequence <= self.last && self.first <= place.sequence + 1
    }
}

fn is_missing(error: &GetStreamError) -> bool {
    let GetStreamErrorKind::JetStream(error) = error.kind() else { return false };
    error.error_code() == ErrorCode::STREAM_NOT_FOUND
}

impl Broker {
    pub(super) async fn jetstream(&self) -> Result<Context> {
        let client = self.client().await?;
        if !client.server_info().jetstream && client.server_info().cluster.is_none() {
            return Err(self.trouble("JetStream is off; start it with --jetstream"));
        }
        Ok(jetstream::new(client.clone()))
    }

    pub(super) fn log_name(&self) -> String {
        format!("nearcopy_{}", self.options.name)
    }

    /// It begins otherwise than any log's, so that no two fleets can have one name.
    pub(super) fn bucket(&self) -> String {
        format!("nearcopy-{}", self.options.name)
    }

    pub(super) fn objects_name(&self) -> String {
        format!("OBJ_{}", self.bucket())
    }

    pub(super) async fn stream(&self, name: &str) -> Result<Option<Stream>> {
        let jetstream = self.jetstream().await?;
        self.call(async {
            match jetstream.get_stream(name).await {
                Err(error) if is_missing(&error) => Ok(None),
                found => found.map(Some),
            }
        })
        .await
    }

    pub(super) async fn log(&self) -> Result<Stream<()>> {
        self.call(self.jetstream().await?.get_stream_no_info(self.log_name())).await
    }

    pub(crate) async fn log_state(&self) -> Result<Option<LogState>> {
        Ok(self.stream(&self.log_name()).await?.map(|log| {
            let stream::Info { state, config, .. } = log.cached_info();
            LogState {
                first: state.first_sequence,
                last: state.last_sequence,
                messages: state.messages,
                bytes: state.bytes,
                replicas: config.num_replicas,
            }
        }))
    }

    pub(super) async fn replicas(&self) -> Result<usize> {
        let is_cluster = self.client().await?.server_info().cluster.is_some();
        Ok(self.options.replicas.unwrap_or(if is_cluster { 3 } else { 1 }))
    }

    /// Makes the log, or gives it this member's limits.
    pub(crate) async fn prepare_log(&self) -> Result<()> {
        let jetstream = self.jetstream().await?;
        let max_bytes = i64::try_from(self.options.log_size).unwrap_or(i64::MAX);
        let max_age = self.options.log_age;

        let prepared = match self.stream(&self.log_name()).await? {
            Some(log) => {
                let config = log.cached_info().config.clone();
                if (config.max_bytes, config.max_age) == (max_bytes, max_age) {
                    return Ok(());
                }
                let limited = stream::Config { max_bytes, max_age, ..config };
                self.call(jetstream.update_stream(limited)).await.map(drop)
            }
            None => {
                let config = stream::Config {
                    name: self.log_name(),
                    subjects: vec![self.subject("log.*")],
                    max_bytes,
                    max_age,
                    discard: DiscardPolicy::Old,
                    duplicate_window: DUPLICATE_WINDOW,
                    num_replicas: self.replicas().await?,
                    ..Default::default()
                };
                self.call(jetstream.create_stream(config)).await.map(drop)
            }
        };
        prepared.map_err(|error| {
            error.context("cannot set up the log (see fleet_log_size and fleet_replicas)")
        })
    }

    /// Why the account has no room for the log, if its limits tell that.
    pub(crate) async fn lack_of_room(&self) -> Result<Option<String>> {
        // The client's own type for this needs a newer server.
        let jetstream = self.jetstream().await?;
        let account: serde_json::Value = self.call(jetstream.request("INFO", &())).await?;
        let used = account["storage"].as_u64().unwrap_or(0);
        let free =
            account["limits"]["max_storage"].as_u64().map(|limit| limit.saturating_sub(used));
        let wanted = self.options.log_size;
        let lack = |free| {
            format!("the log is to have {wanted} bytes, and the broker's account has {free} left")
        };
        Ok(free.filter(|free| *free < wanted).map(lack))
    }

    /// Removes both streams, and says which there were.
    pub(crate) async fn remove_streams(&self) -> Result<Vec<String>> {
        let mut removed = Vec::new();
        for name in [self.objects_name(), self.log_name()] {
            if self.stream(&name).await?.is_some() {
                self.call(self.jetstream().await?.delete_stream(&name)).await?;
                removed.push(format!("stream {name}"));
            }
        }
        Ok(removed)
    }

    pub(crate) async fn message(&self, sequence: u64) -> Result<Option<Bytes>> {
        let log = self.log().await?;
        self.call(async { found(log.get_raw_message(sequence).await) }).await
    }

    /// The latest directory, unless the log has none that is whole.
    pub(crate) async fn directory(&self) -> Result<Option<Directory>> {
        let log = self.log().await?;
        let subject = self.subject("log.directory");
        let last = self.call(async { found(log.get_last_raw_message_by_subject(&subject).await) });
        let Some(last) = last.await? else { return Ok(None) };
        let (header, end) = Header::split(&last)?;

        let mut bytes = Vec::new();
        for sequence in header.group..header.place().sequence {
            let Some(message) = self.message(sequence).await? else { return Ok(None) };
            bytes.extend_from_slice(Header::split(&message)?.1);
        }
        bytes.extend_from_slice(end);

        match frame::read(&mut &bytes[..]).await?.as_deref() {
            Some([Record::Directory(json)]) => Directory::parse(json, header.place()).map(Some),
            _ => Err(format::damaged("it is no directory")),
        }
    }
}

fn found(
    message: Result<jetstream::message::StreamMessage, stream::RawMessageError>,
) -> Result<Option<Bytes>, stream::RawMessageError> {
    match message {
        Err(error) if error.kind() == LastRawMessageErrorKind::NoMessageFound => Ok(None),
        message => message.map(|message| Some(message.payload)),
    }
}
