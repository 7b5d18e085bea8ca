//! Finding out, before a sidecar runs, what would keep it from working.

use async_trait::async_trait;
use nearcopy_core::capability::{CatalogCapability, CheckCapability, Finding, Severity};
use nearcopy_core::{Result, Table};

use super::sql::Sql;

pub(crate) const NO_LOG: &str =
    "this master has no log to follow; it is watched for changes instead";

/// A mistyped version column would otherwise switch locking off without a word.
pub(crate) fn unused_version(
    options: &crate::options::SqlOptions,
    catalog: &nearcopy_core::Catalog,
) -> Option<String> {
    let (name, tables) = (options.selection.version_column.as_ref()?, catalog.tables());
    let unused = !tables.is_empty() && tables.iter().all(|table| table.position(name).is_err());
    unused.then(|| format!("no table has the version column {name:?}"))
}

#[async_trait]
impl CheckCapability for Sql {
    async fn check(&self) -> Vec<Finding> {
        let catalog = match self.refresh().await {
            Ok(catalog) => catalog,
            Err(error) => {
                return vec![
                    Severity::Error
                        .finding(error.to_string())
                        .fix("correct the master URL, or start the master"),
                ];
            }
        };
        let tables = catalog.tables();
        let mut findings = vec![Severity::Ok.finding("connected to the master")];
        findings.push(match tables.len() {
            0 => Severity::Error
                .finding("there is no table to copy")
                .fix("check the database's name, the role's grants and `include`"),
            count => Severity::Ok.finding(format!("{count} tables can be copied")),
        });
        for (name, reason) in catalog.skipped() {
            let asked_for = self.shared.options.selection.include.contains(name);
            let severity = if asked_for { Severity::Error } else { Severity::Warning };
            findings.push(severity.finding(format!("table {name} is skipped: {reason}")));
        }
        findings.extend(
            unused_version(&self.shared.options, &catalog)
                .map(|warning| Severity::Warning.finding(warning)),
        );
        match &self.follower {
            Some(follower) => {
                let checked = follower.check(&catalog).await;
                findings.extend(
                    checked
                        .unwrap_or_else(|error| vec![Severity::Error.finding(error.to_string())]),
                );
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
            None if self.shared.options.follow.is_some() => {
                findings.push(Severity::Warning.finding(NO_LOG));
            }
            None => {}
        }
        findings
    }

    async fn detach(&self) -> Result<Vec<String>> {
        match &self.follower {
            Some(follower) => follower.detach().await,
            None => Ok(Vec::new()),
        }
    }
}
