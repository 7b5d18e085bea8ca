//! Parse, Bind, Describe, Execute and Close, as far as the front answers them.

use std::sync::Arc;

use nearcopy_core::backend::Pace;

use super::answer::Declined;
use super::owed::{Audience, Expected, Step};
use super::portal::{Content, Cursor, MAX_PORTALS, Portal};
use super::prepared::Statement;
use super::requests::Handled;
use super::state::{Flow, Session};
use crate::protocol::reply::{self, Status};
use crate::protocol::request::{self, Arguments, Bind, Execute, Formats, Parse, Target};
use crate::protocol::{Description, Frame};
use crate::reason::Cause;
use crate::run::check_literals;
use crate::sql::Command;
use crate::statements::Outcome;

/// How much of a large result is put in the client's buffer at once.
const PORTION: usize = 64 << 10;

/// The master refuses a name that is not.
fn is_text(name: &[u8]) -> bool {
    str::from_utf8(name).is_ok()
}

impl Session<'_> {
    pub(super) fn may_prepare(&self, name: &[u8], statement: &Statement) -> bool {
        name.is_empty()
            || (self.statements.get(name).is_none() && self.statements.has_room_for(statement))
    }

    pub(super) fn prepare(
        &mut self,
        name: &[u8],
        statement: &Arc<Statement>,
        description: Arc<Description>,
    ) {
        statement.description.get_or_init(|| description);
        self.statements.set(name, Some(statement.clone()));
        self.client.send(reply::PARSE_COMPLETE);
    }

    pub(super) async fn parse(&mut self, body: &[u8], statement: &Arc<Statement>) -> Handled {
        let name = Parse::read(body)
            .map(|parse| parse.name)
            .filter(|name| self.may_prepare(name, statement))
            .ok_or(Cause::Described)?;
        let mut description = match statement.command() {
            Command::Select => {
                self.check_not_failed()?;
                let (plan, view) = self.plan(statement).await?;
                check_literals(&plan, &statement.text, &statement.literals, &view.style)?;
                plan.description.clone()
            }
            _ if statement.types.is_empty() => {
                self.check_command(statement).await.map(|()| Arc::default())?
            }
            _ => return Err(Cause::Command.into()),
        };

        // SQL can name it too, and only the master can tell when a change has made it unfit.
        if !name.is_empty() && self.master.is_some() {
            let answer = Box::pin(self.parse_on_master(name, &statement.definition)).await?;
            answer.error.map_or(Ok(()), |error| Err(Declined::Fail(error)))?;
            if answer.description != *description {
                description = answer.description.into();
            }
        }
        self.prepare(name, statement, description);
        Ok(())
    }

    pub(super) async fn bind(&mut self, body: &[u8], statement: &Arc<Statement>) -> Handled {
        let bind = Bind::read(body).ok_or(Cause::Described)?;
        if *statement.command() != Command::Select {
            let is_of_local_cursor = match statement.command() {
                Command::MoveForward(name) | Command::CloseCursor(name) => {
                    self.portal(name.as_bytes()).is_some()
                }
                _ => false,
            };
            if !is_of_local_cursor {
                self.check_command(statement).await?;
            }
            return self.defer(&bind, statement);
        }

        self.check_not_failed()?;
        let arguments = self.arguments_of(&bind)?;
        let (plan, cursor) = self.read(statement, &arguments).await?;
        self.open_portal(
            &bind,
            statement,
            plan.description.clone(),
            arguments.results,
            Content::Rows(cursor),
        );
        Ok(())
    }

    fn arguments_of<'b>(&self, bind: &Bind<'b>) -> Result<Arguments<'b>, Cause> {
        let is_free = bind.portal.is_empty()
            || (self.portal(bind.portal).is_none() && self.portals.len() < MAX_PORTALS);
        Arguments::read(bind.arguments)
            .filter(|_| is_free && is_text(bind.portal))
            .ok_or(Cause::Described)
    }

    /// Makes a portal for a command.
    pub(super) fn defer(&mut self, bind: &Bind<'_>, statement: &Arc<Statement>) -> Handled {
        let arguments = self.arguments_of(bind)?;
        let fits = |description: &&Arc<Description>| {
            description.parameters.len() == arguments.values.len()
        };
        let description = statement.description.get().filter(fits).ok_or(Cause::Described)?.clone();
        self.open_portal(
            bind,
            statement,
            description,
            arguments.results,
            Content::Command(bind.arguments.into()),
        );
        Ok(())
    }

    fn open_portal(
        &mut self,
        bind: &Bind<'_>,
        statement: &Arc<Statement>,
        description: Arc<Description>,
        formats: Formats,
        content: Content,
    ) {
        self.close_portal(bind.portal);
        self.portals.push(Portal {
            name: bind.portal.into(),
            statement: statement.clone(),
            description,
            formats,
            content,
        });
        self.client.send(reply::BIND_COMPLETE);
    }

    pub(super) async fn describe_here(&mut self, frame: &Frame) -> Handled {
        match Target::read(frame.body()) {
            Some(Target::Portal(name)) if self.portal(name).is_some() => {
                Ok(self.answer_from_portal(frame).await?)
            }
            Some(Target::Statement(name)) => {
                let statement = self.statements.get(name).ok_or(Cause::Described)?.clone();
                match statement.command() {
                    _ if self.master.is_none() => {}
                    Command::Select => {
                        self.check_not_failed().and(self.plan(&statement).await.map(drop))?
                    }
                    _ => self.check_command(&statement).await?,
                }
                statement
                    .description
                    .get()
                    .ok_or(Cause::Described)?
                    .put_whole(&mut self.client.output);
                Ok(())
            }
            _ => Err(Cause::Described.into()),
        }
    }

    pub(super) async fn execute(&mut self, frame: &Frame) -> Handled {
        let name = Execute::read(frame.body()).ok_or(Cause::Described)?.portal;
        let portal = &self.portals[self.portal(name).ok_or(Cause::Described)?];
        let Content::Command(arguments) = &portal.content else {
            return Ok(self.answer_from_portal(frame).await?);
        };
        let (statement, arguments) = (portal.statement.clone(), arguments.clone());
        self.run_command(&statement, &arguments).await?;
        self.close_portal(name);
        Ok(())
    }

    /// Answers a Describe of a portal that is here, or an Execute of one with rows.
    pub(super) async fn answer_from_portal(&mut self, frame: &Frame) -> Flow {
        self.relay.iter_mut().for_each(|relay| relay.unanswered = None);
        let (name, limit) =
            match (frame.tag(), Execute::read(frame.body()), Target::read(frame.body())) {
                (b'E', Some(Execute { portal, limit }), _) => (portal, limit),
                (_, _, Some(Target::Portal(name))) => (name, None),
                _ => return Ok(()),
            };
        let Some(mut portal) = self.portal(name).map(|at| self.portals.swap_remove(at)) else {
            return self.pass_as(frame, None, Cause::Pipeline.into());
        };
        match &mut portal.content {
            Content::Rows(cursor) if frame.tag() == b'E' => {
                self.send_rows(&portal.statement, cursor, limit).await?
            }
            _ => portal.description.put_fields(&mut self.client.output, &portal.formats),
        }
        self.portals.push(portal);
        Ok(())
    }

    pub(super) async fn send_rows(
        &mut self,
        statement: &Statement,
        cursor: &mut Cursor,
        limit: Option<usize>,
    ) -> Flow {
        if let Some(took) = cursor.took.take() {
            self.shared.statements.record(&statement.shape.entry, Outcome::Read, took);
        }
        // As on the master, a client may take its time, unless its result holds memory that others share.
        let options = &self.shared.options;
        let mut pace =
            cursor.is_large().then(|| Pace::new(options.budget.clone(), options.client_timeout));

        let (rows, count) = cursor.take(limit);
        for portion in rows.chunks(PORTION) {
            self.client.send(portion);
            self.relieve(pace.as_mut()).await?;
        }
        // The master too does not look whether the row that fills the limit is the last.
        match limit == Some(count) {
            true => self.client.send(reply::PORTAL_SUSPENDED),
            false => reply::put_complete(&mut self.client.output, "SELECT", Some(count)),
        }
        Ok(())
    }

    pub(super) fn close(&mut self, body: &[u8]) -> Handled {
        match Target::read(body).ok_or(Cause::Described)? {
            Target::Portal(name) | Target::Statement(name) if !is_text(name) => {
                return Err(Cause::Described.into());
            }
            Target::Portal(name) if !self.close_portal(name) && self.status != Status::Idle => {
                return Err(Cause::Command.into());
            }
            Target::Portal(_) => {}
            Target::Statement(name) => {
                self.statements.set(name, None);
                if let Some(master) = self.master.as_mut().filter(|_| !name.is_empty()) {
                    request::put_close_statement(&mut master.output, name);
                    master.send(request::FLUSH);
                    self.expected.push_back(Expected::new(Step::Short, Audience::Added));
                }
            }
        }
        self.client.send(reply::CLOSE_COMPLETE);
        Ok(())
    }
}
