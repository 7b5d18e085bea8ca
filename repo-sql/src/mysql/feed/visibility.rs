//! A commit is in the log, and is sent, before the storage engine lets queries see it.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use nearcopy_core::capability::Position;
use nearcopy_core::{Error, Result};

use super::position::{File, offset};
use crate::connection::{Lease, Pools};
use crate::mysql::dialect::MySqlDialect;

const FIRST_PAUSE: Duration = Duration::from_millis(1);
const LONGEST_PAUSE: Duration = Duration::from_millis(64);
/// Most commits are through by this pause. Only after it is the log itself looked at.
const PATIENT_PAUSE: Duration = Duration::from_millis(4);

/// A transaction owns its GTID, or counts as anonymous, from before it is logged until it is visible.
const COMMITTING: &str = "
    SHOW GLOBAL STATUS LIKE 'Ongoing_anonymous_transaction_count';
    SELECT @@global.binlog_order_commits, @@global.gtid_owned";

#[derive(Default)]
pub(super) struct Visibility {
    /// A position within, or at the end of, the last transaction that the copy depends on.
    delivered: AtomicU64,
    /// The last such position whose transaction is known to be visible, with all before it.
    visible: AtomicU64,
}

impl Visibility {
    pub(super) fn deliver(&self, position: Position) {
        self.delivered.store(position.0, SeqCst);
    }

    /// Waits for what was delivered before this call.
    pub(super) async fn wait(&self, pools: &Pools, dialect: &MySqlDialect) -> Result<()> {
        let delivered = Position(self.delivered.load(SeqCst));
        let mut pause = FIRST_PAUSE;
        while self.visible.load(SeqCst) != delivered.0 {
            let is_late = pause > PATIENT_PAUSE;
            if is_visible(&mut pools.background.lease().await?, dialect, delivered, is_late).await?
            {
                self.visible.store(delivered.0, SeqCst);
                break;
            }
            tokio::time::sleep(pause).await;
            pause = (pause * 2).min(LONGEST_PAUSE);
        }
        Ok(())
    }
}

async fn is_visible(
    lease: &mut Lease,
    dialect: &MySqlDialect,
    delivered: Position,
    is_late: bool,
) -> Result<bool> {
    let mut logged_since = 0;
    if is_late {
        // The server finishes its commits before it leaves a file, or resets the log.
        let last = File::last(lease, dialect).await?;
        if last.end < delivered || last.end.0 - offset(last.end) > delivered.0 {
            return Ok(true);
        }
        if !dialect.is_mariadb() {
            logged_since = transactions_after(lease, &last, delivered).await?;
        }
    }

    if dialect.is_mariadb() {
        return Ok(committed_up_to(lease).await? >= delivered);
    }

    // Under steady writes some are always committing. But they do so in the order of the log, so
    // if ours still were, then so would be all those that were counted after it.
    let [anonymous, gtids] = &lease.query(COMMITTING).await?[..] else { return Err(untold()) };
    let committing = anonymous.required::<usize>(1)? + gtids.text(1).matches('#').count();
    Ok(committing <= if gtids.flag(0) { logged_since } else { 0 })
}

/// MariaDB's own word on it.
async fn committed_up_to(lease: &mut Lease) -> Result<Position> {
    let [file, offset] = &lease.query("SHOW STATUS LIKE 'Binlog_snapshot_%'").await?[..] else {
        return Err(untold());
    };
    match file.text(1) {
        // The log is off, so the server has restarted since.
        name if name.is_empty() => Ok(Position(u64::MAX)),
        name => Ok(File::new(name, offset.required(1)?)?.end),
    }
}

/// At least this many transactions begin in `file` after `position`.
async fn transactions_after(lease: &mut Lease, file: &File, position: Position) -> Result<usize> {
    let name = file.name.replace('\\', "\\\\").replace('\'', "''");
    let events = lease
        .query(format!("SHOW BINLOG EVENTS IN '{name}' FROM {} LIMIT 2000", offset(position)))
        .await?;
    let begins =
        |kind: String| matches!(kind.as_str(), "Gtid" | "Anonymous_Gtid" | "Gtid_tagged_log_event");
    Ok(events.iter().filter(|event| begins(event.text(2))).count())
}

fn untold() -> Error {
    Error::invalid("the master does not tell which of its commits are visible")
}
