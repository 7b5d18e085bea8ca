//! The publication: which tables the server sends changes of.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

use nearcopy_core::backend::Coverage;
use nearcopy_core::capability::{Finding, Severity};
use nearcopy_core::{Catalog, Error, ErrorKind, Result, Table};
use parking_lot::Mutex;

use super::joining::Joining;
use super::published::{CurrentOwners, Origin, Published, origin};
use crate::connection::{Lease, Statement};
use crate::dialect::Dialect;
use crate::options::Follow;
use crate::postgres::dialect::PostgresDialect;
use crate::postgres::native::is_partitioned;

/// A publication with this name is taken to be meant for all sidecars.
const SHARED: &str = "nearcopy";
const WITH: &str = "WITH (publish_via_partition_root = true)";
const PUBLICATIONS: &str = "
    SELECT pubname::text, pubinsert AND pubupdate AND pubdelete AND pubtruncate, pubviaroot FROM pg_publication
    WHERE pubname IN ($1, $2) ORDER BY pubname = $1 DESC";
const DROP_IDLE_SLOT: &str = "
    SELECT pg_drop_replication_slot(slot_name)::text FROM pg_replication_slots WHERE slot_name = $1 AND NOT active";

pub(super) struct Publication {
    pub(super) name: String,
    /// Whether nearcopy makes and changes it.
    pub(super) ours: bool,
    pub(super) exists: bool,
    complete: bool,
    /// Whether it sends the rows of a partition as those of its root.
    has_roots: bool,
}

impl Publication {
    fn quoted(&self) -> String {
        PostgresDialect.quote(&self.name)
    }

    /// The next statement that it takes to publish `table`.
    fn addition(&self, table: &Table) -> String {
        if is_partitioned(table) && !self.has_roots {
            return format!(
                "ALTER PUBLICATION {} SET (publish_via_partition_root = true)",
                self.quoted()
            );
        }
        format!("ALTER PUBLICATION {} ADD TABLE {}", self.quoted(), PostgresDialect.source(table))
    }

    fn narrowing(&self) -> String {
        format!("publication {} leaves out some of its rows or columns", self.quoted())
    }

    /// Adds the tables that can be followed, and takes out all others. Tells whether it added any.
    async fn amend(
        &self,
        lease: &mut Lease,
        catalog: &Catalog,
        published: &BTreeMap<Origin, Published>,
        refusals: &mut BTreeMap<String, Error>,
    ) -> Result<bool> {
        let mut unwanted = BTreeSet::from_iter(published.keys());
        let mut has_added = false;
        for table in catalog.tables().iter().filter(|table| table.unfollowable.is_none()) {
            if unwanted.remove(&origin(table)) {
                continue;
            }
            match alter(lease, &self.addition(table)).await? {
                Some(error) => _ = refusals.insert(table.name.clone(), error),
                None => has_added = true,
            }
        }

        // A published table that has no replica identity would refuse the master's own updates.
        for [schema, name] in unwanted {
            let table =
                format!("{}.{}", PostgresDialect.quote(schema), PostgresDialect.quote(name));
            let removal = format!("ALTER PUBLICATION {} DROP TABLE ONLY {table}", self.quoted());
            if let Some(error) = alter(lease, &removal).await? {
                tracing::warn!(%error, table, "cannot take a table out of the publication");
            }
        }
        Ok(has_added)
    }
}

/// Finds the publication for a slot, and keeps it up to date if it is ours.
pub(super) struct Publisher {
    follow: Follow,
    joining: tokio::sync::Mutex<Joining>,
    pub(super) owners: CurrentOwners,
    names: Mutex<Names>,
}

/// Which publication is used can change, as when a shared one is made, and a feed keeps its own.
#[derive(Default)]
struct Names {
    streamed: Option<String>,
    enrolled_in: Option<String>,
}

impl Publisher {
    pub(super) fn new(follow: Follow) -> Self {
        Self {
            follow,
            joining: Default::default(),
            owners: CurrentOwners::default(),
            names: Mutex::default(),
        }
    }

    /// The name of the publication for a feed that is about to connect.
    pub(super) async fn choose_for_feed(&self, lease: &mut Lease) -> Result<String> {
        let name = self.publication(lease).await?.name;
        *self.names.lock() = Names { streamed: Some(name.clone()), enrolled_in: None };
        Ok(name)
    }

    /// Whether the feed connected with another publication than the one that has the tables now.
    pub(super) fn has_left_the_feed(&self) -> bool {
        let Names { streamed, enrolled_in } = &*self.names.lock();
        streamed.as_ref().zip(enrolled_in.as_ref()).is_some_and(|(streamed, used)| streamed != used)
    }

    pub(super) async fn publication(&self, lease: &mut Lease) -> Result<Publication> {
        let (given, slot) = (self.follow.publication.as_deref(), self.follow.slot.as_str());
        let found = lease
            .query(Statement::with(PUBLICATIONS, [given.unwrap_or(slot), given.unwrap_or(SHARED)]))
            .await?;
        let name = found.first().map_or(given.unwrap_or(slot).to_owned(), |found| found.text(0));
        let ours = given.is_none() && name != SHARED;
        Ok(Publication {
            name,
            ours,
            exists: !found.is_empty(),
            complete: found.iter().take(1).all(|found| found.flag(1)),
            has_roots: found.iter().take(1).all(|found| found.flag(2)),
        })
    }

    fn creation(&self, name: &str, catalog: &Catalog) -> String {
        let followable = catalog.tables().into_iter().filter(|table| table.unfollowable.is_none());
        let tables: Vec<_> = followable.map(|table| PostgresDialect.source(&table)).collect();
        format!(
            "CREATE PUBLICATION {} FOR TABLE {} {WITH};",
            PostgresDialect.quote(name),
            tables.join(", ")
        )
    }

