//! What each kind of server wraps its sqlx driver in.

use std::any::Any;

use async_trait::async_trait;
use futures::stream::BoxStream;
use nearcopy_core::{Result, Value};

use super::statement::Statement;

/// Whose work a connection does.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Purpose {
    /// The program's, which takes its turn for locks as any client does.
    Foreground,
    /// The replicator's, which gives way before it could deadlock with another client.
    Background,
}

/// Where a server is, and how to log in to it.
#[async_trait]
pub(crate) trait Connect: Send + Sync {
    async fn connect(&self, purpose: Purpose) -> Result<Box<dyn Connection>>;
}

/// What a statement that returns no rows did.
pub(crate) struct Executed {
    pub(crate) rows: u64,
    /// The number that the server gave an automatic column, where it has no `RETURNING`.
    pub(crate) inserted_id: u64,
}

#[async_trait]
pub(crate) trait Connection: Send {
    /// The rows of a statement: values of its table if it has one, and otherwise text or integers.
    fn fetch<'a>(&'a mut self, statement: &'a Statement) -> BoxStream<'a, Result<Vec<Value>>>;

    async fn execute(&mut self, statement: &Statement) -> Result<Executed>;

    /// A token by which the server can be asked whether this connection is still at work. Behind a
    /// pooler there is none.
    fn session(&self) -> Option<&str>;

    /// Whether it leads to the server, or the file, that a new connection would, and prints alike.
    fn is_current(&self) -> bool;

    /// The sqlx connection.
    fn driver(&mut self) -> &mut (dyn Any + Send);
}
