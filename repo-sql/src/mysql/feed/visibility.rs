//! A commit is in the log, and is sent, before the storage engine lets queries see it.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use mysql_async::binlog::EventType;
use mysql_async::binlog::events::Event;
use nearcopy_core::capability::Position;
use nearcopy_core::{Error, Result};
use parking_lot::Mutex;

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

/// A place that the feed has read to.
#[derive(Clone, Copy, Default)]
pub(super) struct Delivered {
    pub(super) position: Position,
    /// That of the last transaction to begin before it, if it is known and has one.
    pub(super) gtid: Option<Gtid>,
}

#[derive(Clone, Copy)]
pub(super) struct Gtid {
    source: u128,
    number: u64,
}

impl Gtid {
    /// The one that MySQL's start of a group has, unless that is anonymous or tagged.
    pub(super) fn of(event: &Event) -> Option<Self> {
        let data = Some(event.data())
            .filter(|_| event.header().event_type_raw() == EventType::GTID_EVENT as u8)?;
        Some(Self {
            source: u128::from_be_bytes(data.get(1..17)?.try_into().ok()?),
            number: u64::from_le_bytes(data.get(17..25)?.try_into().ok()?),
        })
    }

    /// Whether it is visible, with all that was logged before it.
    async fn is_executed(self, lease: &mut Lease) -> Result<bool> {
        let hex = format!("{:032x}", self.source);
        let source = [&hex[..8], &hex[8..12], &hex[12..16], &hex[16..20], &hex[20..]].join("-");
        let executed = format!("gtid_subset('{source}:{}', @@global.gtid_executed)", self.number);
        Ok(lease.one(format!("SELECT @@global.binlog_order_commits AND {executed}")).await?.flag(0))
    }
}

#[derive(Default)]
pub(super) struct Visibility {
    delivered: Mutex<Delivered>,
    /// The last position up to which all is known to be visible.
    visible: AtomicU64,
}

impl Visibility {
    /// A scan must see even what the feed has passed over, such as the rows of a table that is new.
    pub(super) fn deliver(&self, delivered: Delivered) {
        *self.delivered.lock() = delivered;
    }

    /// Waits for what was delivered before this call.
    pub(super) async fn wait(&self, pools: &Pools, dialect: &MySqlDialect) -> Result<()> {
        let Delivered { position, gtid } = *self.delivered.lock();
        let mut pause = FIRST_PAUSE;
        while self.visible.load(SeqCst) != position.0 {
            let mut lease = pools.background.lease().await?;
            let is_executed = match gtid {
                Some(gtid) => gtid.is_executed(&mut lease).await?,
                None => false,
            };
            if is_executed
                || is_visible(&mut lease, dialect, position, pause > PATIENT_PAUSE).await?
            {
                self.visible.store(position.0, SeqCst);
                break;
            }

            drop(lease);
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
