//! The data directory: its format version, its lock, and what happens when it is damaged.

use std::fs::{self, File};
use std::io::{self, ErrorKind::NotFound, Write};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use nearcopy_core::{Error, ErrorKind, Result};

use super::ownership::{Company, survey};

const FORMAT: &str = "nearcopy 2\n";
/// All that this holds is valid in the current format, so only the name is changed. That must be on
/// disk before any index carries rows, which a program of that format would not keep up.
const FORMAT_1: &str = "nearcopy 1\n";
/// Present if the store has tables that no master can refill.
const OWNED: &str = "OWNED";
/// Present once a read has met damage.
const DAMAGED: &str = "DAMAGED";

/// A data directory that this process has locked.
pub(crate) struct Directory {
    pub(crate) path: PathBuf,
    lock: File,
}

impl Directory {
    /// Waits up to `handover` for it, since whoever had it may be letting go, as in a restart.
    pub(crate) fn open(path: &Path, handover: Duration) -> Result<Self> {
        Self::prepare(path, handover)
            .map_err(|e| e.context(format_args!("data directory {}", path.display())))
    }

    /// Fails if [`Directory::open`] would, but for the lock. It makes and changes nothing.
    pub(crate) fn check(path: &Path) -> Result<()> {
        let checked = || {
            survey(path)?;
            read_format(path)?;
            let absolute = std::path::absolute(path)?;
            let existing = absolute.ancestors().find(|place| place.symlink_metadata().is_ok());
            tempfile::tempfile_in(existing.unwrap_or(path))?;
            Result::<_>::Ok(())
        };
        checked().map_err(|error| error.context(format_args!("data directory {}", path.display())))
    }

    fn prepare(path: &Path, handover: Duration) -> Result<Self> {
        let company = survey(path)?;
        fs::create_dir_all(path)?;
        let lock = File::options().append(true).create(true).open(path.join("LOCK"))?;
        let began = Instant::now();
        let mut locked = lock.try_lock();
        while matches!(locked, Err(fs::TryLockError::WouldBlock)) && began.elapsed() < handover {
            std::thread::sleep(Duration::from_millis(10));
            locked = lock.try_lock();
        }
        locked.map_err(|error| match error {
            fs::TryLockError::Error(error) => Error::from(error),
            fs::TryLockError::WouldBlock => ErrorKind::Busy
                .because("another process is using it; stop that, or choose another directory"),
        })?;

        let directory = Self { path: path.to_owned(), lock };
        match company {
            Company::None => close_to_others(path)?,
            Company::Others => tracing::warn!(
                directory = %path.display(),
                "the data directory has other uses too; one of its own would be safer"
            ),
        }
        if read_format(path)? == Format::Unreadable {
            directory.mark_damaged("FORMAT is unreadable")?;
        }
        if fs::read(path.join("FORMAT")).ok().as_deref() != Some(FORMAT.as_bytes()) {
            directory.write("FORMAT", FORMAT)?;
        }
        Ok(directory)
    }

    pub(crate) fn store(&self) -> PathBuf {
        self.path.join("store")
    }

    /// The same, once it is there and only its owner can enter it.
    pub(super) fn private_store(&self) -> Result<PathBuf> {
        let store = self.store();
        fs::create_dir_all(&store)?;
        close_to_others(&store)?;
        Ok(store)
    }

    fn write(&self, name: &str, content: &str) -> io::Result<()> {
        let mut file = tempfile::NamedTempFile::new_in(&self.path)?;
        file.write_all(content.as_bytes())?;
        file.as_file().sync_all()?;
        file.persist(self.path.join(name))?;
        #[cfg(unix)]
        File::open(&self.path)?.sync_all()?;
        Ok(())
    }

    /// Fails unless its disk has room for so many `bytes`, as far as the system tells.
    pub(crate) fn require_free(&self, bytes: u64) -> Result<()> {
        #[cfg(unix)]
        {
            let disk = rustix::fs::statvfs(&self.path).map_err(io::Error::from)?;
            let free = disk.f_bavail.saturating_mul(disk.f_frsize);
            if free < bytes {
                let message = format!("it needs {bytes} bytes of free disk, and there are {free}");
                return Err(ErrorKind::Storage.because(message));
            }
        }
        Ok(())
    }

    pub(crate) fn is_owned(&self) -> bool {
        self.path.join(OWNED).exists()
    }

    pub(crate) fn mark_owned(&self) -> io::Result<()> {
        match self.is_owned() {
            true => Ok(()),
            false => self.write(OWNED, "This store has local-only tables. Do not delete it.\n"),
        }
    }

    pub(crate) fn mark_damaged(&self, cause: &str) -> io::Result<()> {
        fs::write(self.path.join(DAMAGED), cause)
    }

    /// What damage an earlier run met, in a store that can be rebuilt.
    pub(crate) fn damage(&self) -> Option<String> {
        fs::read_to_string(self.path.join(DAMAGED)).ok().filter(|_| !self.is_owned())
    }

    /// Moves the store out of the way, in place of one that was set aside before.
    pub(crate) fn set_aside(&self, cause: &str) -> Result<()> {
        if self.is_owned() {
            return Err(ErrorKind::Storage.because(format!(
                "{} is damaged ({cause}) and has local-only tables, so it is left as it is; \
                 restore a backup",
                self.path.display()
            )));
        }
        let aside = self.path.join("store.damaged");
        tracing::warn!(cause, to = %aside.display(), "the replica is damaged; setting it aside to rebuild it");
        let absent_is_fine = |done: io::Result<()>| {
            done.or_else(|e| if e.kind() == NotFound { Ok(()) } else { Err(e) })
        };
        absent_is_fine(fs::remove_dir_all(&aside))?;
        absent_is_fine(fs::rename(self.store(), aside))?;
        Ok(absent_is_fine(fs::remove_file(self.path.join(DAMAGED)))?)
    }
}

#[derive(PartialEq)]
enum Format {
    Absent,
    Known,
    Unreadable,
}

/// Fails for that of a later release.
fn read_format(directory: &Path) -> Result<Format> {
    match fs::read(directory.join("FORMAT")) {
        Ok(found) if found == FORMAT.as_bytes() || found == FORMAT_1.as_bytes() => {
            Ok(Format::Known)
        }
        Ok(found) if found.starts_with(b"nearcopy ") => {
            let found = String::from_utf8_lossy(&found);
            let message =
                format!("its format is {:?}; use the version that wrote it", found.trim());
            Err(ErrorKind::Unsupported.because(message))
        }
        Ok(_) => Ok(Format::Unreadable),
        Err(error) if error.kind() == NotFound => Ok(Format::Absent),
        Err(error) => Err(error.into()),
    }
}

fn close_to_others(directory: &Path) -> io::Result<()> {
    #[cfg(unix)]
    fs::set_permissions(directory, std::os::unix::fs::PermissionsExt::from_mode(0o700))?;
    Ok(())
}

impl Drop for Directory {
    fn drop(&mut self) {
        // Closing the file is not enough while a child process that is starting has a copy of it.
        if let Err(error) = self.lock.unlock() {
            tracing::debug!(%error, "cannot unlock the data directory");
        }
    }
}
