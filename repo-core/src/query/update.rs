//! Updating the rows that a query finds, in steps of bounded size.

use futures::StreamExt;

use super::Query;
use super::delete::{STEP_BYTES, next_step};
use crate::write::batch::{PATIENCE, past_deadlocks};
use crate::{
    Commit, Error, ErrorKind, Input, Key, Repository, Result, Row, Table, Transaction,
    TransactionOptions, Value, Write,
};

/// What to change in each of many rows.
///
/// ```
/// # use nearcopy_core::Update;
/// let restock = Update::new().set("state", "listed").add("stock", 10);
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Update(pub(crate) Write);

impl Default for Update {
    fn default() -> Self {
        Self(Write::update("", Key::from_iter([])).any_version())
    }
}

impl Update {
    /// One that changes nothing so far.
    pub fn new() -> Self {
        Self::default()
    }

    /// Sets a column.
    pub fn set(self, column: impl Into<String>, value: impl Into<Input>) -> Self {
        Self(self.0.set(column, value))
    }

    /// Adds to a number, as [`Write::add`] does.
    pub fn add(self, column: impl Into<String>, amount: impl Into<Input>) -> Self {
        Self(self.0.add(column, amount))
    }

    /// About how many bytes it holds.
    fn weight(&self) -> usize {
        size_of::<Write>() + postcard::experimental::serialized_size(&self.0.asked()).unwrap_or(0)
    }

    /// Refuses what is wrong with it, even if no row should match.
    fn check(&self, table: &Table) -> Result<()> {
        let no_key = table.key.iter().map(|_| Value::Null).collect();
        let mutation = self.0.aimed_at(&table.name, &no_key).resolve_in(table)?;

        let is_fixed = |at: &usize| {
            table.columns[*at].generated || table.version.is_some_and(|(version, _)| version == *at)
        };
        match (0..table.columns.len()).filter(is_fixed).find(|at| mutation.value(*at).is_some()) {
            Some(at) => Err(table.columns[at]
                .blame(Error::invalid("it is the version, or generated, so cannot be set"))),
            None if self.0.columns().next().is_none() => {
                Err(Error::invalid("an update needs a column to set"))
            }
            None => Ok(()),
        }
    }
}

impl Query {
    /// Updates every row that matches, in one transaction, and returns how many there were. Each
    /// gets a new version.
    pub async fn update_all(
        &self,
        repository: &(impl Repository + ?Sized),
        update: &Update,
    ) -> Result<(u64, Commit)> {
        past_deadlocks(PATIENCE, || async {
            let transaction = repository.begin(TransactionOptions::default()).await?;
            let updated = self.update_in(&*transaction, update).await?;
            Ok((updated, transaction.commit().await?))
        })
        .await
    }

    /// The same, as part of `transaction`. A row must still match once it is locked.
    pub async fn update_in(
        &self,
        transaction: &(impl Transaction + ?Sized),
        update: &Update,
    ) -> Result<u64> {
        let table = transaction.table(&self.table)?;
        table.require_writable()?;
        update.check(&table).map_err(|error| error.in_table(&table.name))?;

        // A fetch is not moved by later writes, so no row is updated twice.
        let mut rows = transaction.fetch(&self.select_all().for_update()).await?.fuse();
        // Each write holds the new values, which may be large.
        let most_writes = (STEP_BYTES / update.weight()).max(1);
        let mut updated = 0;
        loop {
            let step = next_step(&mut rows).await?;
            if step.is_empty() {
                return Ok(updated);
            }
            for rows in step.chunks(most_writes) {
                updated += update_step(transaction, update, rows).await?;
            }
        }
    }
}

async fn update_step(
    transaction: &(impl Transaction + ?Sized),
    update: &Update,
    rows: &[Row],
) -> Result<u64> {
    let writes =
        Vec::from_iter(rows.iter().map(|row| update.0.aimed_at(&row.table().name, &row.key())));
    if let Some(written) = transaction.write_together(&writes).await? {
        return Ok(written.len() as u64);
    }

    let mut updated = 0;
    for (write, row) in writes.iter().zip(rows) {
        match transaction.write(write).await {
            Ok(_) => updated += 1,
            // A trigger of an earlier row has deleted it.
            Err(error) if error.kind() == ErrorKind::NotFound => {}
            Err(error) => return Err(error.at_key(row.key())),
        }
    }
    Ok(updated)
}
