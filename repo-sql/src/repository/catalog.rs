//! Keeping the catalog as the master has it, with what the options and the program add.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use arc_swap::{ArcSwap, ArcSwapOption};
use nearcopy_core::backend::{SETTINGS_LOG, blocking};
use nearcopy_core::{Catalog, Index, Result, Selection, TableSchema};
use tokio::sync::Mutex;

use crate::connection::{Lease, Pools};
use crate::server::{CurrentCatalog, Server};

const SECOND_LOOK: Duration = Duration::from_millis(200);

pub(super) struct CatalogCache {
    pub(super) current: CurrentCatalog,
    /// That of an earlier run, until the next one has been made from it.
    recalled: ArcSwapOption<Catalog>,
    selection: ArcSwap<Selection>,
    /// Its lock keeps an older reading of the catalog from replacing a newer one.
    basis: Mutex<Basis>,
}

/// What the catalog was made from, besides the options.
#[derive(Default)]
struct Basis {
    fingerprint: Option<String>,
    declared: BTreeMap<String, Declaration>,
    /// The names of all tables that the first reading found.
    first_seen: Option<BTreeSet<String>>,
}

/// What a program has declared for one table.
pub(super) struct Declaration {
    pub(super) version: Option<String>,
    pub(super) indexes: Vec<Index>,
}

impl CatalogCache {
    pub(super) fn new(selection: Selection) -> Self {
        Self {
            current: Arc::default(),
            recalled: ArcSwapOption::empty(),
            selection: ArcSwap::from_pointee(selection),
            basis: Mutex::default(),
        }
    }

    pub(super) fn selects(&self, table: &str) -> bool {
        self.selection.load().takes(table)
    }

    pub(super) fn hides_part_of(&self, copy: &TableSchema) -> bool {
        self.selection.load().hides_part_of(copy)
    }

    pub(super) fn recall(&self, earlier: Arc<Catalog>) {
        self.recalled.store(Some(earlier));
    }

    /// Takes effect at the next refresh.
    pub(super) async fn declare(&self, table: &str, declaration: Declaration) {
        let mut basis = self.basis.lock().await;
        basis.declared.insert(table.to_owned(), declaration);
        basis.fingerprint = None;
    }

    /// Takes effect at the next refresh or adoption.
    pub(super) async fn select(&self, selection: Selection) {
        let mut basis = self.basis.lock().await;
        self.selection.store(Arc::new(selection));
        basis.fingerprint = None;
    }

    /// Makes the catalog from one that another follower of this master has read.
    pub(super) async fn adopt(&self, carried: &Catalog) -> Result<Arc<Catalog>> {
        let mut basis = self.basis.lock().await;
        let tables = carried.tables();
        let selection = self.with_declarations(&basis, tables.iter().map(|table| &**table));
        let skipped = carried.skipped().clone();
        let fresh = blocking(move || Ok(selection.narrow(&Catalog::new(tables, skipped)))).await?;

        self.replace(fresh);
        self.recalled.store(None);
        basis.fingerprint = None;
        Ok(self.current.load_full())
    }

    pub(super) async fn refresh(&self, server: &dyn Server, pools: &Pools) -> Result<Arc<Catalog>> {
        let mut basis = self.basis.lock().await;
        let known = self.current.load_full();
        let fingerprint = server.fingerprint(pools).await?;
        let recalled = self.recalled.load_full();
        if fingerprint.is_some() && recalled.is_none() && fingerprint == basis.fingerprint {
            return Ok(known);
        }

        let mut lease = pools.background.lease().await?;
        let mut fresh = self.discover(server, &mut lease, &mut basis).await?;
        // MySQL leaves out a table while it is being altered, so a loss is believed only twice.
        if known.tables().iter().any(|table| fresh.get(&table.name).is_none()) {
            tokio::time::sleep(SECOND_LOOK).await;
            fresh = self.discover(server, &mut lease, &mut basis).await?;
        }

        let earlier = recalled.unwrap_or_else(|| known.clone());
        let fresh = blocking(move || fresh.succeeding(&earlier)).await?;
        self.recalled.store(None);

        self.replace(fresh);
        basis.fingerprint = fingerprint;
        Ok(self.current.load_full())
    }

    /// Takes `fresh` if it differs, and warns of what is newly wrong with the rules.
    fn replace(&self, fresh: Catalog) {
        let known = self.current.load_full();
        if fresh == *known {
            return;
        }

        let warnings = |catalog: &Catalog| {
            let slips = catalog.slips().messages.iter().cloned();
            Vec::from_iter(slips.chain(self.unused_version(catalog)))
        };
        let told = warnings(&known);
        for warning in warnings(&fresh).iter().filter(|warning| !told.contains(warning)) {
            tracing::warn!(target: SETTINGS_LOG, "{warning}");
        }
        self.current.store(Arc::new(fresh));
    }

    /// A mistyped version column would otherwise switch locking off without a word.
    pub(super) fn unused_version(&self, catalog: &Catalog) -> Option<String> {
        let name = &self.selection.load().version_column.clone()?;
        let tables = catalog.tables();
        let unused = !tables.is_empty() && tables.iter().all(|table| table.position(name).is_err());
        unused.then(|| format!("no table has the version column {name:?}"))
    }

    async fn discover(
        &self,
        server: &dyn Server,
        lease: &mut Lease,
        basis: &mut Basis,
    ) -> Result<Catalog> {
        let discovered = server.discover(lease, &self.selection.load_full()).await?;
        let selection = self.with_declarations(basis, discovered.iter().map(|found| &found.schema));
        let names = || discovered.iter().map(|found| found.schema.name.clone()).collect();
        let selection = selection.having_seen(basis.first_seen.get_or_insert_with(names).clone());
        blocking(move || Ok(selection.apply(&discovered))).await
    }

    fn with_declarations<'a>(
        &self,
        basis: &Basis,
        tables: impl Iterator<Item = &'a TableSchema>,
    ) -> Selection {
        let mut selection = Selection::clone(&self.selection.load());
        for table in tables {
            let Some(Declaration { version, indexes }) = basis.declared.get(&table.name) else {
                continue;
            };
            // A declaration outlives its columns, and must not keep the table from being used.
            let has = |name: &String| table.position(name).is_ok();
            let usable = |index: &&Index| index.columns.iter().all(|part| has(&part.column));
            let rules = selection.tables.entry(table.name.clone()).or_default();
            rules.version_column = rules.version_column.take().or(version.clone().filter(has));
            rules.indexes.extend(indexes.iter().filter(usable).cloned());
        }
        selection
    }
}
