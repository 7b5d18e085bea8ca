//! Having the master log the changes of the tables that are copied.

use nearcopy_core::{Catalog, Error, Result, Table};

use crate::parts::Parts;
use crate::tables::Enrollment;

/// Enrolls `wanted`, which are among `catalog`'s tables, and records for which that worked.
pub(super) async fn enroll(parts: &Parts, catalog: &Catalog, wanted: &[Table]) -> Result<()> {
    let Some(feed) = &parts.link.feed else { return Ok(()) };
    let is_narrowed = wanted.len() != catalog.tables().len();
    let narrowed = is_narrowed.then(|| Catalog::new(wanted.iter().cloned(), Default::default()));

    let enrolled = parts.link.guard(feed.enroll(narrowed.as_ref().unwrap_or(catalog))).await;
    let mut left_out = match enrolled {
        Ok(left_out) => left_out,
        // The tables are copied all the same, and the status tells why they are not followed.
        Err(error) => {
            parts.progress.not_prepared(&error);
            return if error.is_retryable() {
                Ok(())
            } else {
                leave_all_out(parts, wanted, &error).await
            };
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

/// Takes every table off a feed whose master does not log what it must.
async fn leave_all_out(parts: &Parts, wanted: &[Table], cause: &Error) -> Result<()> {
    let mut leaving = Vec::new();
    for table in wanted {
        parts.tables.upsert(&table.name, |record| {
            leaving.extend(record.is_on_feed().then(|| table.name.clone()));
            record.enrollment = Enrollment::LeftOut(cause.message().to_owned());
        });
    }
    parts.writer.unfollow(leaving).await
}
