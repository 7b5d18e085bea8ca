//! The metrics at `/metrics`.

use std::fmt::Write as _;
use std::time::Duration;

use hyper::StatusCode;
use metrics::{
    Counter, Histogram, counter, describe_counter, describe_gauge, describe_histogram, gauge,
    histogram,
};
use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusHandle};
use nearcopy_core::backend::Budget;
use nearcopy_core::capability::{
    FeedState, FleetRole, FleetStatus, MasterState, TableState, TableStatus,
};
use nearcopy_core::{ErrorKind, Result};

use crate::service::Report;

const BUCKETS: [f64; 12] =
    [0.000_025, 0.000_1, 0.000_25, 0.001, 0.002_5, 0.01, 0.025, 0.1, 0.25, 1.0, 5.0, 30.0];

/// The counters that the layers keep, each with its label and that label's values.
const COUNTERS: [(&str, &str, &str, &[&str]); 3] = [
    (
        "nearcopy_conflicts_total",
        "Writes that the master refused for a conflict.",
        "kind",
        &["version", "etag", "duplicate", "vanished"],
    ),
    (
        "nearcopy_rows_applied_total",
        "Rows that changed in the replica.",
        "cause",
        &["write", "feed", "repair", "resync"],
    ),
    ("nearcopy_resyncs_total", "Resyncs that ended.", "state", &["done", "failed", "cancelled"]),
];

pub(crate) struct Metrics {
    handle: PrometheusHandle,
    /// By the number of the route, and last for requests that had none.
    latencies: Vec<Histogram>,
    /// By the class of the status, from 2xx.
    responses: [Counter; 4],
}

impl Metrics {
    pub(crate) fn install(routes: impl Iterator<Item = &'static str>) -> Result<Self> {
        let installed = PrometheusBuilder::new()
            .set_buckets(&BUCKETS)
            .and_then(PrometheusBuilder::install_recorder);
        let handle = installed.map_err(|error| {
            ErrorKind::Internal.because(format!("cannot set up metrics: {error}"))
        })?;
        for (name, help, label, values) in COUNTERS {
            describe_counter!(name, help);
            values.iter().for_each(|value| counter!(name, label => *value).increment(0));
        }
        for (name, help) in [
            ("nearcopy_request_memory_bytes", "What requests and replies hold of request_memory."),
            ("nearcopy_disk_bytes", "The size of the local store."),
            (
                "nearcopy_retained_wal_bytes",
                "The WAL that the master keeps for this sidecar's slot.",
            ),
        ] {
            describe_gauge!(name, help);
            gauge!(name).set(0.0);
        }
        describe_histogram!(
            "nearcopy_request_duration_seconds",
            "The time until a response's headers are ready."
        );
        describe_counter!("nearcopy_responses_total", "Responses, by the class of their status.");
        let latencies = routes
            .chain(["none"])
            .map(|route| histogram!("nearcopy_request_duration_seconds", "route" => route))
            .collect();
        Ok(Self {
            handle,
            latencies,
            responses: ["2xx", "3xx", "4xx", "5xx"]
                .map(|class| counter!("nearcopy_responses_total", "class" => class)),
        })
    }

    pub(super) fn record(&self, route: Option<usize>, status: StatusCode, took: Duration) {
        self.latencies[route.unwrap_or(self.latencies.len() - 1)].record(took);
        self.responses[usize::from(status.as_u16() / 100).clamp(2, 5) - 2].increment(1);
    }

    /// Folds recorded times into their buckets, so that they take no memory between scrapes.
    pub(super) fn upkeep(&self) {
        self.handle.run_upkeep();
    }

