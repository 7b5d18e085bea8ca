//! Transactions on a master.

use std::sync::Arc;

use async_trait::async_trait;
use nearcopy_core::capability::Request;
use nearcopy_core::{
    Catalog, Commit, Error, ErrorKind, Key, Plan, Query, Reader, Result, Row, Rows, Table,
    Transaction, TransactionOptions, Write, Written,
};
use tokio::sync::Mutex;

use super::database::Database;
use super::lend::SqlConnectionCapability;
use super::mutate::Mutator;
use super::session::Session;
use crate::connection::Lease;

pub(super) struct SqlTransaction {
    database: Arc<Database>,
    token: Option<String>,
    read_only: bool,
    session: Arc<Mutex<Session>>,
}

impl SqlTransaction {
    pub(super) async fn begin(
        database: Arc<Database>,
        options: TransactionOptions,
    ) -> Result<Self> {
        let attempt = async || {
            let mut lease = match options.read_only {
                true => database.pools.lease_for_reading().await?,
                false => database.pools.foreground.lease().await?,
            };
            lease.in_transaction = true;
            let begun = database.server.begin(&mut lease, options).await;
            Result::<_>::Ok(begun.map(|token| (lease, token)))
        };
        let (mut lease, token) = match attempt().await? {
            // The connection may have died while it was idle.
            Err(error) if error.kind() == ErrorKind::MasterUnavailable => attempt().await??,
            begun => begun?,
        };

        let token = token.or(lease.connection()?.session().map(str::to_owned));
        let session = Arc::new(Mutex::new(Session::new(lease)));
        Ok(Self { database, token, read_only: options.read_only, session })
    }

    async fn call<T>(&self, call: impl AsyncFnOnce(&mut Lease) -> Result<T>) -> Result<T> {
        self.session.lock().await.call(call).await
    }

    fn mutator<'a>(&'a self, lease: &'a mut Lease) -> Mutator<'a> {
        Mutator { dialect: self.database.dialect(), lease }
    }

    fn writable(&self, table: &str) -> Result<Table> {
        let table = self.table(table)?;
        if self.read_only {
            return Err(Error::invalid("the transaction is read-only"));
        }
        table.require_writable().map(|()| table)
    }
}

#[async_trait]
impl Reader for SqlTransaction {
    fn catalog(&self) -> Arc<Catalog> {
        self.database.catalog.current.load_full()
    }

    async fn get(&self, table: &str, key: &Key) -> Result<Option<Row>> {
        self.table(table)?.coerce_key(key)?;
        self.call(async |lease| self.database.get(lease, table, key).await).await
    }

    async fn fetch(&self, query: &Query) -> Result<Rows> {
        self.explain(query).await?;
        self.call(async |lease| self.database.fetch(lease, query).await).await
    }

    async fn count(&self, query: &Query) -> Result<u64> {
        self.explain(query).await?;
        self.call(async |lease| self.database.count(lease, query).await).await
    }

    async fn explain(&self, query: &Query) -> Result<Plan> {
        self.database.explain(query)
    }
}

#[async_trait]
impl Transaction for SqlTransaction {
    async fn write(&self, write: &Write) -> Result<Written> {
        self.writable(write.table())?;
        let mutation = write.resolve(&self.catalog())?;
        let written = self.call(async |lease| self.mutator(lease).apply(&mutation).await);
        written.await.map_err(|error| error.in_table(write.table()))
    }

    async fn write_together(&self, writes: &[Write]) -> Result<Option<Vec<Written>>> {
        let Some(table) = writes.first().map(Write::table) else { return Ok(None) };
        self.writable(table)?;
        let catalog = self.catalog();
        let Ok(mutations) =
            writes.iter().map(|write| write.resolve(&catalog)).collect::<Result<Vec<_>>>()
        else {
            return Ok(None);
        };

        let written = self.call(async |lease| self.mutator(lease).apply_together(&mutations).await);
        written.await.map_err(|error| error.in_table(table))
    }

    async fn delete_keys(&self, table: &str, keys: &[Key]) -> Result<Vec<Row>> {
        let table = self.writable(table)?;
        let keys: Vec<_> = keys
            .iter()
            .map(|key| Ok(table.coerce_key(key)?.into_owned()))
            .collect::<Result<_>>()?;
        let deleted = self.call(async |lease| self.mutator(lease).delete_keys(&table, &keys).await);
        deleted.await.map_err(|error| error.in_table(&table.name))
    }

    async fn truncate(&self, table: &str) -> Result<u64> {
        let statement = self.database.writer().delete_all(&self.writable(table)?)?;
        self.call(async |lease| Ok(lease.execute(statement).await?.rows))
            .await
            .map_err(|error| error.in_table(table))
    }

    async fn next_value(&self, _: &str, sequence: &str) -> Result<i64> {
        self.call(async |lease| self.database.server.next_value(lease, sequence).await).await
    }

    async fn savepoint(&self) -> Result<()> {
        self.session.lock().await.savepoint().await
    }

    async fn end_savepoint(&self, keep: bool) -> Result<()> {
        self.session.lock().await.end_savepoint(keep).await
    }

    async fn provide(&self, request: &mut Request) -> Result<()> {
        request.offer::<dyn SqlConnectionCapability>(self.session.clone());
        Ok(())
    }

    fn token(&self) -> Option<String> {
        self.token.clone()
    }

    async fn lasting_token(&self) -> Result<Option<String>> {
        self.call(async |lease| self.database.server.lasting_token(lease).await).await
    }

    async fn commit(self: Box<Self>) -> Result<Commit> {
        self.session.lock().await.commit().await
    }
}

impl Drop for SqlTransaction {
    fn drop(&mut self) {
        if let Ok(mut session) = self.session.try_lock() {
            session.release();
        }
    }
}
