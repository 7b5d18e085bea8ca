//! Having the master log the changes of the tables that are copied.

use nearcopy_core::{Catalog, Result, Table};

use crate::parts::Parts;
use crate::tables::Enrollment;

/// Enrolls `wanted`, which are among `catalog`'s tables, and records for which that worked.
pub(super) async fn enroll(parts: &Parts, catalog: &Catalog, wanted: &[Table]) -> Result<()> {
    let Some(feed) = &parts.link.feed else { return Ok(()) };
    let is_narrowed = wanted.len() != catalog.tables().len();
    let narrowed = is_narrowed.then(|| Catalog::new(wanted.iter().cloned(), Default::default()));

    let mut left_out =
        match parts.link.guard(feed.enroll(narrowed.as_ref().unwrap_or(catalog))).await {
            Ok(left_out) => left_out,
            Err(error) => {
                // The tables are copied all the same, and the status tells why they are not followed.
                parts.progress.not_prepared(&error);
                return Ok(());
            }
        };

    // The enrollment changes first, so that no new copy is put in place as followed.
    let mut leaving = Vec::new();
    for table in wanted {
        let enrollment =
            left_out.remove(&table.name).map_or(Enrollment::Enrolled, Enrollment::LeftOut);
        let before = parts.tables.upsert(&table.name, |record| {
            std::mem::replace(&mut record.enrollment, enrollment.clone())
        });

        let Enrollment::LeftOut(reason) = &enrollment else { continue };
        if before != enrollment {
            tracing::warn!(table = table.name, "the table is not followed: {reason}");
        }
        if before == Enrollment::Enrolled || parts.tables.is_followed(&table.name) {
            leaving.push(table.name.clone());
        }
    }
    parts.writer.unfollow(leaving).await?;

    parts.progress.prepared();
    Ok(())
}
