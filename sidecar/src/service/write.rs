//! Writes: one row, a transaction, or all that a filter matches.

use std::sync::Arc;

use nearcopy_core::backend::uncancellable;
use nearcopy_core::{
    Commit, Error, Etag, Filter, Input, Query, Repository, Result, Row, TransactionOptions, Write,
};

use super::access::Rights;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Verb {
    Insert,
    Update,
    Delete,
}

/// One write as a caller gives it.
pub(crate) struct WriteRequest {
    pub(crate) verb: Verb,
    pub(crate) table: String,
    pub(crate) key: Option<Vec<Input>>,
    pub(crate) values: Vec<(String, Input)>,
    pub(crate) preconditions: Vec<Precondition>,
}

pub(crate) enum Precondition {
    /// The row need not have the version that the caller has read.
    AnyVersion,
    Etag(Etag),
}

pub(crate) struct Committed<T> {
    pub(crate) value: T,
    pub(crate) commit: Commit,
}

pub(crate) struct Writes {
    repository: Arc<dyn Repository>,
}

impl Writes {
    pub(super) fn new(repository: Arc<dyn Repository>) -> Self {
        Self { repository }
    }

    /// Returns the row as the master stored it, unless it was deleted.
    pub(crate) async fn write(
        &self,
        rights: &Rights,
        request: WriteRequest,
    ) -> Result<Committed<Option<Row>>> {
        let write = self.admit(rights, request)?;
        let Committed { value: mut rows, commit } = self.commit(vec![write]).await?;
        Ok(Committed { value: rows.pop().flatten(), commit })
    }

    /// Makes all the writes or none, and returns each one's row.
    pub(crate) async fn transact(
        &self,
        rights: &Rights,
        requests: Vec<WriteRequest>,
    ) -> Result<Committed<Vec<Option<Row>>>> {
        let admit = |(index, request)| {
            self.admit(rights, request)
                .map_err(|error| error.context(format_args!("operation {index}")))
        };
        let writes = requests.into_iter().enumerate().map(admit).collect::<Result<_>>()?;
        self.commit(writes).await
    }

    fn admit(&self, rights: &Rights, request: WriteRequest) -> Result<Write> {
        let WriteRequest { verb, table: name, key, values, preconditions } = request;
        rights.check(&name)?;
        let table = self.repository.table(&name)?;

        let mut write = match (verb, key) {
            (Verb::Insert, None) => Write::insert(name),
            (Verb::Update, Some(key)) => Write::update(name, table.parse_key(&key)?),
            (Verb::Delete, Some(key)) => Write::delete(name, table.parse_key(&key)?),
            (Verb::Insert, Some(_)) => {
                return Err(Error::invalid("an insert takes its key in the row"));
            }
            (_, None) => return Err(Error::invalid("an update or delete needs a key")),
        };
        for (column, value) in values {
            write = write.set(column, value);
        }
        for precondition in preconditions {
            write = match precondition {
                Precondition::AnyVersion => write.any_version(),
                Precondition::Etag(etag) => write.if_match(etag),
            };
        }
        Ok(write)
    }

    /// A write goes on if its caller hangs up, so that it is never cut off between its commits.
    async fn commit(&self, writes: Vec<Write>) -> Result<Committed<Vec<Option<Row>>>> {
        let repository = self.repository.clone();
        let (written, commit) =
            uncancellable(async move { repository.write_all(&writes).await }).await?;
        Ok(Committed { value: written.into_iter().map(|written| written.new).collect(), commit })
    }

    /// Deletes the rows that pass `filter`, and counts them. To go without one, `all` must be set.
    pub(crate) async fn delete_where(
        &self,
        rights: &Rights,
        table: &str,
        filter: Option<Filter>,
        all: bool,
    ) -> Result<Committed<u64>> {
        rights.check(table)?;
        if filter.is_none() && !all {
            return Err(Error::invalid("a delete needs a filter, or \"all\": true").in_table(table));
        }

        let everything = Query::new(table);
        let query = filter.map(|filter| everything.and(filter));
        let resolved = self.repository.resolve(query.as_ref().unwrap_or(&everything))?;
        resolved.tables().iter().try_for_each(|table| rights.check(table))?;

        let repository = self.repository.clone();
        uncancellable(async move {
            let transaction = repository.begin(TransactionOptions::default()).await?;
            let deleted = match query {
                Some(query) => query.delete_in(&*transaction).await?,
                None => transaction.truncate(everything.table()).await?,
            };
            Ok(Committed { value: deleted, commit: transaction.commit().await? })
        })
        .await
    }
}
