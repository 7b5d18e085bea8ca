//! Leaving a refresh to a fleet's relay.
//!
//! Rows that a member read by itself could not be put in order with those that the relay read. So
//! the relay reads them, and they reach the member through the log like all others.

use std::collections::BTreeSet;
use std::sync::Arc;

use nearcopy_core::backend::{Errand, MembershipCapability};
use nearcopy_core::capability::Cause;
use nearcopy_core::{ErrorKind, Result};

use super::request::{OnLag, Refresh};
use crate::order::RowId;
use crate::progress::FeedProgress;

#[derive(Clone)]
pub(super) struct Delegate {
    pub(super) fleet: Arc<dyn MembershipCapability>,
    pub(super) progress: Arc<FeedProgress>,
}

impl Delegate {
    pub(super) fn has_relay(&self) -> bool {
        self.progress.is_mirroring() && self.progress.is_live()
    }

    /// Whether the log has brought `rows` as they are on the master now. If it has not, the relay
    /// is gone, or the caller may go ahead of it. A resync compares with the relay's copy alone.
    pub(super) async fn settle(&self, rows: &BTreeSet<RowId>, how: Refresh<'_>) -> Result<bool> {
        let errand = match how.cause {
            Cause::Resync if how.dry_run => Errand::Compare,
            Cause::Resync => Errand::Repair,
            Cause::Write => Errand::RefreshTogether,
            _ => Errand::Refresh,
        };
        let rows = rows.iter().map(|row| (row.table.clone(), row.key.clone())).collect();

        let late = |_| Err(ErrorKind::Busy.because("the relay is behind; try again"));
        let settled = tokio::time::timeout(how.patience, self.fleet.settle(rows, errand)).await;
        match settled.unwrap_or_else(late) {
            Ok(differed) => how.listener.iter().for_each(|listener| listener(&differed)),
            Err(error) if how.cause == Cause::Resync => return Err(error),
            Err(_) if !self.has_relay() || how.on_lag == OnLag::Overtake => return Ok(false),
            Err(error) => return Err(error),
        }
        Ok(true)
    }
}
