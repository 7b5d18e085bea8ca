//! Having the master log the changes of the tables that are copied.

use std::collections::BTreeMap;

use nearcopy_core::backend::{ChangeFeedCapability, Coverage};
use nearcopy_core::{Catalog, Result, Table};

use crate::parts::Parts;
use crate::tables::Enrollment;

/// Enrolls `wanted`, which are among `catalog`'s tables, and records for which that worked.
pub(super) async fn enroll(parts: &Parts, catalog: &Catalog, wanted: &[Table]) -> Result<()> {
    let Some(feed) = &parts.link.feed else { return Ok(()) };

    // Either way the tables are copied all the same, and the status tells why they are not followed.
    let error = match ask_master(parts, &**feed, catalog, wanted).await {
        Ok(coverage) => {
            coverage.iter().for_each(|(table, coverage)| announce(parts, table, coverage));
            record(parts, coverage).await?;
            parts.progress.prepared();
            return Ok(());
        }
        Err(error) => error,
    };

    parts.progress.not_prepared(&error);
    if error.is_retryable() {
        return Ok(());
    }
    let left_out = Coverage::LeftOut(error.message().to_owned());
    record(parts, wanted.iter().map(|table| (table.name.clone(), left_out.clone())).collect()).await
}

async fn ask_master(
    parts: &Parts,
    feed: &dyn ChangeFeedCapability,
    catalog: &Catalog,
    wanted: &[Table],
) -> Result<BTreeMap<String, Coverage>> {
    let is_discredited =
        |table: &&Table| parts.tables.is(&table.name, |record| record.audit_failures.are_chronic());
    let (discredited, wanted): (Vec<_>, Vec<_>) = wanted.iter().partition(is_discredited);
    let is_narrowed = wanted.len() != catalog.tables().len();
    let narrowed =
        is_narrowed.then(|| Catalog::new(wanted.iter().copied().cloned(), Default::default()));

    let epoch = |table: &Table| {
        let epoch = parts.tables.read(&table.name, |record| record.enrollment.epoch())??;
        Some((table.name.clone(), epoch))
    };
    let enrolled = wanted.into_iter().filter_map(epoch).collect();
    let mut coverage =
        parts.link.guard(feed.enroll(narrowed.as_ref().unwrap_or(catalog), &enrolled)).await?;

    let reason =
        "the audit keeps finding changes that the log leaves out; remove their cause, and restart";
    coverage.extend(
        discredited.iter().map(|table| (table.name.clone(), Coverage::LeftOut(reason.into()))),
    );
    Ok(coverage)
}

fn announce(parts: &Parts, table: &str, coverage: &Coverage) {
    let enrollment = Enrollment::from(coverage.clone());
    match coverage {
        _ if parts.tables.is(table, |record| record.enrollment == enrollment) => {}
        Coverage::LeftOut(reason) => tracing::warn!(table, "the table is not followed: {reason}"),
        Coverage::Logged { .. } if parts.tables.is_followed(table) => {
            let reason = "the log may have left it out for a while";
            tracing::warn!(table, "copying the table again: {reason}");
            parts.tables.suspect(table, reason);
        }
        Coverage::Logged { .. } => {}
    }
}

/// Records each table's enrollment, and takes those off the feed that it has failed or will fail.
async fn record(parts: &Parts, coverage: BTreeMap<String, Coverage>) -> Result<()> {
    // The enrollment changes first, so that no new copy is put in place as followed.
    let mut leaving = Vec::new();
    for (table, coverage) in coverage {
        let leaves = parts.tables.upsert(&table, |record| {
            let before = std::mem::replace(&mut record.enrollment, coverage.into());
            record.has_left_the_log() || (before.epoch().is_some() && before != record.enrollment)
        });
        leaving.extend(leaves.then_some(table));
    }
    parts.writer.unfollow(leaving).await
}
