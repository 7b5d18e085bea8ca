//! A client's messages, each answered here if it can be.

use std::sync::Arc;
use std::time::Duration;

use super::answer::Declined;
use super::lazy::Lazy;
use super::owed::Relay;
use super::prepared::Statement;
use super::pump::violation;
use super::state::{Break, Flow, Session};
use crate::protocol::Frame;
use crate::protocol::reply::{self, Status, code};
use crate::protocol::request::{Arguments, Bind, Formats};
use crate::reason::{Cause, Reason};
use crate::sql::Command;
use crate::statements::Outcome;

pub(super) type Handled = Result<(), Declined>;

fn in_failed_transaction() -> Declined {
    let message = "current transaction is aborted, commands ignored until end of transaction block";
    Declined::Fail(reply::error(code::IN_FAILED_TRANSACTION, message))
}

impl Session<'_> {
    pub(super) async fn request(&mut self, frame: Frame) -> Flow {
        let tag = frame.tag();
        self.relay.iter_mut().for_each(|relay| relay.passes_pieces = false);
        match tag {
            b'X' => return Err(Break::End(None)),
            b'Q' | b'P' | b'B' | b'F' | b'd' | b'f' => {}
            b'D' | b'E' | b'C' | b'S' | b'H' | b'c' if frame.is_whole => {}
            _ => return Err(violation(&format!("invalid frontend message type {tag}"))),
        }
        if self.is_skipping && tag != b'S' {
            return Ok(());
        }
        if self.relay.is_some() {
            return self.pass(&frame).await;
        }

        let outcome = self.try_here(&frame).await;
        // Nothing of it has been answered or passed on, so it can be tried again.
        if matches!(outcome, Err(Break::MasterLost(_))) && self.relay.is_none() {
            self.client.framer.put_back(&frame.bytes);
        }
        outcome
    }

    async fn try_here(&mut self, frame: &Frame) -> Flow {
        let body = frame.body();
        // Even a Parse that fails ends the unnamed statement.
        if frame.tag() == b'P' && body.starts_with(b"\0") {
            self.statements.set(b"", None);
        }
        let statement = match frame.tag() {
            b'Q' | b'P' => self.statement_in(frame),
            b'B' => Bind::read(body).and_then(|bind| self.statements.get(bind.statement)).cloned(),
            _ => None,
        };
        let handled = match (frame.tag(), statement.as_ref().filter(|_| frame.is_whole)) {
            (b'Q', Some(statement)) => self.query(statement).await,
            (b'P', Some(statement)) => self.parse(body, statement).await,
            (b'B', Some(statement)) => self.bind(body, statement).await,
            (b'D', _) => self.describe_here(frame).await,
            (b'E', _) => self.execute(frame).await,
            (b'C', _) => self.close(body),
            (b'S', _) => {
                self.ready();
                Ok(())
            }
            // The master too ignores the rest of a COPY that has failed.
            (b'H' | b'd' | b'c' | b'f', _) => Ok(()),
            _ => Err(Cause::Size.into()),
        };

        let error = match handled {
            Ok(()) => None,
            Err(Declined::Break(broken)) => return Err(broken),
            Err(Declined::Fail(error)) => Some(error),
            Err(Declined::Pass(reason)) => {
                match Box::pin(self.turn_to_master(frame, statement, reason)).await {
                    Ok(()) => return Ok(()),
                    Err(Declined::Fail(error)) => Some(error),
                    Err(Declined::Pass(_)) => None,
                    Err(Declined::Break(broken)) => return Err(broken),
                }
            }
        };
        error.iter().for_each(|error| self.fail(error));
        if matches!(frame.tag(), b'Q' | b'F') {
            self.ready();
        }
        Ok(())
    }

    /// Opens a relay with `frame`. Without a master it fails, or passes if it is answered from memory.
    async fn turn_to_master(
        &mut self,
        frame: &Frame,
        statement: Option<Arc<Statement>>,
        reason: Reason,
    ) -> Handled {
        let has_failed = self.has_failed();
        if !self.connect().await? {
            if has_failed {
                return Err(in_failed_transaction());
            }
            return match self.without_master(frame, statement.as_ref()) {
                true => Err(Declined::Pass(reason)),
                false => Err(self.refuse(statement.as_deref(), reason)),
            };
        }

        if let Some(opening) = self.lazy.as_ref().map(Lazy::opening) {
            let error = self.ask(&opening).await?.error;
            if let Some(error) = error.filter(|_| !has_failed || self.status != Status::Failed) {
                // A late cancel request may have struck between two of its statements.
                let is_cut_short = self.status != Status::Idle;
                return Err(if is_cut_short {
                    Break::End(Some(error)).into()
                } else {
                    Declined::Fail(error)
                });
            }
            self.transaction.is_read_only = self.lazy.as_ref().is_some_and(Lazy::is_read_only);
        }
        self.relay = Some(Relay {
            began_idle: self.status == Status::Idle,
            unanswered: Some(Vec::new()),
            lazy: self.lazy.take(),
            opener: statement.clone().filter(|_| frame.tag() == b'P').zip(Some(reason.clone())),
            ..Relay::default()
        });
        match frame.tag() {
            b'Q' | b'P' | b'B' => Ok(self.pass_as(frame, statement, reason)?),
            _ => Ok(self.pass(frame).await?),
        }
    }

    pub(super) fn answered(&self, statement: &Statement) -> bool {
        self.shared.statements.record(&statement.shape.entry, Outcome::Answered, Duration::ZERO);
        true
    }

    async fn query(&mut self, statement: &Arc<Statement>) -> Handled {
        self.statements.set(b"", None);
        self.close_portal(b"");
        if *statement.command() != Command::Select {
            return self.run_command(statement, &[]).await;
        }
        self.check_not_failed()?;
        let (plan, mut cursor) = self.read(statement, &Arguments::default()).await?;
        plan.description.put_fields(&mut self.client.output, &Formats::default());
        Ok(self.send_rows(statement, &mut cursor, None).await?)
    }

    fn has_failed(&self) -> bool {
        self.lazy.as_ref().is_some_and(|lazy| lazy.has_failed)
    }

    pub(super) fn check_not_failed(&self) -> Handled {
        if self.has_failed() { Err(Cause::Transaction.into()) } else { Ok(()) }
    }
}
