//! Resyncs and backups.

use std::path::PathBuf;
use std::sync::Arc;

use nearcopy_core::capability::{BackupCapability, ResyncCapability, ResyncJob, ResyncOptions};
use nearcopy_core::{Error, ErrorKind, Repository, RepositoryExt, Result};

use super::access::Rights;

pub(crate) struct Admin {
    repository: Arc<dyn Repository>,
}

impl Admin {
    pub(super) fn new(repository: Arc<dyn Repository>) -> Self {
        Self { repository }
    }

    pub(crate) fn start_resync(
        &self,
        rights: &Rights,
        options: ResyncOptions,
    ) -> Result<Arc<dyn ResyncJob>> {
        if options.tables.is_empty() {
            rights.check_all()?;
        }
        options.tables.iter().try_for_each(|table| rights.check(table))?;
        self.repository.require::<dyn ResyncCapability>()?.start(options)
    }

    /// The jobs on tables that the caller may see.
    pub(crate) fn resyncs(&self, rights: &Rights) -> Result<Vec<Arc<dyn ResyncJob>>> {
        let mut jobs = self.repository.require::<dyn ResyncCapability>()?.jobs();
        jobs.retain(|job| match job.report().tables.as_slice() {
            [] => !rights.is_limited(),
            tables => tables.iter().all(|table| rights.covers(table)),
        });
        Ok(jobs)
    }

    pub(crate) fn resync(&self, rights: &Rights, id: &str) -> Result<Arc<dyn ResyncJob>> {
        let job = self.resyncs(rights)?.into_iter().find(|job| job.report().id.to_string() == id);
        job.ok_or_else(|| {
            ErrorKind::NotFound.because("there is no such resync; only the latest are kept")
        })
    }

    /// Returns the directory that now holds the backup.
    pub(crate) async fn backup(
        &self,
        rights: &Rights,
        directory: Option<PathBuf>,
    ) -> Result<PathBuf> {
        rights.check_all()?;
        let directory = directory.filter(|path| path.is_absolute()).ok_or_else(|| {
            Error::invalid("give `directory`, an absolute path on the sidecar's host")
        })?;

        self.repository.require::<dyn BackupCapability>()?.backup(&directory).await?;
        Ok(directory)
    }
}
