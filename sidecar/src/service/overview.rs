//! The status, and descriptions of tables.

use std::sync::Arc;

use nearcopy_core::backend::Hop;
use nearcopy_core::capability::{
    CacheStats, CacheStatsCapability, FleetCapability, FleetMember, HealthCapability, IndexInfo,
    IndexInfoCapability, Status,
};
use nearcopy_core::{Catalog, Error, ErrorKind, Repository, RepositoryExt, Result, Table};

use super::access::Rights;
use super::discretion;

pub(crate) struct Report {
    /// It lists only the tables that the caller may see.
    pub(crate) status: Status,
    pub(crate) is_ready: bool,
    pub(crate) cache: Option<CacheStats>,
}

pub(crate) struct Description {
    pub(crate) table: Table,
    pub(crate) indexes: Vec<IndexInfo>,
    /// Those to tables that the caller may see.
    pub(crate) joins: Vec<Hop>,
}

pub(crate) struct Overview {
    repository: Arc<dyn Repository>,
    health: Arc<dyn HealthCapability>,
}

impl Overview {
    pub(super) fn new(repository: Arc<dyn Repository>) -> Result<Self> {
        Ok(Self { health: repository.require()?, repository })
    }

    /// Fails while no traffic should be sent here.
    pub(crate) fn require_ready(&self) -> Result<()> {
        let cause = if !self.health.is_ready() {
            "the first copy is not whole yet"
        } else if self.health.status().rules.includes_nothing {
            "--table (`include`) matches none of the master's tables"
        } else {
            return Ok(());
        };
        Err(ErrorKind::NotReady.because(format!("{cause}; see /v1/status")))
    }

    pub(crate) fn report(&self, rights: &Rights) -> Report {
        let is_filled = self.health.is_ready();
        let mut status = self.health.status();
        let is_ready = is_filled && !status.rules.includes_nothing;
        status.tables.retain(|table| rights.covers(&table.name));
        for table in &mut status.tables {
            table.reason = table.reason.take().map(|reason| discretion::reason_for(rights, reason));
        }
        if !rights.sees_configuration() {
            status.rules.errors.clear();
        }

        let cache = self.repository.capability::<dyn CacheStatsCapability>();
        Report { status, is_ready, cache: cache.map(|cache| cache.stats()) }
    }

    /// `error`, without the names in it that the caller may not see.
    pub(crate) fn error_for(&self, rights: &Rights, error: Error) -> Error {
        discretion::error_for(rights, error, &self.repository.catalog())
    }

    /// The members of the fleet, if there is one. It asks the relay, so no scrape should.
    pub(crate) async fn members(&self) -> Option<Vec<FleetMember>> {
        Some(self.repository.capability::<dyn FleetCapability>()?.members().await)
    }

    pub(crate) fn has_table(&self, name: &str) -> bool {
        self.repository.catalog().get(name).is_some()
    }

    pub(crate) fn tables(&self, rights: &Rights) -> Vec<Description> {
        let catalog = self.repository.catalog();
        let tables = catalog.tables().into_iter().filter(|table| rights.covers(&table.name));
        tables.map(|table| self.describe(table, &catalog, rights)).collect()
    }

    pub(crate) fn table(&self, rights: &Rights, name: &str) -> Result<Description> {
        rights.check(name)?;
        Ok(self.describe(self.repository.table(name)?, &self.repository.catalog(), rights))
    }

    fn describe(&self, table: Table, catalog: &Catalog, rights: &Rights) -> Description {
        let info = self.repository.capability::<dyn IndexInfoCapability>();
        let indexes = info.and_then(|info| info.indexes(&table.name).ok()).unwrap_or_default();

        let hops = catalog
            .joins(&table.name)
            .iter()
            .filter_map(|join| catalog.hop(&table, &join.name).ok());
        let joins = hops.filter(|hop| rights.covers(&hop.target.name)).collect();
        Description { table, indexes, joins }
    }
}
