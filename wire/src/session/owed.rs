//! The replies that the master owes, and what is known of the messages that they answer.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Instant;

use super::lazy::Lazy;
use super::prepared::{Statement, Undo};
use crate::protocol::Description;
use crate::reason::Reason;
use crate::sql::Effects;

/// With this many replies owed, no more messages are taken.
pub(super) const MAX_EXPECTED: usize = 8192;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Step {
    /// A Parse, Bind or Close.
    Short,
    Describe,
    Execute,
    /// A Query or a FunctionCall.
    Query,
    Sync,
}

impl Step {
    pub(super) fn ends_with_ready(self) -> bool {
        matches!(self, Self::Query | Self::Sync)
    }
}

/// Who hears the reply to a message.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Audience {
    Client,
    /// The front has added it to the client's, who hears only of its failure.
    Added,
    Front,
}

pub(super) struct Expected {
    pub(super) step: Step,
    pub(super) audience: Audience,
    /// What to take back if it fails or is skipped.
    pub(super) undo: Vec<Undo>,
    /// The statement that it describes.
    pub(super) described: Option<Arc<Statement>>,
    pub(super) run: Option<Run>,
}

impl Expected {
    pub(super) fn new(step: Step, audience: Audience) -> Self {
        Self { step, audience, undo: Vec::new(), described: None, run: None }
    }
}

/// One statement on its way through the master.
pub(super) struct Run {
    pub(super) statement: Arc<Statement>,
    pub(super) reason: Reason,
    pub(super) began: Instant,
    /// If its reply is to be kept: the arguments of its Bind, and its limit.
    pub(super) recording: Option<Recording>,
}

#[derive(Default)]
pub(super) struct Recording {
    pub(super) arguments: Vec<u8>,
    pub(super) limit: Option<usize>,
    pub(super) reply: Vec<u8>,
    pub(super) is_setting: bool,
}

/// What the master has answered to the front's own messages.
#[derive(Default)]
pub(super) struct Private {
    pub(super) error: Option<Vec<u8>>,
    pub(super) description: Description,
    /// The first value of the last row.
    pub(super) value: Vec<u8>,
    /// Whether the settings that change are only coming back to what the client knows.
    pub(super) is_restoring: bool,
}

/// The client's messages from the first that is passed on to the next ReadyForQuery.
#[derive(Default)]
pub(super) struct Relay {
    pub(super) effects: Effects,
    pub(super) began_idle: bool,
    /// The transaction that the master was given just before it, if one was.
    pub(super) lazy: Option<Lazy>,
    pub(super) is_over: bool,
    /// Whether the rest of a large message goes to the master.
    pub(super) passes_pieces: bool,
    /// Its messages, for as long as the client has heard nothing in reply.
    pub(super) unanswered: Option<Vec<u8>>,
    /// The statement that was bound last, until it is executed.
    pub(super) bound: Option<Run>,
    /// The statement whose Parse has opened it, and why that was passed on.
    pub(super) opener: Option<(Arc<Statement>, Reason)>,
    pub(super) has_failed: bool,
    pub(super) has_rolled_back: bool,
    /// Whether the master takes the data of a COPY, during which it ignores a Sync.
    pub(super) is_copying: bool,
    /// The ends of data that the client has sent before the master asked for any.
    pub(super) early_copy_ends: usize,
}

impl Relay {
    pub(super) fn takes_requests(&self, expected: &VecDeque<Expected>) -> bool {
        let is_closed = expected.back().is_some_and(|last| last.step.ends_with_ready());
        self.is_copying || (!is_closed && expected.len() < MAX_EXPECTED)
    }
}
