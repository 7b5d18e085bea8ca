//! Reading a snapshot.

use futures::StreamExt;
use futures::stream::{self, BoxStream};
use nearcopy_core::{Result, Row, Table};

use crate::charter::Projection;
use crate::format::{Block, SnapshotInfo, damaged, frame};
use crate::seat::Seat;

/// A snapshot that fits this member's table.
#[derive(Clone)]
pub(super) struct Listing {
    pub(super) info: SnapshotInfo,
    pub(super) projection: Projection,
}

impl Listing {
    pub(super) fn of(seat: &Seat, table: &Table) -> Option<Self> {
        let view = seat.view.borrow();
        let projection = view.adopted.as_ref()?.projections.get(&table.name)?.clone();
        let info = view.snapshots.get(&table.name)?.clone();
        let fits = info.shape == projection.shape && projection.table.shape() == table.shape();
        fits.then_some(Self { info, projection })
    }

    /// They end without an error only if every row was there.
    pub(super) async fn pages(self, seat: &Seat) -> Result<BoxStream<'static, Result<Vec<Row>>>> {
        let object = seat.broker.get(&self.info.object).await?;
        let pages =
            stream::try_unfold((self, object, 0), |(this, mut object, mut rows)| async move {
                let Some(blocks) = frame::read::<Block<'static>>(&mut object).await? else {
                    return if rows == this.info.rows {
                        Ok(None)
                    } else {
                        Err(damaged("rows are missing"))
                    };
                };
                let mut page = Vec::new();
                for block in blocks {
                    rows += block.changes.len() as u64;
                    page.append(&mut this.projection.rows(block)?);
                }
                Ok(Some((page, (this, object, rows))))
            });
        Ok(pages.boxed())
    }
}
