//! The table of routes, from which both the dispatch and the OpenAPI document come.

use futures::future::BoxFuture;
use hyper::{Method, Request};
use nearcopy_config::Scope;
use nearcopy_core::Result;

use super::call::Call;
use super::handlers::{admin, aggregate, changes, overview, read, write};
use super::reply::Response;

pub(super) struct Route {
    pub(super) method: &'static str,
    /// `{key}` stands for all remaining segments.
    pub(super) path: &'static str,
    /// What the token needs; none for a route that is open to all.
    pub(super) scope: Option<Scope>,
    pub(super) name: &'static str,
    pub(super) handler: for<'a> fn(&'a mut Call<'_>) -> BoxFuture<'a, Result<Response>>,
    pub(super) summary: &'static str,
    /// Names among the parameters and schemas of `components.json`.
    pub(super) parameters: &'static [&'static str],
    pub(super) body: Option<&'static str>,
    /// Each status with a schema, a media type, or nothing.
    pub(super) replies: &'static [(u16, &'static str)],
}

macro_rules! routes {
    ($(#[doc = $summary:literal] $method:ident $path:literal, $scope:expr, $file:ident::$handler:ident($($parameter:ident),* $(; $body:ident)?) -> $replies:expr;)+) => {
        pub(super) static ROUTES: &[Route] = &[$(Route {
            method: stringify!($method),
            path: $path,
            scope: $scope,
            name: stringify!($handler),
            handler: |call| Box::pin($file::$handler(call)),
            summary: $summary,
            parameters: &[$(stringify!($parameter)),*],
            body: [$(Some(stringify!($body)),)? None][0],
            replies: &$replies,
        }),+];
    };
}

const READ: Option<Scope> = Some(Scope::Read);
const WRITE: Option<Scope> = Some(Scope::Write);
const ADMIN: Option<Scope> = Some(Scope::Admin);

routes! {
    /// Read one row by its key.
    GET "/v1/tables/{table}/rows/{key}", READ, read::get_row(select, expand, integers, max_stale, min_position) -> [(200, "Row"), (304, "")];
    /// List rows, a page at a time or as a stream.
    GET "/v1/tables/{table}/rows", READ, read::list_rows(filter, param, order, select, expand, limit, offset, after, etags, integers, max_stale, min_position) -> [(200, "Page"), (200, "application/x-ndjson")];
    /// List rows, with the query in the body.
    POST "/v1/tables/{table}/query", READ, read::query(; Query) -> [(200, "Page"), (200, "application/x-ndjson")];
    /// Count the rows that pass a filter.
    POST "/v1/tables/{table}/count", READ, read::count(; Selection) -> [(200, "Count")];
    /// Compute counts, sums, extremes and means, in groups.
    POST "/v1/tables/{table}/aggregate", READ, aggregate::aggregate(; Aggregate) -> [(200, "Rows")];
    /// Show how a query is answered.
    POST "/v1/tables/{table}/explain", READ, read::explain(; Selection) -> [(200, "Plan")];
    /// Answer several reads from one snapshot.
    POST "/v1/reads", READ, read::reads(; Reads) -> [(200, "Results")];
    /// Insert a row, or all of a list or none.
    POST "/v1/tables/{table}/rows", WRITE, write::insert_row(idempotency_key, integers, etags; Insert) -> [(201, "Inserted")];
    /// Insert a row, or change the columns given if it exists.
    PUT "/v1/tables/{table}/rows/{key}", WRITE, write::upsert_row(idempotency_key, if_match, if_absent, integers; Changes) -> [(200, "Row"), (201, "Row")];
    /// Change some columns of a row.
    PATCH "/v1/tables/{table}/rows/{key}", WRITE, write::update_row(idempotency_key, if_match, integers; Changes) -> [(200, "Row")];
    /// Delete a row.
    DELETE "/v1/tables/{table}/rows/{key}", WRITE, write::delete_row(idempotency_key, if_match) -> [(204, "")];
    /// Change the rows that pass a filter.
    POST "/v1/tables/{table}/update", WRITE, write::update_rows(idempotency_key; Update) -> [(200, "Updated")];
    /// Delete the rows that pass a filter.
    POST "/v1/tables/{table}/delete", WRITE, write::delete_rows(idempotency_key; Deletion) -> [(200, "Deleted")];
    /// Run several writes, all or none.
    POST "/v1/transactions", WRITE, write::transaction(idempotency_key; Transaction) -> [(200, "Results")];
    /// Stream what changes in the replica.
    GET "/v1/changes", READ, changes::changes(watched, filter, param, integers, last_event_id) -> [(200, "text/event-stream")];
    /// Describe all tables.
    GET "/v1/tables", READ, overview::tables() -> [(200, "Tables")];
    /// Describe one table.
    GET "/v1/tables/{table}", READ, overview::table() -> [(200, "Table")];
    /// Tell how the master, the feed and each table are doing.
    GET "/v1/status", READ, overview::status() -> [(200, "Status")];
    /// List the PostgreSQL front's statements by shape, without their values.
    GET "/v1/statements", READ, overview::statements() -> [(200, "Statements")];
    /// Start a resync.
    POST "/v1/resyncs", ADMIN, admin::start_resync(; ResyncRequest) -> [(200, "Resync"), (202, "Resync")];
    /// List the running and the latest resyncs.
    GET "/v1/resyncs", ADMIN, admin::resyncs() -> [(200, "Resyncs")];
    /// Show a resync's progress.
    GET "/v1/resyncs/{id}", ADMIN, admin::resync() -> [(200, "Resync")];
    /// Change a resync's speed.
    PATCH "/v1/resyncs/{id}", ADMIN, admin::set_resync_speed(; Speed) -> [(200, "Resync")];
    /// Cancel a resync.
    DELETE "/v1/resyncs/{id}", ADMIN, admin::cancel_resync() -> [(200, "Resync")];
    /// Copy the local store to a directory on the sidecar's host.
    POST "/v1/backups", ADMIN, admin::backup(; Backup) -> [(200, "Backup")];
    /// Answer while the process serves.
    GET "/healthz", None, overview::healthz() -> [(200, "text/plain")];
    /// Answer once each table known at the start is ready, skipped or failed.
    GET "/readyz", None, overview::readyz() -> [(200, "text/plain")];
    /// Metrics for Prometheus.
    GET "/metrics", READ, overview::metrics() -> [(200, "text/plain")];
    /// This document.
    GET "/openapi.json", READ, overview::openapi() -> [(200, "Document")];
    /// The status page.
    GET "/", READ, overview::page() -> [(200, "text/html")];
}

impl Route {
    fn matches(&self, path: &str) -> bool {
        let mut segments = path.as_bytes().split(|byte| *byte == b'/');
        let fits = |part: &[u8]| {
            segments.next().is_some_and(|segment| part == segment || part.starts_with(b"{"))
        };
        self.path.as_bytes().split(|byte| *byte == b'/').all(fits)
            && (self.path.ends_with("{key}") || segments.next().is_none())
    }
}

/// The names of the routes, in the order of their numbers.
pub(crate) fn route_names() -> impl Iterator<Item = &'static str> {
    ROUTES.iter().map(|route| route.name)
}

/// Whether it only asks if the process is alive, or ready.
pub(super) fn is_probe<B>(request: &Request<B>) -> bool {
    find(request.method(), request.uri().path()).is_ok_and(|(_, route)| route.scope.is_none())
}

/// The route and its number, or else the methods that the path does take.
pub(super) fn find(
    method: &Method,
    path: &str,
) -> Result<(usize, &'static Route), Vec<&'static str>> {
    let method = if method == Method::HEAD { "GET" } else { method.as_str() };
    let found =
        ROUTES.iter().enumerate().find(|(_, route)| route.method == method && route.matches(path));
    found.ok_or_else(|| {
        ROUTES.iter().filter(|route| route.matches(path)).map(|route| route.method).collect()
    })
}
