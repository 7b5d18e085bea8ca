//! All that a member needs to start reading the log at one place.

use std::collections::BTreeMap;
use std::time::SystemTime;

use nearcopy_core::backend::{LogPlace, LogPoint};
use nearcopy_core::{Catalog, Result, Selection, Table, TableSchema};
use serde::{Deserialize, Serialize};

use super::damaged;

/// What a fleet is a copy of. Its first relay sets it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Charter {
    /// What the master answers a probe with.
    pub(crate) identity: String,
    pub(crate) database: String,
    pub(crate) user: String,
    pub(crate) selection: Selection,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Listed {
    pub(crate) shape: u64,
    pub(crate) schema: TableSchema,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct SnapshotInfo {
    pub(crate) object: String,
    /// The subjects that the object is stored under.
    pub(crate) subjects: Vec<String>,
    pub(crate) shape: u64,
    pub(crate) epoch: Option<u64>,
    /// The table had these rows here.
    pub(crate) place: LogPlace,
    /// About when that was, by its writer's clock.
    pub(crate) time: SystemTime,
    pub(crate) rows: u64,
    pub(crate) bytes: u64,
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Directory {
    pub(crate) charter: Charter,
    /// Where it is in the log. Its writer cannot know the place, which a reader fills in.
    pub(crate) point: LogPoint,
    /// Where the latest terms of this history began, oldest first.
    pub(crate) terms: Vec<LogPlace>,
    pub(crate) tables: Vec<Listed>,
    pub(crate) skipped: BTreeMap<String, String>,
    pub(crate) snapshots: BTreeMap<String, SnapshotInfo>,
}

impl Directory {
    pub(crate) fn parse(json: &str, place: LogPlace) -> Result<Self> {
        let mut directory: Self = serde_json::from_str(json).map_err(damaged)?;
        directory.point.place = place;
        Ok(directory)
    }

    pub(crate) fn catalog(&self) -> Result<Catalog> {
        let tables = self.tables.iter().map(|listed| Table::new(listed.schema.clone()));
        Ok(Catalog::new(tables.collect::<Result<Vec<_>>>()?, self.skipped.clone()))
    }

    /// Whether the log has come here by way of `place`.
    pub(crate) fn descends_from(&self, place: LogPlace) -> bool {
        let mut terms = self.terms.iter().skip_while(|start| start.term != place.term);
        let is_listed = terms.next().is_some();
        let last = terms.next().map_or(self.point.place.sequence, |next| next.sequence - 1);
        is_listed && place.sequence <= last
    }
}
