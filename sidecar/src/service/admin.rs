//! Starting, steering and listing resyncs.

use std::sync::Arc;

use nearcopy_core::capability::{BackupCapability, ResyncCapability, ResyncJob, ResyncOptions};
use nearcopy_core::{Error, ErrorKind, RepositoryExt, Result};

use super::{Fields, Rights, Service};

impl Service {
    /// Returns the job, and whether the caller wants to wait for its end.
    pub(crate) fn start_resync(
        &self,
        rights: &Rights,
        fields: &mut Fields,
    ) -> Result<(Arc<dyn ResyncJob>, bool)> {
        let mut options = ResyncOptions::default();
        (options.tables, options.filter) =
            (fields.names("tables")?.unwrap_or_default(), fields.filter()?);
        (options.speed, options.rows_per_second) =
            (fields.take("speed")?.unwrap_or(1.0), fields.take("rows_per_second")?);
        (options.dry_run, options.full) = (fields.flag("dry_run")?, fields.flag("full")?);
        let wait = fields.flag("wait")?;
        fields.finish()?;
        if options.tables.is_empty() {
            rights.check_all()?;
        }
        options.tables.iter().try_for_each(|table| rights.check(table))?;
        Ok((self.repository.require::<dyn ResyncCapability>()?.start(options)?, wait))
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

    pub(crate) async fn backup(&self, rights: &Rights, fields: &mut Fields) -> Result<String> {
        let directory =
            fields.take::<std::path::PathBuf>("directory")?.filter(|path| path.is_absolute());
        fields.finish()?;
        rights.check_all()?;
        let directory = directory.ok_or_else(|| {
            Error::invalid("give `directory`, an absolute path on the sidecar's host")
        })?;
        self.repository.require::<dyn BackupCapability>()?.backup(&directory).await?;
        super::to_json(&serde_json::json!({ "directory": directory }))
    }
}
