//! An upsert: an update of the row if it can be locked, and otherwise an insert.
//!
//! The servers' own statements for it would update a row that has another unique key's value,
//! demand every `NOT NULL` column, or pass by the table's filter and version.

use nearcopy_core::backend::Mutation;
use nearcopy_core::{Error, ErrorKind, Key, Result, Table, Written};

use super::mutate::{Lock, Mutator};
use crate::connection::Statement;

/// How often another writer may insert the row first, and delete it again.
const RACES: usize = 4;

impl Mutator<'_> {
    pub(super) async fn upsert(&mut self, mutation: &Mutation, key: &Key) -> Result<Written> {
        let table = &mutation.table;
        // Two inserts deadlock if each waits for the other's lock on a gap.
        let mut may_exist = !self.dialect.abilities().locks_gaps
            || self.find(table, key, Lock::None).await?.is_some();

        let mut races = 0;
        loop {
            let locked = if may_exist { self.lock_for_update(table, key).await? } else { None };
            match locked {
                Some(row) if table.admits(&row) => {
                    return self.update_locked(mutation, key, Some(row)).await;
                }
                Some(_) => {
                    return Err(ErrorKind::DuplicateKey
                        .because("a row outside the table's filter has this key"));
                }
                None => {}
            }

            let insert = mutation.fallback(key)?;
            self.lease.execute("SAVEPOINT nearcopy_upsert").await?;
            match self.insert(&insert).await {
                Ok(written) => {
                    insert.check_generated(&written)?;
                    self.lease.execute("RELEASE SAVEPOINT nearcopy_upsert").await?;
                    return Ok(written);
                }
                // Another writer may have been first, or another row has an alternate key's value.
                Err(error) if error.kind() == ErrorKind::DuplicateKey && races < RACES => {
                    self.undo("nearcopy_upsert").await.map_err(|_| error)?
                }
                Err(error) if is_about_key(&error, table) => {
                    return Err(ErrorKind::Busy
                        .because("other writers keep inserting and deleting this row"));
                }
                Err(error) => return Err(error),
            }
            races += 1;
            may_exist = true;
        }
    }

    /// Returns to a savepoint, and ends it. That fails if the server has rolled back everything.
    pub(super) async fn undo(&mut self, savepoint: &str) -> Result<()> {
        self.lease
            .execute(Statement::verbatim(format!("ROLLBACK TO SAVEPOINT {savepoint}")))
            .await?;
        self.lease.execute(format!("RELEASE SAVEPOINT {savepoint}")).await.map(drop)
    }
}

/// Whether PostgreSQL has refused a duplicate of the table's own key. The others keep the row that
/// they clash with locked, so there it is found by the next attempt.
fn is_about_key(error: &Error, table: &Table) -> bool {
    let names = Vec::from_iter(table.key_columns().map(|column| column.name.as_str())).join(", ");
    // A trigger's duplicate may be in another table.
    error.kind() == ErrorKind::DuplicateKey
        && !table.has_triggers
        && error.message().replace('"', "").contains(&format!("({names})=("))
}
