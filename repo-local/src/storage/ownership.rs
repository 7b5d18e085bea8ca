//! Telling a data directory from somebody else's, before anything in it is touched.

use std::fs;
use std::io::ErrorKind::NotFound;
use std::path::Path;

use nearcopy_core::{Error, Result};

/// The entries that nearcopy would replace, write into or believe.
const CLAIMED: [&str; 7] = ["FORMAT", "LOCK", "store", "store.damaged", "OWNED", "DAMAGED", "SLOT"];
/// This may be written before the store is first opened, and is only ever read as JSON.
const FLEET: &str = "FLEET";

/// What else is in a directory that nearcopy may use.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Company {
    None,
    /// Files that are not nearcopy's, or a mode that invites them.
    Others,
}

/// Fails if an entry of `path` has one of nearcopy's names, and is not nearcopy's.
pub(super) fn survey(path: &Path) -> Result<Company> {
    let entries = match fs::read_dir(path) {
        Err(error) if error.kind() == NotFound => return Ok(Company::None),
        entries => entries?,
    };

    let is_ours = is_data_directory(path);
    let mut company = if is_sticky(path)? { Company::Others } else { Company::None };
    for entry in entries {
        let name = entry?.file_name().to_string_lossy().into_owned();
        if !CLAIMED.contains(&name.as_str()) {
            if !(is_ours && name == FLEET) {
                company = Company::Others;
            }
        } else if !is_ours && !is_lock(path, &name) && !is_data_directory(path) {
            // It is asked twice, since another process may be setting the directory up.
            return Err(Error::invalid(format!(
                "it has a {name:?} that nearcopy did not make; choose a new or empty directory"
            )));
        }
    }
    Ok(company)
}

/// A first start makes the lock before anything else, and never writes to it.
fn is_lock(path: &Path, name: &str) -> bool {
    name == "LOCK" && path.join(name).metadata().is_ok_and(|file| file.is_file() && file.len() == 0)
}

/// One whose `FORMAT` is lost or damaged is known by its other entries.
fn is_data_directory(path: &Path) -> bool {
    fs::read(path.join("FORMAT")).is_ok_and(|found| found.starts_with(b"nearcopy "))
        || (is_lock(path, "LOCK") && path.join("store/keyspaces").is_dir())
}

#[cfg(unix)]
fn is_sticky(path: &Path) -> Result<bool> {
    Ok(std::os::unix::fs::MetadataExt::mode(&path.metadata()?) & 0o1000 != 0)
}

#[cfg(not(unix))]
fn is_sticky(_: &Path) -> Result<bool> {
    Ok(false)
}
