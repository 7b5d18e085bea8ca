//! What a member keeps of its fleet in its data directory.
//!
//! A broker can lose everything. Without this, a member that inherits its selection would then
//! found the fleet anew with every table and column.

use std::io::ErrorKind::NotFound;
use std::path::PathBuf;

use nearcopy_core::backend::blocking;
use nearcopy_core::{ErrorKind, Result, Selection};
use serde::{Deserialize, Serialize};

use crate::FleetOptions;
use crate::format::Charter;

const FILE: &str = "FLEET";

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Memory {
    pub(crate) fleet: String,
    pub(crate) charter: Charter,
    /// The member's own selection at the time.
    pub(crate) own: Selection,
    /// The hosts and the database at which it has found the fleet's master.
    pub(crate) found_at: Option<String>,
}

impl Memory {
    /// A member that has been given another fleet or selection starts with none.
    pub(crate) async fn load(options: &FleetOptions) -> Result<Option<Self>> {
        let file = options.data.join(FILE);
        let bytes = match tokio::fs::read(&file).await {
            Err(error) if error.kind() == NotFound => return Ok(None),
            bytes => bytes?,
        };
        let unreadable = |error| ErrorKind::Storage.because(format!("{}: {error}", file.display()));
        let memory: Self = serde_json::from_slice(&bytes).map_err(unreadable)?;
        Ok(Some(memory).filter(|it| it.fleet == options.name && it.own == options.selection))
    }

    pub(crate) async fn store(&self, directory: PathBuf) -> Result<()> {
        let memory = self.clone();
        blocking(move || {
            let mut file = tempfile::NamedTempFile::new_in(&directory)?;
            serde_json::to_writer(&mut file, &memory).map_err(std::io::Error::from)?;
            file.as_file().sync_all()?;
            file.persist(directory.join(FILE)).map_err(|failed| failed.error)?;
            Ok(())
        })
        .await
    }

    pub(crate) async fn erase(options: &FleetOptions) -> Result<()> {
        match tokio::fs::remove_file(options.data.join(FILE)).await {
            Err(error) if error.kind() != NotFound => Err(error.into()),
            _ => Ok(()),
        }
    }
}
