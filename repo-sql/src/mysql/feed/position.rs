//! A position is the number of a binlog file in its upper half, and an offset in its lower.

use nearcopy_core::capability::Position;
use nearcopy_core::{ErrorKind, Result};

use crate::connection::{Cells, Lease};

pub(super) fn position(file: &str, offset: u64) -> Position {
    let number: u64 = file.rsplit('.').next().and_then(|number| number.parse().ok()).unwrap_or(0);
    Position(number << 32 | offset.min(u32::MAX.into()))
}

/// The position in a row that begins with a file and an offset.
pub(super) fn position_of(cells: &Cells) -> Position {
    position(&cells.text(0), cells.number(1).unwrap_or(0))
}

/// Where the log ends, and then the databases that it is limited to and that it ignores.
pub(super) async fn status(lease: &mut Lease) -> Result<Cells> {
    match lease.one("SHOW MASTER STATUS").await {
        // MySQL 8.4 knows only the newer name.
        Err(error) if error.kind() == ErrorKind::Invalid => {
            lease.one("SHOW BINARY LOG STATUS").await
        }
        // A global grant counts only for connections that are opened after it.
        status => status.inspect_err(|_| lease.spoil()),
    }
}
