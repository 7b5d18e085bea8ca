//! A position is the number of a binlog file in its upper half, and an offset in its lower.

use mysql_async::binlog::events::Event;
use nearcopy_core::capability::Position;
use nearcopy_core::{Error, Result};

use crate::connection::{Cells, Lease};
use crate::mysql::dialect::MySqlDialect;

pub(super) fn position(file: &str, offset: u64) -> Option<Position> {
    let number: u32 = file.rsplit('.').next()?.parse().ok()?;
    Some(Position(u64::from(number) << 32 | offset.min(u32::MAX.into())))
}

pub(super) fn in_file_of(other: Position, offset: u32) -> Position {
    Position(other.0 >> 32 << 32 | u64::from(offset))
}

pub(super) fn offset(position: Position) -> u64 {
    position.0 & u64::from(u32::MAX)
}

/// The second in which the file with this header was begun, and by which server.
///
/// A server only appends to a file, and begins another when it starts. So whatever its data has
/// been put back to, a file with the same landmark has the same events, as far as it goes.
pub(super) fn landmark(header: &Event) -> [u64; 2] {
    [header.header().timestamp(), header.header().server_id()].map(u64::from)
}

/// A file of the log, and how far it goes.
#[derive(Clone)]
pub(super) struct File {
    pub(super) name: String,
    pub(super) end: Position,
}

impl File {
    pub(super) fn new(name: String, length: u64) -> Result<Self> {
        let unnumbered = || Error::invalid(format!("the binary log {name:?} has no number"));
        Ok(Self { end: position(&name, length).ok_or_else(unnumbered)?, name })
    }

    fn of(cells: &Cells) -> Result<Self> {
        Self::new(cells.text(0), cells.required(1)?)
    }

    /// The file that is being written.
    pub(super) async fn last(lease: &mut Lease, dialect: &MySqlDialect) -> Result<Self> {
        Self::of(&status(lease, dialect).await?)
    }

    /// The file that goes through `position`, if the master has one.
    pub(super) async fn holding(lease: &mut Lease, position: Position) -> Result<Option<Self>> {
        let files = lease.query("SHOW BINARY LOGS").await?;
        let files: Vec<_> = files.iter().map(Self::of).collect::<Result<_>>()?;
        Ok(files.into_iter().find(|file| (in_file_of(file.end, 0)..=file.end).contains(&position)))
    }
}

/// Where the log ends, and then the databases that it is limited to and that it ignores.
pub(super) async fn status(lease: &mut Lease, dialect: &MySqlDialect) -> Result<Cells> {
    let show =
        if dialect.has_only_new_terms() { "SHOW BINARY LOG STATUS" } else { "SHOW MASTER STATUS" };
    // A global grant counts only for connections that are opened after it.
    let mut rows = lease.query(show).await.inspect_err(|_| lease.spoil())?;
    rows.pop().ok_or_else(|| Error::invalid("the binary log is off"))
}
