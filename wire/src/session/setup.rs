//! The statements that have given a session its settings, which a new connection is given again.

use std::sync::Arc;

use bytes::Bytes;

use super::prepared::Statement;
use crate::memory::Fingerprint;
use crate::protocol::Startup;
use crate::shapes::Shape;
use crate::sql::{Command, Outline};

pub(super) const MAX_STEPS: usize = 64;
const MAX_STEP: usize = 4096;

/// A statement that does nothing but change settings.
#[derive(Clone)]
pub(super) struct Step {
    /// Whole messages, which end with a Query or a Sync.
    pub(super) request: Bytes,
    /// The master's reply, without its reports of settings.
    pub(super) reply: Bytes,
    pub(super) shape: Arc<Shape>,
    /// Steps of one shape that have the same one make the same settings.
    subject: Option<String>,
}

impl Step {
    pub(super) fn new(statement: &Statement, request: Bytes, reply: Bytes) -> Self {
        let subject = match (statement.command(), &statement.literals[..]) {
            _ if statement.shape.outline.mentions.is_empty() => Some(String::new()),
            // One call of `set_config`.
            (Command::Select, [name, _]) if !statement.text.contains('$') => {
                name.value(&statement.text).map(String::from)
            }
            _ => None,
        };
        Self { request, reply, shape: statement.shape.clone(), subject }
    }

    fn replaces(&self, earlier: &Self) -> bool {
        let is_alike = Arc::ptr_eq(&self.shape, &earlier.shape)
            && self.subject.is_some()
            && self.subject == earlier.subject;
        let is_reset = self.outline().resets_settings && !earlier.outline().sets_role;
        is_alike || is_reset || self.request == earlier.request
    }

    fn outline(&self) -> &Outline {
        &self.shape.outline
    }
}

#[derive(Clone)]
pub(super) struct Setup {
    pub(super) login: Fingerprint,
    pub(super) steps: Vec<Step>,
}

impl Setup {
    pub(super) fn new(startup: &Startup) -> Self {
        Self { login: Fingerprint::default().and(&startup.essence()), steps: Vec::new() }
    }

    /// The same for all sessions that have been set up alike.
    pub(super) fn fingerprint(&self) -> Fingerprint {
        self.steps.iter().fold(self.login, |before, step| before.and(&step.request))
    }

    /// Tells whether there is room for it. What it undoes is dropped, so a pool's resets do not add up.
    #[must_use]
    pub(super) fn add(&mut self, step: Step) -> bool {
        if step.outline().command == Command::DiscardAll {
            self.steps.clear();
            return true;
        }
        self.steps.retain(|earlier| !step.replaces(earlier));

        let has_room = self.steps.len() < MAX_STEPS && step.request.len() <= MAX_STEP;
        self.steps.extend(has_room.then_some(step));
        has_room
    }
}
