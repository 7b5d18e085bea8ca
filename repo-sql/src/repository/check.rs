//! Finding out, before a sidecar runs, what would keep it from working.

use nearcopy_core::capability::{Finding, Severity};
use nearcopy_core::{Result, Table};

use super::database::Database;
use crate::server::Follower;

pub(super) const NO_LOG: &str =
    "this master has no log to follow; it is watched for changes instead";

pub(super) async fn findings(database: &Database, follower: Option<&dyn Follower>) -> Vec<Finding> {
    let warnings = database.server.warnings().into_iter();
    let mut findings = Vec::from_iter(warnings.map(|warning| Severity::Warning.finding(warning)));
    let catalog = match database.refresh_catalog().await {
        Ok(catalog) => catalog,
        Err(error) => {
            let unreached = Severity::Error.finding(error.to_string());
            findings.push(unreached.fix("correct the master URL, or start the master"));
            return findings;
        }
    };

    let tables = catalog.tables();
    findings.push(Severity::Ok.finding("connected to the master"));
    findings.push(match tables.len() {
        0 => Severity::Error
            .finding("there is no table to copy")
            .fix("check the database's name, the role's grants and `include`"),
        count => Severity::Ok.finding(format!("{count} tables can be copied")),
    });
    let slips = &catalog.slips().messages;
    findings.extend(slips.iter().map(|slip| Severity::Error.finding(slip)));
    for (name, reason) in catalog.skipped() {
        let message = format!("table {name} is skipped: {reason}");
        // A name that no table has is listed among the skipped too.
        let is_told =
            |slip: &String| *slip == message || (reason.contains(name) && slip.ends_with(reason));
        if !slips.iter().any(is_told) {
            findings.push(Severity::Warning.finding(message));
        }
    }
    findings.extend(
        database.catalog.unused_version(&catalog).map(|warning| Severity::Warning.finding(warning)),
    );

    let of_server = async {
        let mut lease = database.pools.background.lease().await?;
        database.server.findings(&mut lease, database.options.follow.as_ref()).await
    };
    findings.extend(or_failure(of_server.await));

    match follower {
        Some(follower) => {
            findings.extend(or_failure(follower.check(&catalog).await));
            let unfollowed = |table: &Table| {
                Some(format!(
                    "table {} cannot be followed: {}",
                    table.name,
                    table.unfollowable.as_ref()?
                ))
            };
            findings.extend(
                tables
                    .iter()
                    .filter_map(unfollowed)
                    .map(|message| Severity::Warning.finding(message)),
            );
        }
        None if database.options.follow.is_some() => {
            findings.push(Severity::Warning.finding(NO_LOG));
        }
        None => {}
    }
    findings
}

fn or_failure(findings: Result<Vec<Finding>>) -> Vec<Finding> {
    findings.unwrap_or_else(|error| vec![Severity::Error.finding(error.to_string())])
}
