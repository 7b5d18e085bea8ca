//! The commands that the front runs itself: those of a lazy transaction, and of a local cursor.

use std::sync::Arc;

use super::lazy::Lazy;
use super::portal::Content;
use super::prepared::Statement;
use super::requests::Handled;
use super::state::Session;
use crate::protocol::reply::{self, Status};
use crate::reason::Cause;
use crate::sql::{Command, Ending};

impl Session<'_> {
    /// Whether a statement that is no SELECT can be run here now.
    pub(super) async fn check_command(&mut self, statement: &Statement) -> Handled {
        match (statement.command(), &self.lazy) {
            (Command::End(_), Some(_)) => Ok(()),
            (command, Some(lazy)) if lazy.takes(command) => Ok(()),
            _ if statement.is_forced => Err(Cause::Forced.into()),
            (Command::Begin { .. }, None) if self.status == Status::Idle => {
                self.view().await.map(drop)
            }
            (Command::Empty, _) if self.master.is_some() || self.shared.outage.is_on() => Ok(()),
            (Command::Empty, _) => Ok(self.connect().await.map(drop)?),
            _ => Err(Cause::Command.into()),
        }
    }

    pub(super) async fn run_command(
        &mut self,
        statement: &Arc<Statement>,
        arguments: &[u8],
    ) -> Handled {
        let is_connected = self.master.is_some() || self.shared.outage.is_on();
        let is_repeated = is_connected && self.repeat_last_step(statement, arguments);
        if !is_repeated && !self.move_cursor(statement) {
            self.check_command(statement).await?;
            let out = &mut self.client.output;
            match (statement.command(), &mut self.lazy) {
                (Command::Begin { tag, .. }, lazy) => {
                    reply::put_complete(out, tag, None);
                    *lazy = Some(Lazy::new(statement.clone()));
                }
                (Command::End(ending), lazy) => {
                    let ended = lazy.take();
                    let commits = *ending == Ending::Commit
                        && ended.as_ref().is_some_and(|lazy| !lazy.has_failed);
                    reply::put_complete(out, if commits { "COMMIT" } else { "ROLLBACK" }, None);
                    self.portals.clear();
                    if let Some(before) =
                        ended.and_then(|lazy| lazy.setup_before).filter(|_| !commits)
                    {
                        self.adopt(before);
                    }
                }
                (Command::Empty, _) | (_, None) => out.extend(reply::EMPTY_QUERY),
                (_, Some(lazy)) => reply::put_complete(out, lazy.run(statement), None),
            }
        }
        self.answered(statement);
        Ok(())
    }

    /// Runs a MOVE or CLOSE, if it is of a portal that is here.
    fn move_cursor(&mut self, statement: &Statement) -> bool {
        let (Command::MoveForward(name) | Command::CloseCursor(name)) = statement.command() else {
            return false;
        };
        let Some(at) = self.portal(name.as_bytes()) else { return false };
        let count =
            statement.literals.first().and_then(|count| count.value(&statement.text)?.parse().ok());
        match (&mut self.portals[at].content, count) {
            (Content::Rows(cursor), Some(1..)) => {
                reply::put_complete(&mut self.client.output, "MOVE", Some(cursor.take(count).1))
            }
            (_, None) => {
                self.portals.swap_remove(at);
                reply::put_complete(&mut self.client.output, "CLOSE CURSOR", None);
            }
            _ => return false,
        }
        true
    }
}
