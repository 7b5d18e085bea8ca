//! What the audit has found: in all, and in one table.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use nearcopy_core::capability::AuditStatus;
use tokio::time::Instant;

/// A table may fail this often within `WINDOW`, and still be followed.
const MAX_FAILURES: usize = 3;
const WINDOW: Duration = Duration::from_secs(3600);

#[derive(Default)]
pub(crate) struct AuditCounts {
    checked: AtomicU64,
    wrong: AtomicU64,
}

impl AuditCounts {
    pub(crate) fn add_checked(&self, rows: usize) {
        self.checked.fetch_add(rows as u64, SeqCst);
    }

    pub(crate) fn add_wrong(&self, rows: usize) {
        self.wrong.fetch_add(rows as u64, SeqCst);
    }

    pub(crate) fn status(&self) -> AuditStatus {
        let mut status = AuditStatus::default();
        status.wrong = self.wrong.load(SeqCst);
        status.checked = self.checked.load(SeqCst);
        status
    }
}

/// When a table's latest audits failed.
#[derive(Clone, Default)]
pub(crate) struct AuditFailures(VecDeque<Instant>);

impl AuditFailures {
    pub(super) fn add(&mut self) {
        self.0.retain(|at| at.elapsed() < WINDOW);
        self.0.push_back(Instant::now());
    }

    /// Whether the feed is not to be believed about the table. It is not audited from then on, so
    /// this holds until the next start.
    pub(crate) fn are_chronic(&self) -> bool {
        self.0.len() > MAX_FAILURES
    }
}
