//! Passing a client's messages on, and keeping track of what they do there.

use std::sync::Arc;
use std::time::Instant;

use super::owed::{Audience, Expected, MAX_EXPECTED, Recording, Run, Step};
use super::portal::Content;
use super::prepared::{Statement, Undo};
use super::state::{Flow, Session};
use crate::protocol::request::{self, Bind, Execute, Parse, Target};
use crate::protocol::{Frame, Reader};
use crate::reason::{Cause, Reason};
use crate::sql::{Command, Effects};

/// The longest request that is kept, to be answered from the copy if the master goes down.
const MAX_REPEATED: usize = 64 << 10;

impl Session<'_> {
    /// Passes on a message that has not been looked into yet.
    pub(super) async fn pass(&mut self, frame: &Frame) -> Flow {
        let body = frame.body();
        let portal = match frame.tag() {
            b'E' => Execute::read(body).map(|execute| execute.portal),
            b'D' => Target::read(body).and_then(|target| {
                if let Target::Portal(name) = target { Some(name) } else { None }
            }),
            _ => None,
        };
        match portal.and_then(|name| self.portal(name)) {
            Some(at) if matches!(self.portals[at].content, Content::Command(_)) => {
                self.hand_over(at)?
            }
            // Its rows come in their turn, unless the master fails before that.
            Some(_) => {
                self.drain().await?;
                return if self.is_skipping {
                    Ok(())
                } else {
                    self.answer_from_portal(frame).await
                };
            }
            None => {}
        }

        let statement = match frame.tag() {
            b'Q' | b'P' => self.statement_in(frame),
            b'B' => Bind::read(body).and_then(|bind| self.statements.get(bind.statement)).cloned(),
            _ => None,
        };
        let opener = self.relay.as_ref().and_then(|relay| relay.opener.as_ref());
        let own = opener
            .filter(|(opener, _)| statement.as_ref().is_some_and(|it| Arc::ptr_eq(it, opener)));
        let reason = own.map_or(Cause::Pipeline.into(), |(_, reason)| reason.clone());
        self.pass_as(frame, statement, reason)
    }

    /// The statement that a Query or a Parse brings, unless it cannot be looked into.
    pub(super) fn statement_in(&self, frame: &Frame) -> Option<Arc<Statement>> {
        let body = Some(frame.body()).filter(|_| frame.is_whole)?;
        Some(Arc::new(match frame.tag() {
            b'Q' => Statement::of_query(request::query_text(body)?, self.escapes(), self.shared),
            _ => {
                Statement::of_parse(Parse::read(body)?, self.escapes(), &self.reported, self.shared)
            }
        }))
    }

    /// Passes on a message about `statement`. `reason` is why that is not answered here, if it is a read.
    pub(super) fn pass_as(
        &mut self,
        frame: &Frame,
        statement: Option<Arc<Statement>>,
        reason: Reason,
    ) -> Flow {
        let body = frame.body();
        let name = || request::name(&mut Reader(body)).unwrap_or_default();
        let mut expected = Expected::new(Step::Short, Audience::Client);
        let mut to_describe = None;

        match frame.tag() {
            b'Q' | b'F' => {
                self.close_portal(b"");
                expected.step = Step::Query;
                expected.undo.extend((frame.tag() == b'Q').then(|| self.statements.set(b"", None)));
                expected.run = Some(self.begin_run(statement, reason, &[], &mut expected.undo));
            }
            b'P' => {
                let statement = statement.filter(|statement| {
                    name().is_empty() || self.statements.has_room_for(statement)
                });
                if statement.is_none() && !name().is_empty() {
                    self.held |= Effects::PREPARED;
                }
                let needs_description =
                    |statement: &Arc<Statement>| !name().is_empty() || self.is_steady(statement);
                to_describe = statement.clone().filter(needs_description);
                expected.undo.push(self.statements.set(name(), statement));
                self.statements.is_unnamed_shared |= name().is_empty();
            }
            b'B' => {
                let bind = Bind::read(body);
                if bind.as_ref().is_some_and(|bind| bind.statement.is_empty()) {
                    self.share_unnamed()?;
                }
                self.close_portal(name());
                let arguments =
                    bind.filter(|_| frame.is_whole).map_or(&[][..], |bind| bind.arguments);
                let run = self.begin_run(statement, reason, arguments, &mut expected.undo);
                self.relay.get_or_insert_default().bound = Some(run);
            }
            b'D' => {
                if let Some(Target::Statement([])) = Target::read(body) {
                    self.share_unnamed()?;
                }
                expected.step = Step::Describe;
            }
            b'E' => {
                expected.step = Step::Execute;
                expected.run = self.relay.get_or_insert_default().bound.take();
                if let Some(recording) =
                    expected.run.as_mut().and_then(|run| run.recording.as_mut())
                {
                    recording.limit = Execute::read(body).and_then(|execute| execute.limit);
                }
            }
            b'C' => match Target::read(body) {
                Some(Target::Statement(name)) => {
                    expected.undo.push(self.statements.set(name, None))
                }
                Some(Target::Portal(name)) => _ = self.close_portal(name),
                None => {}
            },
            b'S' => expected.step = Step::Sync,
            _ => {}
        }

        let relay = self.relay.get_or_insert_default();
        relay.passes_pieces = !frame.is_whole;
        relay.unanswered = relay
            .unanswered
            .take()
            .filter(|kept| frame.is_whole && kept.len() + frame.bytes.len() < MAX_REPEATED);
        relay.unanswered.iter_mut().for_each(|kept| kept.extend_from_slice(&frame.bytes));
        let has_reply = match frame.tag() {
            b'c' | b'f' => {
                relay.early_copy_ends += usize::from(!std::mem::take(&mut relay.is_copying));
                false
            }
            b'S' => !relay.is_copying,
            tag => !matches!(tag, b'H' | b'd'),
        };

        self.upstream()?.send(&frame.bytes);
        self.expected.extend(has_reply.then_some(expected));
        if let Some(statement) = to_describe {
            self.describe(name(), statement)?;
        }
        if self.expected.len() >= MAX_EXPECTED && frame.is_whole {
            self.upstream()?.send(request::FLUSH);
        }
        Ok(())
    }

    /// Takes note of all that a statement may do, before the master runs it.
    fn begin_run(
        &mut self,
        statement: Option<Arc<Statement>>,
        reason: Reason,
        arguments: &[u8],
        undo: &mut Vec<Undo>,
    ) -> Run {
        let statement = statement.unwrap_or_else(|| Statement::unknown(self.shared).into());
        let outline = &statement.shape.outline;
        let effects = self.effects_of(&statement);
        self.relay.get_or_insert_default().effects |= effects;
        self.transaction.effects |= effects;
        self.held |= effects & Effects::HELD;
        self.has_run_code |= effects.contains(Effects::CODE);
        self.is_as_set_up &= !effects.intersects(Effects::SETTINGS | Effects::HELD);
        undo.extend(
            outline.deallocates.iter().flat_map(|name| self.statements.deallocate(name.as_deref())),
        );
        if outline.releases.contains(Effects::CURSORS) {
            self.portals.clear();
        }

        let is_setting = effects.contains(Effects::SETTINGS);
        let is_recorded = !effects.contains(Effects::VARIES)
            && (is_setting || !self.transaction.effects.intersects(Effects::BINDING));
        let recording = is_recorded.then(|| Recording {
            arguments: arguments.into(),
            is_setting,
            ..Recording::default()
        });
        Run {
            reason: self.reason_for(&statement, reason),
            statement,
            began: Instant::now(),
            recording,
        }
    }

    /// `otherwise`, unless the statement would go to the master in any session.
    pub(super) fn reason_for(&self, statement: &Statement, otherwise: Reason) -> Reason {
        let outline = &statement.shape.outline;
        match outline.command {
            _ if Arc::ptr_eq(&statement.shape, &self.shared.shapes.unknown) => Cause::Size.into(),
            _ if outline.effects.contains(Effects::WRITES) => Cause::Write.into(),
            _ if outline.locks_rows => Cause::Locking.into(),
            Command::Select => otherwise,
            Command::Savepoint(_) | Command::Release(_) | Command::RollbackTo(_) => {
                Cause::Transaction.into()
            }
            Command::Begin { .. } | Command::End(_) => Cause::Transaction.into(),
            _ => Cause::Command.into(),
        }
    }

    /// Has the master describe a statement that it is given, and keeps that.
    fn describe(&mut self, name: &[u8], statement: Arc<Statement>) -> Flow {
        request::put_describe_statement(&mut self.upstream()?.output, name);
        self.expected.push_back(Expected {
            described: Some(statement),
            ..Expected::new(Step::Describe, Audience::Added)
        });
        Ok(())
    }

    /// Makes the master's unnamed statement the client's.
    fn share_unnamed(&mut self) -> Flow {
        if !std::mem::replace(&mut self.statements.is_unnamed_shared, true) {
            self.give_as_unnamed(self.statements.get(b"").cloned())?;
        }
        Ok(())
    }

    fn give_as_unnamed(&mut self, statement: Option<Arc<Statement>>) -> Flow {
        let out = &mut self.upstream()?.output;
        match &statement {
            Some(statement) => request::put_parse(out, b"", &statement.definition),
            None => request::put_close_statement(out, b""),
        }
        self.expected.push_back(Expected::new(Step::Short, Audience::Added));
        // Its columns may have changed since the client was told of them.
        statement
            .filter(|statement| statement.description.get().is_some())
            .map_or(Ok(()), |statement| self.describe(b"", statement))
    }

    /// Makes a portal for a command on the master, which is to run it after all.
    fn hand_over(&mut self, at: usize) -> Flow {
        let portal = self.portals.swap_remove(at);
        let Content::Command(arguments) = portal.content else { return Ok(()) };
        self.statements.is_unnamed_shared = false;
        self.give_as_unnamed(Some(portal.statement.clone()))?;

        let mut expected = Expected::new(Step::Short, Audience::Added);
        let run = self.begin_run(
            Some(portal.statement),
            Cause::Command.into(),
            &arguments,
            &mut expected.undo,
        );
        let relay = self.relay.get_or_insert_default();
        (relay.bound, relay.unanswered) = (Some(run), None);
        request::put_bind(&mut self.upstream()?.output, &portal.name, &arguments);
        self.expected.push_back(expected);
        Ok(())
    }
}
