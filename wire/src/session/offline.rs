//! Keeping the replies to a driver's own statements, and giving them again in an outage.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use super::answer::Declined;
use super::connection::unavailable;
use super::lazy::Lazy;
use super::owed::Recording;
use super::portal::{Content, Portal};
use super::prepared::Statement;
use super::setup::{MAX_STEPS, Setup, Step};
use super::state::{Break, Session};
use crate::memory::{Fingerprint, Reported, Standing};
use crate::protocol::reply::{self, Status, code};
use crate::protocol::request::{self, Bind, Execute, Parse, SYNC};
use crate::protocol::{Description, Frame};
use crate::reason::{Cause, Reason};
use crate::sql::{Command, Effects};
use crate::statements::Outcome;

const APPLICATION: &[u8] = b"application_name";

/// The messages that run `statement` by themselves.
fn request_for(statement: &Statement, arguments: &[u8]) -> Bytes {
    let mut messages = Vec::new();
    if statement.definition.is_empty() {
        request::put_query(&mut messages, statement.text.as_bytes());
    } else {
        request::put_parse(&mut messages, b"", &statement.definition);
        request::put_bind(&mut messages, b"", arguments);
        request::put_execute(&mut messages);
        messages.extend(SYNC);
    }
    messages.into()
}

/// Whether the reply to `statement` is the same under any settings.
fn reads_no_settings(statement: &Statement) -> bool {
    let outline = &statement.shape.outline;
    let only_sets = outline.mentions.iter().all(|mention| !mention.is_called) && !outline.shows;
    outline.sets_values && only_sets
}

