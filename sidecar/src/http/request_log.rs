//! One log line for each request, if that is switched on.
//!
//! It has only words of nearcopy's own and the names of tables that exist, so no key, value,
//! filter or token can get into it.

use std::time::Duration;

use hyper::body::Body;
use tracing::Level;

use super::context::Context;
use super::reply::Response;
use super::routes::Route;

/// The target of the lines, by which the log's filter lets them through.
pub(crate) const REQUEST_LOG: &str = "nearcopy::requests";

pub(super) fn record(
    context: &Context,
    route: Option<&Route>,
    path: &str,
    response: &Response,
    took: Duration,
) {
    if !tracing::enabled!(target: REQUEST_LOG, Level::INFO) {
        return;
    }

    let segment = path.strip_prefix("/v1/tables/").and_then(|rest| rest.split('/').next());
    let name = segment.map(|name| percent_encoding::percent_decode_str(name).decode_utf8_lossy());
    tracing::info!(
        target: REQUEST_LOG,
        method = route.map(|route| route.method),
        route = route.map(|route| route.path),
        table = name.as_deref().filter(|name| context.service.overview.has_table(name)),
        status = response.status().as_u16(),
        bytes = response.body().size_hint().exact(),
        milliseconds = took.as_micros() as f64 / 1e3,
        "request"
    );
}
