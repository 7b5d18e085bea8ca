//! A transaction that the master has not heard of.

use std::sync::Arc;

use super::prepared::Statement;
use super::setup::Setup;
use crate::protocol::request::put_query;
use crate::sql::Command;

/// With more savepoints than this, it goes to the master.
const MAX_SAVEPOINTS: usize = 64;

/// It fails, and says why in the master's log.
const FAILING: &str = "RELEASE \"this transaction has failed in nearcopy\"";

#[derive(Clone)]
pub(super) struct Lazy {
    begin: Arc<Statement>,
    savepoints: Vec<Arc<Statement>>,
    pub(super) has_failed: bool,
    /// In an outage, how the session was set up before this changed its settings.
    pub(super) setup_before: Option<Setup>,
}

impl Lazy {
    pub(super) fn new(begin: Arc<Statement>) -> Self {
        Self { begin, savepoints: Vec::new(), has_failed: false, setup_before: None }
    }

    pub(super) fn is_read_only(&self) -> bool {
        matches!(self.begin.command(), Command::Begin { is_read_only: true, .. })
    }

    /// A Query that makes the same transaction on the master.
    pub(super) fn opening(&self) -> Vec<u8> {
        let statements = [&self.begin].into_iter().chain(&self.savepoints);
        let texts = statements
            .map(|statement| statement.text.as_str())
            .chain(self.has_failed.then_some(FAILING));
        // A statement may end with a comment.
        let text = Vec::from_iter(texts).join("\n;");
        let mut query = Vec::new();
        put_query(&mut query, text.as_bytes());
        query
    }

    fn savepoint(&self, name: &str) -> Option<usize> {
        let is_it = |made: &Arc<Statement>| matches!(made.command(), Command::Savepoint(own) if own == name);
        self.savepoints.iter().rposition(is_it)
    }

    /// Whether `command` is about a savepoint, and the master would take it.
    pub(super) fn takes(&self, command: &Command) -> bool {
        match command {
            Command::Savepoint(_) => !self.has_failed && self.savepoints.len() < MAX_SAVEPOINTS,
            Command::Release(name) => !self.has_failed && self.savepoint(name).is_some(),
            Command::RollbackTo(name) => {
                self.setup_before.is_none() && self.savepoint(name).is_some()
            }
            _ => false,
        }
    }

    /// Runs a statement that it takes, and returns its tag.
    pub(super) fn run(&mut self, statement: &Arc<Statement>) -> &'static str {
        match statement.command() {
            Command::Release(name) => {
                self.savepoints.truncate(self.savepoint(name).unwrap_or_default());
                "RELEASE"
            }
            Command::RollbackTo(name) => {
                self.savepoints.truncate(self.savepoint(name).unwrap_or_default() + 1);
                self.has_failed = false;
                "ROLLBACK"
            }
            _ => {
                self.savepoints.push(statement.clone());
                "SAVEPOINT"
            }
        }
    }
}
