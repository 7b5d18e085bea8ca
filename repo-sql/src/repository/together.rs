//! Many inserts, or many updates, in few statements.
//!
//! This is only a faster way to the same result. At anything unusual it is all undone, and the
//! writes are made one by one, which also tells which of them is at fault.

use std::collections::BTreeMap;

use nearcopy_core::backend::{Action, Mutation};
use nearcopy_core::{ErrorKind, Key, Result, Row, Table, Written};

use super::fit::check_kept;
use super::mutate::{Lock, Mutator, inserted_key};
use crate::statement::{Assignments, key_batches};

/// The most values in one insert. SQLite looks each up in a list of them all.
const MAX_VALUES: usize = 5000;
/// MySQL spells a byte in two, and refuses a statement past `max_allowed_packet`.
const MAX_BYTES: usize = 1 << 20;

impl Mutator<'_> {
    /// Applies mutations of one table that all do the same, or with `None` leaves no trace.
    pub(super) async fn apply_together(
        &mut self,
        mutations: &[Mutation],
    ) -> Result<Option<Vec<Written>>> {
        self.lease.execute("SAVEPOINT nearcopy_together").await?;
        let applied = match mutations.first().map(|first| &first.action) {
            Some(Action::Insert) => self.insert_all(mutations).await,
            _ => self.update_all(mutations).await,
        };

        let is_sound = |(mutation, written): (&Mutation, &Written)| {
            check_kept(self.dialect, mutation, written)
                .and(mutation.check_generated(written))
                .is_ok()
        };
        use ErrorKind::{Constraint, DuplicateKey, Invalid, NotFound, TooLarge};
        match applied {
            Ok(Some(results)) if mutations.iter().zip(&results).all(is_sound) => {
                self.lease.execute("RELEASE SAVEPOINT nearcopy_together").await?;
                Ok(Some(results))
            }
            Ok(_) => self.undo("nearcopy_together").await.map(|()| None),
            Err(error)
                if matches!(
                    error.kind(),
                    Constraint | DuplicateKey | Invalid | NotFound | TooLarge
                ) =>
            {
                self.undo("nearcopy_together").await.map(|()| None).map_err(|_| error)
            }
            Err(error) => Err(error),
        }
    }

    async fn insert_all(&mut self, mutations: &[Mutation]) -> Result<Option<Vec<Written>>> {
        let table = &mutations[0].table;
        // A trigger may give some rows keys of its own, and then they are not numbered in a run.
        let lacks_key = |mutation| inserted_key(mutation, 0).is_err();
        if table.has_triggers
            && !self.dialect.abilities().insert_returning
            && mutations.iter().any(lacks_key)
        {
            return Ok(None);
        }

        let rows = Vec::from_iter(mutations.iter().map(Mutation::insertion));

        let mut results = Vec::with_capacity(rows.len());
        while results.len() < rows.len() {
            let range = results.len()..results.len() + self.fitting(table, &rows[results.len()..]);
            let Some(stored) = self.insert_rows(&mutations[range.clone()], &rows[range]).await?
            else {
                return Ok(None);
            };
            results.extend(stored.into_iter().map(|row| Written::new(None, Some(row))));
        }
        Ok(Some(results))
    }

    /// How many of the first `rows` can share a statement.
    fn fitting(&self, table: &Table, rows: &[Assignments]) -> usize {
        let has_key = |row: &Assignments| {
            table.key.iter().all(|at| row.iter().any(|(set, value)| set == at && !value.is_null()))
        };
        let is_alike = |row: &Assignments| match self.dialect.abilities() {
            abilities if !abilities.default_in_values => {
                row.iter().map(|(at, _)| at).eq(rows[0].iter().map(|(at, _)| at))
            }
            abilities => abilities.insert_returning || has_key(row) == has_key(&rows[0]),
        };

        let mut values = 0;
        let mut weight = 0;
        let fitting = rows.iter().take_while(|row| {
            values += row.len();
            weight += row.iter().map(|(_, value)| value.weight()).sum::<usize>();
            !row.is_empty() && is_alike(row) && values <= MAX_VALUES && weight <= MAX_BYTES
        });
        fitting.count().max(1)
    }

    /// One statement. Each server returns, and numbers, the rows in the order that they are given in.
    async fn insert_rows(
        &mut self,
        mutations: &[Mutation],
        rows: &[Assignments],
    ) -> Result<Option<Vec<Row>>> {
        let table = &mutations[0].table;
        let abilities = self.dialect.abilities();
        self.refuse_rounding(table, &Vec::from_iter(rows.iter().flatten())).await?;
        let statement = self.writer().insert(table, rows);

        let keys = if abilities.insert_returning {
            let returned = self.lease.rows(&statement).await?;
            if returned.len() != rows.len() {
                return Ok(None);
            }
            if abilities.exact_returning && !table.has_triggers {
                return Ok(Some(returned));
            }
            Vec::from_iter(returned.iter().map(Row::key))
        } else {
            let first = self.lease.execute(statement).await?.inserted_id;
            let step: u64 = self.lease.one(self.dialect.numbering_step()).await?.required(0)?;
            let number =
                |place: u64| if first == 0 { 0 } else { first.saturating_add(place * step) };
            (0..)
                .zip(mutations)
                .map(|(place, mutation)| inserted_key(mutation, number(place)))
                .collect::<Result<_>>()?
        };
        self.find_each(table, &keys, Lock::None).await
    }

    async fn update_all(&mut self, mutations: &[Mutation]) -> Result<Option<Vec<Written>>> {
        let key = |mutation: &Mutation| match &mutation.action {
            Action::Update(key)
                if mutation.table.key.iter().all(|at| mutation.value(*at).is_none()) =>
            {
                Some(key.clone())
            }
            _ => None,
        };
        let Some(keys) = mutations.iter().map(key).collect::<Option<Vec<_>>>() else {
            return Ok(None);
        };

        let mut results = Vec::with_capacity(keys.len());
        for keys in key_batches(&keys) {
            let mutations = &mutations[results.len()..][..keys.len()];
            let Some(written) = self.update_rows(mutations, keys).await? else { return Ok(None) };
            results.extend(written);
        }
        Ok(Some(results))
    }

    async fn update_rows(
        &mut self,
        mutations: &[Mutation],
        keys: &[Key],
    ) -> Result<Option<Vec<Written>>> {
        let table = &mutations[0].table;
        let Some(old) = self.find_each(table, keys, Lock::Take).await? else { return Ok(None) };
        let assignments = |((mutation, key), row): ((&Mutation, &Key), &Row)| {
            mutation.assignments(
                &mutation.check(key, Some(row.clone()).filter(|row| table.admits(row)))?,
            )
        };
        let rows =
            mutations.iter().zip(keys).zip(&old).map(assignments).collect::<Result<Vec<_>>>()?;

        let mut distinct = rows[0].clone();
        distinct.extend(
            rows.iter().flatten().filter(|assignment| !rows[0].contains(assignment)).cloned(),
        );
        self.refuse_rounding(table, &distinct).await?;

        if self.lease.execute(self.writer().update_each(table, keys, &rows)).await?.rows
            != keys.len() as u64
        {
            return Ok(None);
        }
        let new = self.find_each(table, keys, Lock::Take).await?;
        Ok(new.map(|new| {
            old.into_iter().zip(new).map(|(old, new)| Written::new(Some(old), Some(new))).collect()
        }))
    }

    /// The row of each key, if each has one of its own that spells it alike.
    async fn find_each(
        &mut self,
        table: &Table,
        keys: &[Key],
        lock: Lock,
    ) -> Result<Option<Vec<Row>>> {
        let mut found = BTreeMap::new();
        for keys in key_batches(keys) {
            let rows =
                self.lease.rows(&self.writer().by_keys(table, keys, lock == Lock::Take)).await?;
            found.extend(rows.into_iter().map(|row| (row.key(), row)));
        }
        Ok(keys.iter().map(|key| found.remove(key)).collect())
    }
}