    /// Brings our own publication in line with `catalog`, and tells what it does for each table.
    pub(super) async fn publish(
        &self,
        lease: &mut Lease,
        catalog: &Catalog,
        enrolled: &BTreeMap<String, u64>,
    ) -> Result<BTreeMap<String, Coverage>> {
        let mut joining = self.joining.lock().await;
        let publication = self.ensure_publication(lease, catalog).await?;
        let mut published = Published::read(lease, &publication.name).await?;
        let mut refusals = BTreeMap::new();
        if publication.ours && publication.amend(lease, catalog, &published, &mut refusals).await? {
            published = Published::read(lease, &publication.name).await?;
        }

        self.names.lock().enrolled_in = Some(publication.name.clone());
        let has_left_the_feed = self.has_left_the_feed();

        let mut coverage = BTreeMap::new();
        let mut owners = HashMap::new();
        for table in catalog.tables() {
            let entry = published.get(&origin(&table));
            owners.extend(entry.map(|entry| (entry.oid, table.name.clone())));

            let epoch = match (&table.unfollowable, entry) {
                (Some(reason), _) => Err(reason.clone()),
                _ if has_left_the_feed => {
                    Err(format!("the feed is moving to publication {}", publication.quoted()))
                }
                (None, None) => Err(match refusals.get(&table.name) {
                    Some(error) => format!("it cannot be published: {error}"),
                    None => format!("it is not published; run {}", publication.addition(&table)),
                }),
                (None, Some(entry)) if !entry.covers(&table) => Err(publication.narrowing()),
                (None, Some(Published { epoch, .. }))
                    if enrolled.get(&table.name) != Some(epoch)
                        && joining.has_earlier_writers(lease, &table, *epoch).await? =>
                {
                    Err("a transaction that wrote to it before it was published is still open"
                        .into())
                }
                (None, Some(entry)) => Ok(entry.epoch),
            };
            let logged = |epoch| Coverage::Logged { epoch };
            coverage.insert(table.name.clone(), epoch.map_or_else(Coverage::LeftOut, logged));
        }

        if owners != **self.owners.load() {
            self.owners.store(Arc::new(owners));
        }
        Ok(coverage)
    }

    /// The publication, which is made if it is ours and missing. Fails if it cannot serve.
    async fn ensure_publication(
        &self,
        lease: &mut Lease,
        catalog: &Catalog,
    ) -> Result<Publication> {
        let publication = self.publication(lease).await?;
        let quoted = publication.quoted();
        if !publication.exists && publication.ours {
            // A slot cannot read past the part of the log in which its publication did not exist.
            lease.execute(Statement::with(DROP_IDLE_SLOT, [self.follow.slot.as_str()])).await?;
            let hint = |error: Error| {
                error
                    .context(format_args!("have an owner run `{}`", self.creation(SHARED, catalog)))
            };
            lease.execute(format!("CREATE PUBLICATION {quoted} {WITH}")).await.map_err(hint)?;
        } else if !publication.exists || !publication.complete {
            return Err(Error::invalid(format!(
                "publication {quoted} must exist, and publish insert, update, delete and truncate"
            )));
        }
        Ok(publication)
    }

    pub(super) async fn check(&self, lease: &mut Lease, catalog: &Catalog) -> Result<Vec<Finding>> {
        let publication = self.publication(lease).await?;
        let published = Published::read(lease, &publication.name).await?;
        let quoted = publication.quoted();
        let may_create =
            lease.one("SELECT has_database_privilege(current_database(), 'CREATE')").await?.flag(0);
        let mut findings = Vec::new();
        for table in catalog
            .tables()
            .iter()
            .filter(|t| t.unfollowable.is_none() && !published.contains_key(&origin(t)))
        {
            let owns = Statement::with(
                "SELECT pg_has_role(relowner, 'USAGE') FROM pg_class WHERE oid = $1::regclass",
                [PostgresDialect.name(table)],
            );
            if !(publication.ours
                && (may_create || publication.exists)
                && lease.one(owns).await?.flag(0))
            {
                let finding = Severity::Error.finding(format!(
                    "table {} is not published, and this role cannot publish it",
                    table.name
                ));
                if !publication.exists {
                    let name = if publication.ours { SHARED } else { &publication.name };
                    return Ok(vec![Severity::Error.finding("there is no publication, and this role cannot make one for all tables").fix(self.creation(name, catalog))]);
                }
                findings.push(finding.fix(format!("{};", publication.addition(table))));
            }
        }

        for table in catalog.tables() {
            if published.get(&origin(&table)).is_some_and(|entry| !entry.covers(&table)) {
                let problem =
                    format!("table {} cannot be followed: {}", table.name, publication.narrowing());
                let source = PostgresDialect.source(&table);
                let fix = format!(
                    "ALTER PUBLICATION {quoted} DROP TABLE {source}; {};",
                    publication.addition(&table)
                );
                findings.push(Severity::Warning.finding(problem).fix(fix));
            }
        }
        if !publication.complete {
            let fix = format!(
                "ALTER PUBLICATION {quoted} SET (publish = 'insert, update, delete, truncate');"
            );
            findings.push(
                Severity::Error
                    .finding(format!("publication {quoted} leaves out some kinds of change"))
                    .fix(fix),
            );
        }
        Ok(findings)
    }
}

/// Runs `statement` without queueing long for a lock. Returns why it was refused, if it was.
async fn alter(lease: &mut Lease, statement: &str) -> Result<Option<Error>> {
    match lease.execute(format!("SET LOCAL lock_timeout = 1500; {statement}")).await {
        Err(error) if error.kind() == ErrorKind::MasterUnavailable => Err(error),
        done => Ok(done.err()),
    }
}
