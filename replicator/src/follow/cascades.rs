//! Reading what foreign keys did, on a master whose log leaves that out.

use std::sync::Arc;
use std::time::Duration;

use nearcopy_core::Result;
use nearcopy_core::capability::Cause;

use crate::parts::Parts;
use crate::refresher::Refresh;
use crate::tables::Record;
use crate::writer::Cascades;

/// No client waits for this, so it can wait long for the feed.
const PATIENCE: Duration = Duration::from_secs(60);

pub(crate) async fn follow_cascades(parts: Arc<Parts>) {
    loop {
        let cascades = parts.writer.debts.next_cascades().await;
        match bring_in(&parts, &cascades).await {
            Ok(()) => cascades.hold.release(),
            // Dropping the hold has its tables resynced.
            Err(error) => {
                tracing::debug!(%error, "cannot read what a cascade changed; resyncing instead")
            }
        }
    }
}

async fn bring_in(parts: &Parts, cascades: &Cascades) -> Result<()> {
    // A resync may be about to bring a row, as it was before the cascade, that the trace cannot find.
    for table in cascades.hold.tables() {
        if parts.tables.is(table, Record::is_distrusted) {
            parts.writer.void_observations(table).await;
        }
    }

    let reach = parts.refresher.trace(&cascades.parents).await?;
    reach.tables.iter().for_each(|table| parts.tables.distrust(table));
    parts.refresher.refresh(reach.rows, Refresh::new(Cause::Feed, PATIENCE)).await.map(drop)
}
