//! Resyncs and backups.

use std::num::NonZeroU32;
use std::sync::Arc;

use hyper::StatusCode;
use hyper::header::LOCATION;
use nearcopy_core::capability::{ResyncJob, ResyncOptions};
use nearcopy_core::{Error, Result};
use serde_json::json;

use crate::http::call::Call;
use crate::http::json::to_json;
use crate::http::reply::{self, JSON, Response, ResponseExt};

pub(in crate::http) async fn start_resync(call: &mut Call<'_>) -> Result<Response> {
    let mut fields = call.fields().await?;
    let mut options = ResyncOptions::default();
    options.tables = fields.names("tables")?.unwrap_or_default();
    options.filter = fields.filter()?;
    options.speed = fields.take("speed")?.unwrap_or(1.0);
    let rate = |rows| {
        u32::try_from(rows)
            .ok()
            .and_then(NonZeroU32::new)
            .ok_or_else(|| Error::invalid("rows_per_second must be above 0, and fit 32 bits"))
    };
    options.rows_per_second = fields.count("rows_per_second")?.map(rate).transpose()?;
    options.dry_run = fields.flag("dry_run")?;
    options.full = fields.flag("full")?;
    let wait = fields.flag("wait")?;
    fields.finish()?;

    let job = call.context.service.admin.start_resync(&call.rights, options)?;
    if wait && let Some(report) = call.context.closing.run_until_cancelled(job.wait()).await {
        return to_json(&report).map(reply::json);
    }

    let report = job.report();
    let response = reply::text(StatusCode::ACCEPTED, JSON, to_json(&report)?);
    Ok(response.with(LOCATION, format!("/v1/resyncs/{}", report.id)))
}

pub(in crate::http) async fn resyncs(call: &mut Call<'_>) -> Result<Response> {
    let jobs = call.context.service.admin.resyncs(&call.rights)?;
    let reports: Vec<_> = jobs.iter().map(|job| job.report()).collect();
    to_json(&json!({ "resyncs": reports })).map(reply::json)
}

pub(in crate::http) async fn resync(call: &mut Call<'_>) -> Result<Response> {
    to_json(&named_job(call)?.report()).map(reply::json)
}

pub(in crate::http) async fn set_resync_speed(call: &mut Call<'_>) -> Result<Response> {
    let mut fields = call.fields().await?;
    let job = named_job(call)?;
    let speed = fields.take("speed")?;
    fields.finish()?;

    job.set_speed(speed.ok_or_else(|| Error::invalid("give `speed`, above 0 and at most 1"))?)?;
    to_json(&job.report()).map(reply::json)
}

pub(in crate::http) async fn cancel_resync(call: &mut Call<'_>) -> Result<Response> {
    let job = named_job(call)?;
    job.cancel();
    to_json(&job.wait().await).map(reply::json)
}

fn named_job(call: &Call<'_>) -> Result<Arc<dyn ResyncJob>> {
    call.context.service.admin.resync(&call.rights, &call.subject()?)
}

pub(in crate::http) async fn backup(call: &mut Call<'_>) -> Result<Response> {
    let mut fields = call.fields().await?;
    let directory = fields.take("directory")?;
    fields.finish()?;

    let directory = call.context.service.admin.backup(&call.rights, directory).await?;
    to_json(&json!({ "directory": directory })).map(reply::json)
}
