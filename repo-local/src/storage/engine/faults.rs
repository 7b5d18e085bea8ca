//! Tells damage from passing failures, and remembers both.

use std::io::ErrorKind::{InvalidData, NotFound, UnexpectedEof};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use nearcopy_core::{Error, ErrorKind, Result};

use crate::storage::directory::Directory;

pub(crate) struct Faults {
    directory: Arc<Directory>,
    damaged: AtomicBool,
    failure: OnceLock<String>,
}

impl Faults {
    pub(super) fn new(directory: Arc<Directory>) -> Self {
        Self { directory, damaged: AtomicBool::new(false), failure: OnceLock::new() }
    }

    pub(crate) fn check<T>(&self, result: fjall::Result<T>) -> Result<T> {
        result.map_err(|error| self.explain(error))
    }

    #[cold]
    fn explain(&self, error: fjall::Error) -> Error {
        use fjall::Error::*;
        let message = match &error {
            Io(io) | Storage(fjall::LsmError::Io(io))
                if !matches!(io.kind(), InvalidData | NotFound | UnexpectedEof) =>
            {
                format!("the local disk failed: {io}")
            }
            Poisoned => return self.fail("an earlier write to the local disk failed; is it full?"),
            Locked | KeyspaceDeleted => format!("the local store is unavailable: {error:?}"),
            _ => {
                return self.damage(ErrorKind::Storage.because(format!("damaged data: {error:?}")));
            }
        };
        ErrorKind::Storage.because(message)
    }

    /// Notes that nothing more can be written until the store is opened again.
    pub(super) fn fail(&self, cause: &str) -> Error {
        ErrorKind::Storage.because(self.failure.get_or_init(|| cause.to_owned()))
    }

    /// Notes that `error` is damage, so that the next start sets the store aside.
    pub(super) fn damage(&self, error: Error) -> Error {
        if !self.damaged.swap(true, Relaxed) && !self.directory.is_owned() {
            self.fail(error.message());
            if let Err(error) = self.directory.mark_damaged(error.message()) {
                tracing::error!(%error, "cannot mark the data directory as damaged");
            }
        }
        error
    }

    pub(super) fn met_damage(&self) -> bool {
        self.damaged.load(Relaxed)
    }

    pub(super) fn failure(&self) -> Option<String> {
        self.failure.get().cloned()
    }
}
