//! A transaction on the model server.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use futures::{StreamExt, stream};
use nearcopy_core::backend::Mutation;
use nearcopy_core::{
    Catalog, Commit, Error, ErrorKind, Key, Plan, Query, Reader, Result, Row, Rows, Transaction,
    Write, Written,
};
use parking_lot::Mutex;

use super::connection::{Connection, select};
use super::network::{call, delay, travel, unreachable};
use super::server::{self, Author, Server};
use super::statement::Statement;
use crate::executor::{Owner, below, clock, one_in, sleep_millis, spawn_for};
use crate::scenario::Fault;
use crate::schema::Kind;
use crate::world::World;

/// How often a statement tries for its locks before it gives up, as it would in a deadlock.
const LOCK_ATTEMPTS: usize = 8;

pub(super) struct ModelTransaction {
    connection: Connection,
    author: Author,
    /// Taken by the commit, which the server finishes whatever becomes of the client.
    id: Option<u64>,
    /// What its reads see, from the first on.
    snapshot: Mutex<Option<Arc<server::Rows>>>,
    /// Since when the server has been waiting for the client, with locks held.
    idle_since: Mutex<Option<Duration>>,
}

impl ModelTransaction {
    pub(super) async fn begin(connection: Connection) -> Result<Self> {
        call(&connection.world, |_| Ok(())).await?;
        let id = connection.world.server.lock().begin();
        Ok(Self {
            author: connection.author(),
            id: Some(id),
            snapshot: Mutex::default(),
            idle_since: Mutex::default(),
            connection,
        })
    }

    fn world(&self) -> &Arc<World> {
        &self.connection.world
    }

    async fn execute<T>(&self, run: impl Fn(&mut Statement<'_>) -> Result<T>) -> Result<T> {
        let id = self.id.unwrap();
        let attempt = |server: &mut Server| {
            let work = server.open.get(&id).ok_or_else(unreachable)?.clone();
            let mut statement =
                Statement { scenario: server.scenario(), committed: &server.rows, work };
            let result = run(&mut statement);

            let work = statement.work;
            if server.is_locked(id, &work.locks) {
                return Ok(None);
            }
            server.open.insert(id, work);
            Ok(Some(result))
        };

        self.end_idle_time();
        for _ in 0..LOCK_ATTEMPTS {
            if let Some(result) = call(self.world(), attempt).await? {
                *self.idle_since.lock() = Some(clock());
                return result;
            }
        }
        Err(ErrorKind::Busy.because("a row is locked"))
    }

    fn end_idle_time(&self) {
        if let Some(since) = self.idle_since.lock().take()
            && self.author != Author::Other
        {
            self.world().checker.lock().locks_were_held_idle(clock() - since);
        }
    }

    async fn mutate(&self, mutation: &Mutation) -> Result<Written> {
        if !self.world().server.lock().has_columns_of(&mutation.table) {
            return Err(ErrorKind::SchemaChanged.because("a column is gone"));
        }
        self.execute(|statement| statement.mutate(mutation)).await
    }

    /// Runs one update and commits. With no row, nothing was written.
    pub(super) async fn run_alone(self, update: Mutation) -> Result<Option<Row>> {
        match self.mutate(&update).await {
            Ok(written) => Box::new(self).commit().await.map(|_| written.new),
            Err(error) if error.is_retryable() => Err(error),
            Err(_) => Ok(None),
        }
    }

    async fn rows(&self, table: &str) -> Result<Vec<Row>> {
        let table = self.table(table)?;
        let read = |server: &mut Server| {
            let snapshot = self.snapshot.lock().get_or_insert_with(|| server.rows.clone()).clone();
            select(server, &snapshot, &table)
        };
        call(self.world(), read).await
    }

    async fn query(&self, query: &Query) -> Result<Vec<Row>> {
        let resolved = self.resolve(query)?;
        let mut rows = self.rows(query.table()).await?;
        rows.retain(|row| resolved.filter.matches_alone(row));
        rows.truncate(resolved.limit.map_or(usize::MAX, |limit| limit as usize));
        Ok(rows)
    }
}

/// The server's side of a commit. One that `stalls` lands long after the client has given up.
async fn finish(world: Arc<World>, id: u64, author: Author, stalls: bool) -> Result<()> {
    if stalls {
        sleep_millis(below(3000)).await;
    }
    if travel(&world).await.is_err() || (stalls && one_in(3)) {
        world.server.lock().roll_back(id);
    }
    let number = world.server.lock().log_commit(id, author).ok_or_else(unreachable)?;
    world.record(format_args!("master logs #{number} {}", {
        let committed = &world.server.lock().log[number - 1];
        format!("at {} by {author:?}: {:?}", committed.position.0, committed.work.written)
    }));

    delay().await;
    world.server.lock().show_commit(id);
    world.record(format_args!("master shows #{number}"));
    Ok(())
}

fn unknown(_: Error) -> Error {
    ErrorKind::OutcomeUnknown.because("the commit was sent, and no reply came")
}

#[async_trait]
impl Reader for ModelTransaction {
    fn catalog(&self) -> Arc<Catalog> {
        self.connection.catalog()
    }

    async fn get(&self, table: &str, key: &Key) -> Result<Option<Row>> {
        Ok(self.rows(table).await?.into_iter().find(|row| row.key() == *key))
    }

    async fn fetch(&self, query: &Query) -> Result<Rows> {
        Ok(stream::iter(self.query(query).await?).map(Ok).boxed())
    }

    async fn count(&self, query: &Query) -> Result<u64> {
        Ok(self.query(query).await?.len() as u64)
    }

    async fn explain(&self, query: &Query) -> Result<Plan> {
        self.connection.explain(query).await
    }
}

#[async_trait]
impl Transaction for ModelTransaction {
    async fn write(&self, write: &Write) -> Result<Written> {
        self.mutate(&write.resolve(&self.catalog())?).await
    }

    async fn truncate(&self, table: &str) -> Result<u64> {
        self.execute(|statement| Ok(statement.truncate(Kind::named(table), self.author))).await
    }

    async fn next_value(&self, _: &str, _: &str) -> Result<i64> {
        Err(ErrorKind::Unsupported.because("the model has no sequences"))
    }

    async fn savepoint(&self) -> Result<()> {
        Err(ErrorKind::Unsupported.because("the model has no savepoints"))
    }

    async fn end_savepoint(&self, _: bool) -> Result<()> {
        self.savepoint().await
    }

    fn token(&self) -> Option<String> {
        self.id.map(|id| id.to_string())
    }

    async fn commit(mut self: Box<Self>) -> Result<Commit> {
        self.end_idle_time();
        let world = self.world().clone();
        let is_lost = self.author != Author::Other && world.strikes(Fault::ReplyIsLost, 12);

        let stalls = is_lost && one_in(6);
        let on_server = finish(world.clone(), self.id.take().unwrap(), self.author, stalls);
        let finished = spawn_for(Owner::default(), on_server);
        if is_lost {
            delay().await;
            return Err(unknown(unreachable()));
        }

        finished.await.unwrap().map_err(unknown)?;
        if one_in(6) {
            // The gap between the two commits is where most races are.
            sleep_millis(below(100)).await;
        }
        travel(&world).await.map_err(unknown)?;
        Ok(Commit::default())
    }
}

impl Drop for ModelTransaction {
    fn drop(&mut self) {
        if let Some(id) = self.id {
            self.end_idle_time();
            self.world().server.lock().roll_back(id);
        }
    }
}