    /// What the status tells is written afresh, so that a table's series end with the table.
    pub(super) fn render(&self, report: &Report, budget: &Budget) -> String {
        gauge!("nearcopy_request_memory_bytes").set(budget.used() as f64);
        let status = &report.status;
        let cache = report.cache.unwrap_or_default();
        let mut text = self.handle.render();

        let mut family = |name: &str, help: &str, series: Vec<(String, f64)>| {
            let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
            // Writing to a string cannot fail.
            let _ = writeln!(text, "# HELP nearcopy_{name} {help}\n# TYPE nearcopy_{name} {kind}");
            series
                .iter()
                .for_each(|(labels, value)| _ = writeln!(text, "nearcopy_{name}{labels} {value}"));
        };
        let (one, flag) =
            (|value: f64| vec![(String::new(), value)], |holds: bool| f64::from(u8::from(holds)));
        family("ready", "Whether the first copy is whole.", one(flag(report.is_ready)));
        family(
            "master_up",
            "Whether the master answers.",
            one(flag(status.master.state == MasterState::Up)),
        );
        family(
            "storage_failed",
            "Whether the local store refuses writes.",
            one(flag(status.storage_error.is_some())),
        );
        family(
            "feed_down",
            "Whether following is on and not working.",
            one(flag(status.feed.state == FeedState::Down)),
        );
        family(
            "feed_lag_seconds",
            "How far the change feed is behind.",
            one(status.feed.lag_seconds),
        );
        family(
            "audit_checked_rows_total",
            "Rows that the audit has compared with the master.",
            one(status.audit.checked as f64),
        );
        family(
            "audit_wrong_rows_total",
            "Rows that the audit has found wrong.",
            one(status.audit.wrong as f64),
        );
        family(
            "unresolved_commits",
            "Writes that could not be brought to the replica before their reply.",
            one(status.pending_commits.unresolved as f64),
        );
        family(
            "unresolved_commit_age_seconds",
            "How long the oldest of those has been pending.",
            one(status.pending_commits.oldest_seconds),
        );
        family(
            "cache_hits_total",
            "Reads by key that were answered from memory.",
            one(cache.hits as f64),
        );
        family(
            "cache_misses_total",
            "Reads by key that went to the local store.",
            one(cache.misses as f64),
        );
        family("cache_bytes", "The size of the cached rows.", one(cache.bytes as f64));
        for (name, help, value) in status.fleet.iter().flat_map(fleet_gauges) {
            family(name, help, one(value));
        }
        let each = |value: &dyn Fn(&TableStatus) -> Option<f64>| {
            let label = |name: &str| {
                format!(
                    "{{table=\"{}\"}}",
                    name.replace('\\', "\\\\").replace('"', "\\\"").replace('\n', "\\n")
                )
            };
            status
                .tables
                .iter()
                .filter_map(|table| Some((label(&table.name), value(table)?)))
                .collect()
        };
        family("table_rows", "The rows in a table's copy.", each(&|table| Some(table.rows as f64)));
        family(
            "table_failed",
            "Whether a table has no copy because making one failed.",
            each(&|table| Some(flag(table.state == TableState::Failed))),
        );
        let is_fed = status.feed.state != FeedState::Off;
        family(
            "table_followed",
            "Whether the change feed keeps a table current, if following is on.",
            each(&|table| {
                (is_fed && table.state == TableState::Ready).then(|| flag(table.followed))
            }),
        );
        family(
            "table_age_seconds",
            "The time since a table was last known to be current.",
            each(&|table| Some(table.current_as_of?.elapsed().unwrap_or_default().as_secs_f64())),
        );
        family(
            "table_unrepaired_rows",
            "Rows that a verify has found to differ, and no resync has repaired since.",
            each(&|table| Some(table.unrepaired as f64)),
        );
        family(
            "drift_rows_total",
            "Rows that resyncs found to differ.",
            each(&|table| Some(table.drift as f64)),
        );
        text
    }
}

/// The name, help and value of each.
fn fleet_gauges(fleet: &FleetStatus) -> [(&'static str, &'static str, f64); 6] {
    [
        (
            "fleet_broker_up",
            "Whether this member is connected to the broker.",
            fleet.broker_up.into(),
        ),
        (
            "fleet_has_relay",
            "Whether it is the relay, or has lately heard from one.",
            fleet.has_relay.into(),
        ),
        ("fleet_is_relay", "Whether it is the relay.", (fleet.role == FleetRole::Relay).into()),
        (
            "fleet_refused",
            "Whether it does not fit its fleet.",
            (fleet.role == FleetRole::Refused).into(),
        ),
        (
            "fleet_error",
            "Whether something keeps it from its work; the status says what.",
            fleet.error.is_some().into(),
        ),
        (
            "fleet_retained_wal_bytes",
            "The WAL that the fleet's slot holds, where this member watches over that.",
            fleet.retained_bytes.unwrap_or(0) as f64,
        ),
    ]
}
