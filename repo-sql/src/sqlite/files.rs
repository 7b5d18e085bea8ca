//! Looking at a database's files without opening them.
//!
//! The last connection to close moves the write-ahead log into the database, and removes it. One
//! that stayed open here would keep the log after the application has stopped, and SQLite would
//! replay it over a backup that is then put in place. So none is kept to ask for `data_version`.

use std::fs::Metadata;
use std::io::ErrorKind::NotFound;
use std::path::Path;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use nearcopy_core::Result;

use crate::error::unavailable;

/// How long a file system may give two writes the same time, if it keeps fractions of a second.
const TICK: Duration = Duration::from_millis(20);
const COARSE_TICK: Duration = Duration::from_secs(2);

pub(super) struct Files {
    /// What tells the database from one that is put in its place.
    pub(super) identity: String,
    /// It differs after any write to either file. There is none just after a write.
    pub(super) stamp: Option<String>,
    /// Whether there is a write-ahead log with something in it.
    pub(super) has_log: bool,
}

impl Files {
    pub(super) fn of(database: &Path) -> Result<Self> {
        let failed = |error: std::io::Error| {
            let path = database.display();
            match error.kind() {
                NotFound => unavailable(format_args!("there is no such file: {path}")),
                _ => unavailable(format_args!("{path}: {error}")),
            }
            .misconfigured()
        };
        let mut log = database.canonicalize().map_err(failed)?.into_os_string();
        log.push("-wal");

        // In this order, a write that moves from one to the other meanwhile is seen in either.
        let log = match std::fs::metadata(log) {
            Err(error) if error.kind() == NotFound => None,
            log => Some(log.map_err(failed)?).filter(|log| log.len() > 0),
        };
        let file = database.metadata().map_err(failed)?;

        // A copy can keep the time of the last write, and not that of the last change.
        #[cfg(unix)]
        let (number, changed) = {
            use std::os::unix::fs::MetadataExt;
            (file.ino(), [file.ctime(), file.ctime_nsec()])
        };
        #[cfg(not(unix))]
        let (number, changed) = (0, [0; 2]);
        let created = file.created().ok().and_then(|at| at.duration_since(UNIX_EPOCH).ok());

        let stamps = log.iter().chain([&file]).map(stamp).collect::<Option<String>>();
        Ok(Self {
            identity: format!("file {number} of {}", created.unwrap_or_default().as_nanos()),
            stamp: stamps.map(|stamps| format!("{number} {changed:?} {stamps}")),
            has_log: log.is_some(),
        })
    }
}

/// The file's length and time, unless another write could leave both as they are.
fn stamp(file: &Metadata) -> Option<String> {
    let written = file.modified().ok()?.duration_since(UNIX_EPOCH).unwrap_or_default();
    let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
    let tick = if written.subsec_nanos() == 0 { COARSE_TICK } else { TICK };
    (now.abs_diff(written) > tick).then(|| format!("{} {written:?} ", file.len()))
}
