//! The fleet's streams, as any NATS client sees them.

use async_nats::jetstream::{self, Context};
use async_nats::{Client, Subscriber};
use futures::StreamExt;

use crate::harness::{eventually, within_patience};

pub(super) const LOG: &str = "nearcopy_default";
pub(super) const OBJECTS: &str = "OBJ_nearcopy-default";
/// A broker's setting under which a few megabytes take many messages.
pub(super) const SMALL_MESSAGES: &str = "max_payload: 16384";
/// Under it, only a message that is not the last of its transaction is this long.
const FULL_MESSAGE: usize = 16_384 - 256;

pub(super) struct Log {
    pub(super) client: Client,
    pub(super) jetstream: Context,
}

impl Log {
    pub(super) async fn at(urls: &str) -> Self {
        let client = async_nats::connect(Vec::from_iter(urls.split(','))).await.unwrap();
        Self { jetstream: jetstream::new(client.clone()), client }
    }

    /// It waits out the election of a leader.
    pub(super) async fn info(&self) -> jetstream::stream::Info {
        let mut info = None;
        eventually("the log answers", async || {
            info = self.jetstream.get_stream(LOG).await.ok().map(|log| log.cached_info().clone());
            info.is_some()
        })
        .await;
        info.unwrap()
    }

    pub(super) async fn streams(&self) -> Vec<String> {
        let mut names: Vec<_> = self.jetstream.stream_names().map(Result::unwrap).collect().await;
        names.sort();
        names
    }

    /// The payload of every message of both streams.
    pub(super) async fn contents(&self) -> Vec<u8> {
        let mut contents = Vec::new();
        for name in [LOG, OBJECTS] {
            let stream = self.jetstream.get_stream(name).await.unwrap();
            let state = &stream.cached_info().state;
            for sequence in state.first_sequence..=state.last_sequence {
                contents.extend(
                    stream.get_raw_message(sequence).await.into_iter().flat_map(|m| m.payload),
                );
            }
        }
        contents
    }

    pub(super) async fn watch(&self) -> Subscriber {
        let messages = self.client.subscribe("nearcopy.default.log.changes").await.unwrap();
        self.client.flush().await.unwrap();
        messages
    }

    pub(super) async fn ends_within_transaction(&self) -> bool {
        let last = self.info().await.state.last_sequence;
        let log = self.jetstream.get_stream_no_info(LOG).await.unwrap();
        log.get_raw_message(last).await.is_ok_and(|last| last.payload.len() >= FULL_MESSAGE)
    }
}

/// Waits until the relay is some way into a transaction of many messages.
pub(super) async fn await_middle(messages: Subscriber) {
    let is_full =
        |message: &async_nats::Message| std::future::ready(message.payload.len() >= FULL_MESSAGE);
    within_patience("a long transaction is sent", messages.filter(is_full).skip(5).next()).await;
}
