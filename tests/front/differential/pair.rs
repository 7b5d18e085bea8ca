//! A session on the master and one on the front, kept in step.

use super::report;
use crate::harness::{Message, Wire};

const MISMATCHES_SHOWN: usize = 10;
const UNTRANSLATABLE: &str = "22P05";

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Order {
    /// The statement leaves the master no choice in the order of its rows.
    Total,
    Any,
}

pub(super) struct Pair {
    master: Wire,
    front: Wire,
    settings: Vec<&'static str>,
    /// The transaction status in the master's last ReadyForQuery.
    pub(super) status: u8,
    mismatches: Vec<String>,
}

impl Pair {
    pub(super) fn new(master: Wire, front: Wire) -> Self {
        Self { master, front, settings: Vec::new(), status: b'I', mismatches: Vec::new() }
    }

    /// Replaces the settings of both sessions.
    pub(super) fn configure(&mut self, settings: Vec<&'static str>) {
        self.command("RESET ALL");
        settings.iter().for_each(|setting| self.command(setting));
        self.settings = settings;
    }

    pub(super) fn command(&mut self, sql: &str) {
        self.compare(sql, &[Message::query(sql)], Order::Total);
    }

    /// Sends `messages` to both, notes a difference under `title`, and returns the master's replies.
    pub(super) fn compare(
        &mut self,
        title: &str,
        messages: &[Message],
        order: Order,
    ) -> Vec<Message> {
        let expected = replies(&mut self.master, messages, order);
        let actual = replies(&mut self.front, messages, order);

        if expected != actual {
            let sent = String::from_iter(messages.iter().map(|message| char::from(message.tag)));
            self.mismatches.push(format!(
                "{title}\n  settings: {:?}\n  sent {sent} in status {}\n{}",
                self.settings,
                char::from(self.status),
                report::first_difference(&expected, &actual)
            ));
        }
        for (side, replies) in [("master", &expected), ("front", &actual)] {
            let is_open = replies.last().is_some_and(|reply| reply.tag == b'Z');
            assert!(is_open, "the {side} closed the connection at {title}\n\n{}", self.summary());
        }

        self.status = expected.last().unwrap().body[0];
        expected
    }

    pub(super) fn finish(self) {
        assert!(self.mismatches.is_empty(), "{}", self.summary());
    }

    fn summary(&self) -> String {
        let shown = &self.mismatches[..self.mismatches.len().min(MISMATCHES_SHOWN)];
        format!("{} replies differ. The first:\n\n{}", self.mismatches.len(), shown.join("\n\n"))
    }
}

/// A Flush must follow a Describe, whose reply is awaited before the rest is sent.
fn replies(wire: &mut Wire, messages: &[Message], order: Order) -> Vec<Message> {
    let mut replies = Vec::new();
    for batch in messages.split_inclusive(|message| message.tag == b'H') {
        replies.extend(wire.exchange(batch));
        if batch.ends_with(&[Message::flush()]) {
            replies.extend(wire.receive_until(b"TnE"));
        }
    }

    if order == Order::Any {
        // The plan decides which row is the first that the client's encoding cannot express.
        if let Some(error) =
            replies.iter_mut().find(|it| it.tag == b'E' && it.field('C') == UNTRANSLATABLE)
        {
            error.body = UNTRANSLATABLE.into();
            replies.retain(|reply| reply.tag != b'D');
        }
        replies.chunk_by_mut(|a, b| a.tag == b'D' && b.tag == b'D').for_each(<[_]>::sort);
    }
    replies
}