impl Session<'_> {
    fn own_name(&self) -> &[u8] {
        self.credentials.startup.get("application_name").unwrap_or_default()
    }

    /// Whether its steps say all about its settings.
    fn is_told(&self) -> bool {
        !self.held.contains(Effects::UNTOLD)
            && self.profile.as_ref().is_some_and(|(profile, _)| profile.temporary.is_empty())
    }

    pub(super) fn keep_standing(&self) {
        if let Some((profile, _)) = self.profile.clone().filter(|_| self.is_told()) {
            let mut reported = self.reported.clone();
            reported.retain(|name, value| name != APPLICATION || value != self.own_name());
            self.shared
                .memory
                .keep_standing(self.setup.fingerprint(), Standing { profile, reported });
        }
    }

    /// What the master would report to this client.
    pub(super) fn reported_in(&self, standing: &Standing) -> Reported {
        let mut reported = standing.reported.clone();
        reported.entry(APPLICATION.into()).or_insert_with(|| self.own_name().into());
        reported
    }

    pub(super) fn keep_description(&self, statement: &Statement, description: Arc<Description>) {
        if self.is_steady(statement) {
            self.shared
                .memory
                .keep_description(self.setup.login.and(&statement.definition), description);
        }
    }

    fn kept_description(&self, statement: &Statement) -> Option<Arc<Description>> {
        self.shared.memory.description(self.setup.login.and(&statement.definition))
    }

    /// What the definitions were when its reply was kept, if that depends on them.
    fn stamp_for(&self, statement: &Statement) -> Option<u64> {
        self.shared.rulebook.rules()?.stamp(&statement.shape.outline)
    }

    fn reply_key(
        &self,
        statement: &Statement,
        request: &[u8],
        limit: Option<usize>,
    ) -> Fingerprint {
        let is_read_only =
            self.lazy.as_ref().map_or(self.transaction.is_read_only, Lazy::is_read_only);
        let base =
            if reads_no_settings(statement) { self.setup.login } else { self.setup.fingerprint() };
        let stamp = self.stamp_for(statement);
        base.and(request).and(format!("{limit:?} {is_read_only} {stamp:?}").as_bytes())
    }

    pub(super) fn keep_reply(&mut self, statement: &Statement, recording: Recording) {
        let (request, reply) =
            (request_for(statement, &recording.arguments), Bytes::from(recording.reply));
        let is_as_others = !self.held.contains(Effects::UNTOLD)
            && !self.has_run_code
            && self.transaction.steps.is_empty();
        if is_as_others || reads_no_settings(statement) {
            self.shared
                .memory
                .keep_reply(self.reply_key(statement, &request, recording.limit), reply.clone());
        }
        if recording.is_setting {
            let has_room = self.transaction.steps.len() < MAX_STEPS;
            self.held |= if has_room { Effects::empty() } else { Effects::UNTOLD };
            self.transaction.steps.extend(has_room.then(|| Step::new(statement, request, reply)));
        }
    }

    /// Answers a statement that has just been run and would change nothing, as a pool's reset often is.
    pub(super) fn repeat_last_step(&mut self, statement: &Statement, arguments: &[u8]) -> bool {
        let Some(last) = self.setup.steps.last() else { return false };
        let is_same = self.is_as_set_up
            && self.client_status() == Status::Idle
            && Arc::ptr_eq(&last.shape, &statement.shape)
            && last.shape.outline.resets_settings
            && last.shape.outline.deallocates.is_empty()
            && last.request == request_for(statement, arguments);
        if is_same {
            self.client.send(&last.reply);
        }
        is_same
    }

    /// Whether the message could be answered from what the master once said.
    pub(super) fn without_master(
        &mut self,
        frame: &Frame,
        statement: Option<&Arc<Statement>>,
    ) -> bool {
        let body = frame.body();
        match (frame.tag(), statement.filter(|_| frame.is_whole)) {
            (b'Q', Some(statement)) => {
                self.recall(statement, &[], None) && self.answered(statement)
            }
            (b'P', Some(statement)) => {
                let is_known =
                    matches!(statement.command(), Command::Deallocate(_) | Command::DiscardAll);
                let description =
                    if is_known { Some(Arc::default()) } else { self.kept_description(statement) };
                let name = Parse::read(body)
                    .map(|parse| parse.name)
                    .filter(|name| self.may_prepare(name, statement));
                name.zip(description)
                    .map(|(name, description)| self.prepare(name, statement, description))
                    .is_some()
            }
            (b'B', Some(statement))
                if *statement.command() != Command::Select || self.is_steady(statement) =>
            {
                Bind::read(body).is_some_and(|bind| self.defer(&bind, statement).is_ok())
            }
            (b'E', _) => {
                let Some(Execute { portal, limit }) = Execute::read(body) else { return false };
                let Some(Portal { statement, content: Content::Command(arguments), .. }) =
                    self.portal(portal).map(|at| self.portals.swap_remove(at))
                else {
                    return false;
                };
                self.recall(&statement, &arguments, limit) && self.answered(&statement)
            }
            _ => false,
        }
    }

    pub(super) fn refuse(&self, statement: Option<&Statement>, reason: Reason) -> Declined {
        // No later read of this session could be answered either, so its pool had better replace it.
        let is_stuck = reason.cause == Cause::Behind
            && self.shared.feed.is_served(self.shared.feed.owed())
            && !self.shared.feed.is_served(self.seen);
        if let Some(statement) = statement {
            let outcome = Outcome::Refused(self.reason_for(statement, reason));
            self.shared.statements.record(&statement.shape.entry, outcome, Duration::ZERO);
        }
        let message =
            "the master cannot be reached, and has shown this session more than the copy has";
        if is_stuck {
            Break::End(Some(reply::fatal(code::UNAVAILABLE, message))).into()
        } else {
            Declined::Fail(unavailable())
        }
    }

    /// In an outage, answers as the master once did. Tells whether it could.
    fn recall(&mut self, statement: &Statement, arguments: &[u8], limit: Option<usize>) -> bool {
        let request = request_for(statement, arguments);
        let mut made_up = Vec::new();
        let reply = match statement.command() {
            Command::Deallocate(Some(name)) if self.statements.get(name.as_bytes()).is_none() => {
                return false;
            }
            Command::Deallocate(Some(_)) => Some("DEALLOCATE"),
            Command::Deallocate(None) => Some("DEALLOCATE ALL"),
            Command::DiscardAll => Some("DISCARD ALL"),
            _ => None,
        };
        reply.into_iter().for_each(|tag| reply::put_complete(&mut made_up, tag, None));
        let rounds = &self.shared.rulebook.rounds;
        let is_outdated = !rounds.is_served(rounds.owed()) && self.stamp_for(statement).is_some();
        let kept = || {
            self.shared
                .memory
                .reply(self.reply_key(statement, &request, limit))
                .filter(|_| self.is_steady(statement) && !is_outdated)
        };
        let Some(reply) = reply.map(|_| Bytes::from(made_up)).or_else(kept) else { return false };

        let mut setup = None;
        if self.effects_of(statement).contains(Effects::SETTINGS) {
            let mut changed = self.setup.clone();
            let is_added = changed.add(Step::new(statement, request, reply.clone()));
            // Within a transaction, only the last of several steps has been seen to its end.
            let is_known = match self.lazy {
                Some(_) => *statement.command() != Command::DiscardAll,
                None => self.shared.memory.standing(changed.fingerprint()).is_some(),
            };
            if !is_added || !is_known {
                return false;
            }
            setup = Some(changed);
        }

        for name in &statement.shape.outline.deallocates {
            self.statements.deallocate(name.as_deref());
        }
        self.client.send(&reply);
        setup.into_iter().for_each(|setup| self.adopt(setup));
        true
    }

    /// Takes on the settings that `setup` once led to. If that is not known, the session has no profile.
    pub(super) fn adopt(&mut self, setup: Setup) {
        let standing = self.shared.memory.standing(setup.fingerprint());
        let before = std::mem::replace(&mut self.setup, setup);
        self.is_as_set_up = false;
        if let Some(lazy) = &mut self.lazy {
            lazy.setup_before.get_or_insert(before);
        }

        self.set_profile(standing.as_ref().map(|standing| (standing.profile.clone(), 0)));
        standing.into_iter().for_each(|standing| self.report(self.reported_in(&standing)));
    }
}
