//! What following needs of the server, the user and each table.

use nearcopy_core::capability::{Finding, Severity};
use nearcopy_core::{Catalog, Result, Table};

use super::position::status;
use super::value;
use crate::connection::Lease;

pub(super) async fn check(
    lease: &mut Lease,
    catalog: &Catalog,
    server_id: u32,
) -> Result<Vec<Finding>> {
    let names = "'log_bin', 'binlog_format', 'log_bin_compress'";
    let settings =
        lease.query(format!("SHOW GLOBAL VARIABLES WHERE variable_name IN ({names})")).await?;
    let setting = |name: &str| {
        settings
            .iter()
            .find(|cells| cells.text(0) == name)
            .map(|cells| cells.text(1))
            .unwrap_or_default()
    };

    let mut findings = Vec::new();
    let mut need = |met: bool, problem: &str, fix: &str| {
        findings.extend((!met).then(|| Severity::Error.finding(problem).fix(fix)))
    };
    need(
        setting("log_bin") == "ON",
        "the binary log is off",
        "start the server with --log-bin --server-id=1",
    );
    need(
        setting("binlog_format") == "ROW",
        "binlog_format is not ROW",
        "SET GLOBAL binlog_format = 'ROW'; -- and put it in my.cnf",
    );
    need(
        setting("log_bin_compress") != "ON",
        "log_bin_compress is on",
        "SET GLOBAL log_bin_compress = OFF;",
    );

    let grants: String = lease
        .query("SHOW GRANTS")
        .await?
        .iter()
        .map(|cells| cells.text(0))
        .filter(|grant| grant.contains(" ON *.* "))
        .collect();
    let has = |rights: &[&str]| {
        rights.iter().chain(&["ALL PRIVILEGES"]).any(|right| grants.contains(right))
    };
    let granted = has(&["REPLICATION SLAVE", "REPLICATION REPLICA"])
        && has(&["REPLICATION CLIENT", "BINLOG MONITOR"]);
    let user = lease.one("SELECT current_user()").await?.text(0);
    let (user, host) = user.rsplit_once('@').unwrap_or_default();
    need(
        granted,
        "the user may not read the binary log",
        &format!("GRANT REPLICATION SLAVE, REPLICATION CLIENT ON *.* TO '{user}'@'{host}';"),
    );

    if findings.is_empty() {
        let status = status(lease).await?;
        let listed = |at, schema: &String| status.text(at).split(',').any(|name| name == schema);
        let logged = |schema: &String| {
            (status.text(2).is_empty() || listed(2, schema)) && !listed(3, schema)
        };
        findings.push(
            match catalog
                .tables()
                .iter()
                .filter_map(|table| table.origin.first())
                .find(|schema| !logged(schema))
            {
                Some(schema) => Severity::Error
                    .finding(format!("database {schema} is not logged"))
                    .fix("remove binlog-do-db and binlog-ignore-db from my.cnf"),
                None => Severity::Ok
                    .finding(format!("the master can be followed, as server id {server_id}")),
            },
        );
    }
    Ok(findings)
}

/// Why the binlog cannot keep `table` current, if it cannot.
pub(super) fn obstacle(table: &Table, catalog: &Catalog) -> Option<String> {
    let unseen = table
        .foreign_keys
        .iter()
        .filter(|key| key.acts_on_delete || key.acts_on_update)
        .find(|key| {
            let copied = |table: &Table, name: &String| table.position(name).is_ok();
            let parent = catalog
                .get(&key.table)
                .filter(|parent| parent.row_filter.is_none() && parent.unfollowable.is_none());
            !parent.is_some_and(|parent| {
                key.columns.iter().all(|(here, there)| copied(table, here) && copied(parent, there))
            })
        });
    let unseen = unseen.map(|key| {
        format!("cascades from {} are not logged, and that table is not copied whole", key.table)
    });
    table.unfollowable.clone().or(unseen).or_else(|| value::obstacle(table))
}
