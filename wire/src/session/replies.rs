//! The master's messages: who hears each, and what it tells of the session.

use std::sync::Arc;
use std::time::Instant;

use super::owed::{Audience, Expected, Run, Step};
use super::state::{Break, Flow, Session};
use super::upstream;
use crate::protocol::reply::{self, Status, code};
use crate::protocol::{Frame, MAX_HELD, Reader};
use crate::sql::Effects;
use crate::statements::Outcome;

impl Session<'_> {
    /// Handles all that has come, but nothing past the end of a relay.
    pub(super) fn take_replies(&mut self) -> Flow {
        while let Some(master) = &mut self.master
            && self.relay.as_ref().is_none_or(|relay| !relay.is_over || !self.expected.is_empty())
        {
            if let Some(piece) = master.framer.next_piece() {
                if self.expected.front().is_none_or(|next| next.audience != Audience::Front) {
                    self.client.send(&piece);
                }
                continue;
            }
            match master.framer.next_frame().map_err(|_| Break::MasterLost(None))? {
                Some(frame) => self.take_reply(&frame)?,
                None => break,
            }
        }
        Ok(())
    }

    fn take_reply(&mut self, frame: &Frame) -> Flow {
        let (step, audience) = self
            .expected
            .front()
            .map_or((Step::Sync, Audience::Client), |next| (next.step, next.audience));
        let body = frame.body();
        match frame.tag() {
            b'E' if reply::is_fatal(&frame.bytes) => {
                return Err(Break::MasterLost(Some(frame.bytes.to_vec())));
            }
            // A warning that the server is going down, which the session may outlive.
            b'N' if matches!(reply::code_of(&frame.bytes), code::SHUTDOWN | code::CRASH) => {}
            b'A' => {
                self.seen = self.shared.feed.idle_ticket();
                self.client.send(&frame.bytes);
            }
            b'S' => {
                self.reported.extend(upstream::setting(body));
                self.set_profile(None);
                if !self.private.is_restoring {
                    self.client.send(&frame.bytes);
                }
            }
            b'Z' => self.take_ready(frame, audience),

            b'E' if audience == Audience::Front => {
                _ = self.private.error.get_or_insert_with(|| frame.bytes.to_vec())
            }
            b'E' => self.take_error(frame),
            tag if audience != Audience::Client => {
                self.private.description.absorb(tag, body);
                if let (b'D', Some(Some(value))) =
                    (tag, Reader(body.get(2..).unwrap_or_default()).value())
                {
                    self.private.value = value.into();
                }
                if audience == Audience::Added && matches!(tag, b'1' | b'2' | b'3' | b'T' | b'n') {
                    self.complete()?;
                }
            }
            tag => {
                self.forward(frame);
                match (tag, step) {
                    (b'C', _) => self.take_tag(body),
                    (b'G', _) => self.begin_copy(),
                    _ => {}
                }
                if let (b'1' | b'2' | b'3', Step::Short)
                | (b'T' | b'n', Step::Describe)
                | (b'C' | b'I' | b's', Step::Execute) = (tag, step)
                {
                    self.complete()?;
                }
            }
        }
        Ok(())
    }

    fn forward(&mut self, frame: &Frame) {
        self.client.send(&frame.bytes);
        self.relay.iter_mut().for_each(|relay| relay.unanswered = None);
        if let Some(run) = self.expected.front_mut().and_then(|next| next.run.as_mut())
            && let Some(recording) = &mut run.recording
        {
            recording.reply.extend_from_slice(&frame.bytes);
            if !frame.is_whole || recording.reply.len() > MAX_HELD {
                self.held |= if recording.is_setting { Effects::UNTOLD } else { Effects::empty() };
                run.recording = None;
            }
        }
    }

    /// The next reply that was owed is whole, and no error.
    fn complete(&mut self) -> Flow {
        let Some(Expected { described, run, .. }) = self.expected.pop_front() else {
            return Ok(());
        };
        if let Some(statement) = described {
            let description = Arc::new(std::mem::take(&mut self.private.description));
            if !statement
                .description
                .get_or_init(|| description.clone())
                .has_same_types(&description)
            {
                return Err(Break::End(Some(changed_statement())));
            }
            self.keep_description(&statement, description);
        }
        run.into_iter().for_each(|run| self.end_run(run, true));
        Ok(())
    }

    fn end_run(&mut self, run: Run, has_succeeded: bool) {
        let Run { statement, reason, began, recording } = run;
        if has_succeeded {
            self.transaction.releases |= statement.shape.outline.releases;
            recording.into_iter().for_each(|recording| self.keep_reply(&statement, recording));
        }
        self.shared.statements.record(
            &statement.shape.entry,
            Outcome::Passed(reason),
            began.elapsed(),
        );
    }

    /// Takes a CommandComplete.
    fn take_tag(&mut self, tag: &[u8]) {
        let Some(relay) = &mut self.relay else { return };
        let Some(next) = self.expected.front_mut() else { return };
        relay.has_rolled_back = tag == b"ROLLBACK\0";
        self.transaction.follows_commit |= tag == b"COMMIT\0";
        if tag.starts_with(b"DEALLOCATE") || tag == b"DISCARD ALL\0" {
            next.undo.clear();
        }

        // Other statements of the extended protocol commit only with the Sync.
        let commits_at_once = next.step == Step::Query || relay.effects.contains(Effects::SCHEMA);
        if tag == b"COMMIT\0" || (relay.began_idle && commits_at_once) {
            self.unsettled |= self.transaction.effects & (Effects::WRITES | Effects::SCHEMA);
        }
        if tag == b"COMMIT\0" || relay.has_rolled_back {
            self.portals
                .retain(|_| relay.has_rolled_back && !relay.effects.contains(Effects::PINS));
        }
    }

    fn begin_copy(&mut self) {
        let Some(relay) = &mut self.relay else { return };
        match relay.early_copy_ends.checked_sub(1) {
            Some(left) => relay.early_copy_ends = left,
            None => {
                relay.is_copying = true;
                self.expected.retain(|expected| expected.step != Step::Sync);
            }
        }
    }

    /// After an error in the extended protocol, the master passes over all up to the next Sync.
    fn take_error(&mut self, frame: &Frame) {
        self.client.send(&frame.bytes);
        let Some(relay) = &mut self.relay else { return };
        (relay.has_failed, relay.is_copying, relay.unanswered) = (true, false, None);
        let bound = relay.bound.take();

        let sync = self.expected.iter().position(|expected| expected.step == Step::Sync);
        let mut failed: Vec<_> = match self.expected.front_mut() {
            Some(next) if next.step == Step::Query => {
                let Expected { undo, run, .. } =
                    std::mem::replace(next, Expected::new(Step::Query, Audience::Client));
                vec![Expected { undo, run, ..Expected::new(Step::Query, Audience::Client) }]
            }
            _ => {
                self.is_skipping = sync.is_none();
                self.expected.drain(..sync.unwrap_or(self.expected.len())).collect()
            }
        };
        // A Parse or a Query has ended the unnamed statement by the time that it fails.
        for undo in failed.iter_mut().take(1).flat_map(|first| &mut first.undo) {
            undo.forget_unnamed();
        }
        let run = self.take_back(failed).or(bound);
        run.into_iter().for_each(|run| self.end_run(run, false));
    }

    /// Undoes what messages that had no effect were expected to do, and returns the first run among them.
    pub(super) fn take_back(&mut self, failed: Vec<Expected>) -> Option<Run> {
        let mut first = None;
        for Expected { undo, run, .. } in failed.into_iter().rev() {
            undo.into_iter().rev().for_each(|undo| self.statements.undo(undo));
            first = run.or(first);
        }
        self.statements.is_unnamed_shared = false;
        first
    }

    fn take_ready(&mut self, frame: &Frame, audience: Audience) {
        (self.status, self.status_since) = (Status::read(frame.body()), Instant::now());
        let run = self.expected.pop_front().and_then(|expected| expected.run);
        run.into_iter().for_each(|run| self.end_run(run, true));
        match &mut self.relay {
            _ if audience == Audience::Front => {}
            Some(relay) => relay.is_over = true,
            None => self.client.send(&frame.bytes),
        }
    }
}

pub(super) fn changed_statement() -> Vec<u8> {
    reply::fatal(
        code::NOT_SUPPORTED,
        "a prepared statement is no longer what it was; connect again",
    )
}
