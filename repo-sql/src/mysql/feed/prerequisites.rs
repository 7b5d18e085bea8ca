//! What following needs of the server, the user and each table.

use std::collections::{BTreeMap, BTreeSet};

use nearcopy_core::capability::{Finding, Severity};
use nearcopy_core::{Catalog, ForeignKey, Result, Table};

use super::activity::Activity;
use super::position::status;
use crate::connection::Lease;
use crate::mysql::dialect::MySqlDialect;

const SETTINGS: &str = "
    SHOW GLOBAL VARIABLES WHERE variable_name IN ('log_bin', 'binlog_format', 'binlog_row_image', 'log_bin_compress',
        'log_slave_updates', 'log_replica_updates', 'wsrep_on', 'binlog_storage_engine', 'version')";
const LOG_REPLICATED: &str = "start the server with --log-slave-updates";

pub(super) struct Prerequisites {
    pub(super) findings: Vec<Finding>,
    /// That of every table.
    pub(super) epoch: u64,
}

struct Settings(BTreeMap<String, String>);

impl Settings {
    /// Empty if the server has no such setting.
    fn get(&self, name: &str) -> &str {
        self.0.get(name).map_or("", String::as_str)
    }

    /// Whether what it takes from other servers goes to its own log.
    fn logs_replicated(&self) -> bool {
        self.get("log_slave_updates") == "ON" || self.get("log_replica_updates") == "ON"
    }

    fn errors(&self, dialect: &MySqlDialect) -> Vec<Finding> {
        let is_ancient = ["5.5.", "5.6."].iter().any(|old| self.get("version").starts_with(old));
        let needs = [
            (
                self.get("log_bin") == "ON",
                "the binary log is off",
                "start the server with --log-bin --server-id=1",
            ),
            (
                self.get("binlog_format") == "ROW",
                "binlog_format is not ROW",
                "SET GLOBAL binlog_format = 'ROW'; -- and put it in my.cnf",
            ),
            (
                self.get("log_bin_compress") != "ON",
                "log_bin_compress is on",
                "SET GLOBAL log_bin_compress = OFF;",
            ),
            (
                self.get("binlog_storage_engine").is_empty(),
                "the binary log is kept by a storage engine",
                "remove binlog-storage-engine from my.cnf",
            ),
            (
                self.get("wsrep_on") != "ON" || self.logs_replicated(),
                "log_slave_updates is off, so the writes of other Galera nodes are not logged",
                LOG_REPLICATED,
            ),
            (
                dialect.is_mariadb() || !is_ancient,
                "this MySQL does not tell when a commit is visible",
                "upgrade to 5.7 or later",
            ),
        ];
        needs
            .into_iter()
            .filter(|(met, ..)| !met)
            .map(|(_, problem, fix)| Severity::Error.finding(problem).fix(fix))
            .collect()
    }
}

pub(super) async fn check(
    lease: &mut Lease,
    dialect: &MySqlDialect,
    server_id: u32,
) -> Result<Prerequisites> {
    let settings = Settings(
        lease.query(SETTINGS).await?.iter().map(|cells| (cells.text(0), cells.text(1))).collect(),
    );
    let mut findings = settings.errors(dialect);
    findings.extend(missing_grants(lease).await?);
    if !findings.is_empty() {
        return Ok(Prerequisites { findings, epoch: 0 });
    }

    // A statement such as TRUNCATE is filtered by its session's default database, not by its table's.
    let status = status(lease, dialect).await?;
    if !(status.text(2).is_empty() && status.text(3).is_empty()) {
        let problem = "binlog-do-db or binlog-ignore-db is set, which can keep changes to any table out of the log";
        findings.push(Severity::Error.finding(problem).fix("remove both from my.cnf"));
    }

    let mut epoch = 0;
    if !settings.logs_replicated() {
        let Activity { replica_starts, is_replica, .. } = Activity::read(lease, dialect).await?;
        epoch = replica_starts;
        if is_replica {
            let problem = "the server is a replica and log_slave_updates is off, so what it replicates is not logged";
            findings.push(
                Severity::Error
                    .finding(problem)
                    .fix(format!("{LOG_REPLICATED}, or give the URL of its source")),
            );
        }
    }

    if findings.is_empty() {
        findings.push(
            Severity::Ok.finding(format!("the master can be followed, as server id {server_id}")),
        );
    }
    if settings.get("binlog_row_image") != "FULL" {
        let cost = "binlog_row_image is not FULL, so changed rows must be read from the master";
        findings.push(Severity::Warning.finding(cost).fix("SET GLOBAL binlog_row_image = 'FULL';"));
    }
    Ok(Prerequisites { findings, epoch })
}

async fn missing_grants(lease: &mut Lease) -> Result<Option<Finding>> {
    let grants = lease.query("SHOW GRANTS").await?;
    let global: String = grants
        .iter()
        .map(|cells| cells.text(0))
        .filter(|grant| grant.contains(" ON *.* "))
        .collect();
    let has = |rights: &[&str]| {
        rights.iter().chain(&["ALL PRIVILEGES"]).any(|right| global.contains(right))
    };
    if has(&["REPLICATION SLAVE", "REPLICATION REPLICA"])
        && has(&["REPLICATION CLIENT", "BINLOG MONITOR"])
    {
        return Ok(None);
    }

    let user = lease.one("SELECT current_user()").await?.text(0);
    let (user, host) = user.rsplit_once('@').unwrap_or_default();
    let fix = format!("GRANT REPLICATION SLAVE, REPLICATION CLIENT ON *.* TO '{user}'@'{host}';");
    Ok(Some(Severity::Error.finding("the user may not read the binary log").fix(fix)))
}

/// Why the binlog cannot keep `table` current, if it cannot.
///
/// Cascades are traced from the logged rows of a parent, so each table above it must be followed too.
pub(super) fn obstacle(table: &Table, catalog: &Catalog) -> Option<String> {
    if table.unfollowable.is_some() {
        return table.unfollowable.clone();
    }

    let mut visited = BTreeSet::from([&table.name]);
    let mut unvisited = vec![table];
    while let Some(child) = unvisited.pop() {
        for key in child.foreign_keys.iter().filter(|key| key.acts_on_delete || key.acts_on_update)
        {
            let parent = match traceable_parent(child, key, catalog) {
                Ok(parent) => parent,
                Err(cause) => {
                    return Some(format!(
                        "cascades from {} are not logged, and {cause}",
                        key.table
                    ));
                }
            };
            unvisited.extend(visited.insert(&parent.name).then_some(parent));
        }
    }
    None
}

/// The table that `key` refers to, or why its cascades cannot be traced.
fn traceable_parent<'a>(
    child: &Table,
    key: &ForeignKey,
    catalog: &'a Catalog,
) -> Result<&'a Table, String> {
    let parent = catalog
        .get(&key.table)
        .filter(|parent| parent.row_filter.is_none() && parent.unfollowable.is_none());
    let parent = parent.ok_or("that table is not followed whole")?;

    for (here, there) in &key.columns {
        let not_copied =
            |table: &Table, column| format!("column {column} of {} is not copied", table.name);
        child.position(here).map_err(|_| not_copied(child, here))?;
        let referred_to =
            &parent.columns[parent.position(there).map_err(|_| not_copied(parent, there))?];
        // A value that is read afterwards hides a change that was undone, and its cascade was not.
        if referred_to.unlogged && key.acts_on_update {
            return Err(format!("the log does not tell the values of its column {there}"));
        }
    }
    Ok(parent)
}
