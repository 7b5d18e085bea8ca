//! The publication: which tables the server sends changes of.

use std::collections::BTreeMap;

use nearcopy_core::capability::{Finding, Severity};
use nearcopy_core::{Catalog, Error, ErrorKind, Result, Table};

use crate::connection::{Cells, Lease, Statement};
use crate::dialect::Dialect;
use crate::options::Follow;
use crate::postgres::dialect::PostgresDialect;

/// A publication with this name is taken to be meant for all sidecars.
const SHARED: &str = "nearcopy";
const WITH: &str = "WITH (publish_via_partition_root = true)";
const PUBLICATIONS: &str = "
    SELECT pubname::text, pubinsert AND pubupdate AND pubdelete AND pubtruncate FROM pg_publication
    WHERE pubname IN ($1, $2) ORDER BY pubname = $1 DESC";
/// Row filters and column lists came with version 15, so they are read by way of JSON.
const TABLES: &str = "
    SELECT schemaname::text, tablename::text, to_jsonb(t) ->> 'rowfilter' IS NULL, to_jsonb(t) ->> 'attnames'
    FROM pg_publication_tables t WHERE pubname = $1";
/// Returns a row if there was such a slot.
pub(super) const DROP_SLOT: &str = "
    SELECT pg_drop_replication_slot(slot_name)::text FROM pg_replication_slots WHERE slot_name = $1";
const WRITERS: &str = "
    SELECT virtualtransaction FROM pg_locks
    WHERE mode = 'RowExclusiveLock' AND database = (SELECT oid FROM pg_database WHERE datname = current_database())
        AND (relation = $1::regclass OR relation IN (SELECT relid FROM pg_partition_tree($1::regclass)))";

pub(super) struct Publication {
    pub(super) name: String,
    /// Whether nearcopy makes and changes it.
    pub(super) ours: bool,
    pub(super) exists: bool,
    complete: bool,
}

/// Finds the publication for a slot, and keeps it up to date if it is ours.
pub(super) struct Publisher {
    follow: Follow,
    /// For each table that was just published, the transactions that were writing to it then.
    joining: tokio::sync::Mutex<BTreeMap<String, Option<Vec<String>>>>,
}

impl Publisher {
    pub(super) fn new(follow: Follow) -> Self {
        Self { follow, joining: Default::default() }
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
        })
    }

    /// The published tables by their origin, each with the columns that are sent whole, if not all.
    async fn published(
        &self,
        lease: &mut Lease,
        name: &str,
    ) -> Result<BTreeMap<[String; 2], Option<Vec<String>>>> {
        let tables = lease.query(Statement::with(TABLES, [name])).await?;
        let columns = |cells: &Cells| {
            if cells.flag(2) { serde_json::from_str(&cells.text(3)).ok() } else { Some(Vec::new()) }
        };
        Ok(tables.iter().map(|cells| ([cells.text(0), cells.text(1)], columns(cells))).collect())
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

    /// Brings our own publication in line with `catalog`, and returns the tables that are left out.
    pub(super) async fn publish(
        &self,
        lease: &mut Lease,
        catalog: &Catalog,
    ) -> Result<BTreeMap<String, String>> {
        let mut joining = self.joining.lock().await;
        let publication = self.publication(lease).await?;
        let quoted = PostgresDialect.quote(&publication.name);
        if !publication.exists && publication.ours {
            // A slot cannot read past the part of the log in which its publication did not exist.
            lease.execute(Statement::with(DROP_SLOT, [self.follow.slot.as_str()])).await?;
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
        let mut published = self.published(lease, &publication.name).await?;
        let mut left_out = BTreeMap::new();
        for table in catalog.tables() {
            let addition =
                format!("ALTER PUBLICATION {quoted} ADD TABLE {}", PostgresDialect.source(&table));
            let reason = match (&table.unfollowable, published.remove(&origin(&table))) {
                (Some(reason), entry) => {
                    published.extend(entry.map(|entry| (origin(&table), entry)));
                    Some(reason.clone())
                }
                (None, Some(Some(sent)))
                    if !table.columns.iter().all(|c| c.generated || sent.contains(&c.name)) =>
                {
                    Some(format!("publication {quoted} leaves out some of its rows or columns"))
                }
                (None, Some(_)) => None,
                (None, None) => {
                    joining.insert(table.name.clone(), None);
                    match publication.ours {
                        true => alter(lease, &addition)
                            .await?
                            .map(|error| format!("it cannot be published: {error}")),
                        false => Some(format!("it is not published; run {addition}")),
                    }
                }
            };
            let reason = match reason {
                None if self.has_earlier_writers(lease, &table, &mut joining).await? => Some(
                    "a transaction that wrote to it before it was published is still open".into(),
                ),
                reason => reason,
            };
            left_out.extend(reason.map(|reason| (table.name.clone(), reason)));
        }
        // A published table that has no replica identity would refuse the master's own updates.
        for [schema, name] in published.keys().filter(|_| publication.ours) {
            let (schema, name) = (PostgresDialect.quote(schema), PostgresDialect.quote(name));
            if let Some(error) =
                alter(lease, &format!("ALTER PUBLICATION {quoted} DROP TABLE ONLY {schema}.{name}"))
                    .await?
            {
                tracing::warn!(%error, table = name, "cannot take a table out of the publication");
            }
        }
        Ok(left_out)
    }

    /// What such a transaction wrote is in neither the feed, nor a scan that begins before it ends.
    async fn has_earlier_writers(
        &self,
        lease: &mut Lease,
        table: &Table,
        joining: &mut BTreeMap<String, Option<Vec<String>>>,
    ) -> Result<bool> {
        let Some(mut earlier) = joining.get(&table.name).cloned() else { return Ok(false) };
        for _ in 0..20 {
            let writers =
                lease.query(Statement::with(WRITERS, [PostgresDialect.name(table)])).await?;
            let writers = writers.iter().map(|writer| writer.text(0));
            let open: Vec<_> = writers
                .filter(|writer| earlier.as_ref().is_none_or(|earlier| earlier.contains(writer)))
                .collect();
            if open.is_empty() {
                joining.remove(&table.name);
                return Ok(false);
            }
            earlier = Some(open);
            tokio::time::sleep(std::time::Duration::from_millis(5)).await;
        }
        joining.insert(table.name.clone(), earlier);
        Ok(true)
    }

    pub(super) async fn check(&self, lease: &mut Lease, catalog: &Catalog) -> Result<Vec<Finding>> {
        let publication = self.publication(lease).await?;
        let published = self.published(lease, &publication.name).await?;
        let quoted = PostgresDialect.quote(&publication.name);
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
                findings.push(finding.fix(format!(
                    "ALTER PUBLICATION {quoted} ADD TABLE {};",
                    PostgresDialect.source(table)
                )));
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

fn origin(table: &Table) -> [String; 2] {
    [0, 1].map(|part| table.origin.get(part).cloned().unwrap_or_default())
}

/// Runs `statement` without queueing long for a lock. Returns why it was refused, if it was.
async fn alter(lease: &mut Lease, statement: &str) -> Result<Option<Error>> {
    match lease.execute(format!("SET LOCAL lock_timeout = 1500; {statement}")).await {
        Err(error) if error.kind() == ErrorKind::MasterUnavailable => Err(error),
        done => Ok(done.err()),
    }
}
