//! Where each table is read from, or why it cannot be.

use std::sync::Arc;

use nearcopy_core::capability::DefineCapability;
use nearcopy_core::{Error, ErrorKind, Repository, RepositoryExt, Result, Table};

use crate::link::Link;
use crate::status::PARTLY_HIDDEN;
use crate::tables::{Record, Shelved, State, Tables};

pub(crate) struct Directory {
    replica: Arc<dyn Repository>,
    local_only: Option<Arc<dyn DefineCapability>>,
    tables: Arc<Tables>,
    link: Arc<Link>,
}

impl Directory {
    pub(crate) fn new(replica: Arc<dyn Repository>, tables: Arc<Tables>, link: Arc<Link>) -> Self {
        Self { local_only: replica.capability(), replica, tables, link }
    }

    pub(crate) fn is_local_only(&self, table: &str) -> bool {
        self.local_only.as_ref().is_some_and(|local| local.owns(table))
    }

    /// Whether `table` is a copy of the master's, or is meant to be.
    pub(crate) fn is_replicated(&self, table: &str) -> bool {
        !self.is_local_only(table) && !self.tables.is_kept_on_master(table)
    }

    /// The table with this name, wherever it is read from.
    pub(crate) fn table(&self, name: &str) -> Result<Table> {
        match self.replica.table(name) {
            Ok(table) => Ok(table),
            Err(_) if self.tables.is_kept_on_master(name) => match self.link.master.table(name) {
                Err(_) if !self.link.is_up() => Err(self.link.refusal()),
                found => found,
            },
            Err(error) => Err(self.explain_absence(name, error)),
        }
    }

    /// Replaces the replica's "no such table" with the reason that it has none yet.
    pub(crate) fn explain_absence(&self, name: &str, error: Error) -> Error {
        if error.kind() != ErrorKind::UnknownTable {
            return error;
        }

        let catalog = self.link.catalog();
        let is_left_out = |record: &Record| record.shelved == Some(Shelved::LeftOut);
        let reason = match self.tables.read(name, why_absent) {
            Some(_) if self.tables.is(name, is_left_out) => return error,
            Some(reason) => reason,
            None if !self.tables.is_ready() && catalog.tables().is_empty() => {
                let fleet = self.link.fleet.as_ref().and_then(|fleet| fleet.status().error);
                fleet.unwrap_or_else(|| self.link.refusal().message().to_owned())
            }
            None if catalog.get(name).is_some() => {
                "its first copy is about to be made; try again".to_owned()
            }
            None => return error,
        };
        ErrorKind::NotReady.because(reason).in_table(name)
    }
}

fn why_absent(record: &Record) -> String {
    match (&record.state, &record.failure) {
        (State::Skipped(reason), _) => format!("it is skipped: {reason}"),
        (_, Some(failure)) => format!("copying it failed: {}", failure.error.message()),
        (_, None) if record.shelved == Some(Shelved::PartlyHidden) => PARTLY_HIDDEN.to_owned(),
        (_, None) => {
            let rows = record.work.rows_loaded().unwrap_or(0);
            format!("its first copy is being made ({rows} rows so far); try again")
        }
    }
}
