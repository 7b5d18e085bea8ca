//! `resync` and `verify`.

use std::time::Duration;

use indicatif::{ProgressBar, ProgressStyle};
use nearcopy_core::{Error, Result};
use serde_json::{Value, json};

use super::args::Resync;
use super::client::{Client, encoded};
use super::inspect::text;
use super::output::{print, table, warn};
use super::signals::Signals;
use super::verdict::Verdict;
use crate::http::json::from_json;

pub(super) async fn run(options: &Resync, dry_run: bool) -> Result<Verdict> {
    let client = Client::new(&options.remote)?;
    let mut interrupt = Signals::listen()?;
    let Resync { tables, filter, speed, full, rows_per_second, .. } = options;
    let request = json!({ "tables": tables, "filter": filter, "speed": speed, "full": full, "rows_per_second": rows_per_second, "dry_run": dry_run });
    let parameters: String =
        options.params.iter().map(|param| format!("param={}&", encoded(param))).collect();
    let mut job: Value = from_json(
        &client.call("POST", &format!("/v1/resyncs?{parameters}"), Some(request)).await?,
    )?;
    let path = format!("/v1/resyncs/{}", job["id"]);
    let count = |job: &Value, name: &str| job[name].as_u64().unwrap_or(0);
    let drift =
        |job: &Value| count(job, "inserted") + count(job, "updated") + count(job, "deleted");
    // The bar draws only on a terminal.
    let bar = if options.remote.json {
        ProgressBar::hidden()
    } else {
        ProgressBar::new(count(&job, "total"))
    };
    let style = ProgressStyle::with_template(
        "{wide_bar} {human_pos}/{human_len} rows, {per_sec:0}, {eta} left, {msg} differ",
    );
    bar.set_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()));
    let mut pause = Duration::from_millis(5);
    while job["state"] == "running" {
        let method = tokio::select! {
            () = tokio::time::sleep(pause) => "GET",
            () = interrupt.next() => "DELETE",
        };
        job = from_json(&client.call(method, &path, None).await?)?;
        bar.set_length(count(&job, "total").max(count(&job, "compared")));
        bar.set_position(count(&job, "compared"));
        bar.set_message(drift(&job).to_string());
        pause = (pause * 2).min(Duration::from_millis(100));
    }
    bar.finish_and_clear();
    print(if options.remote.json { job.to_string() } else { summary(&job, dry_run, drift(&job)) });
    if options.tables.is_empty() && job["state"] == "done" {
        warn_of_rules(&client).await?;
    }

    match job["state"].as_str() {
        Some("done") if dry_run && drift(&job) > 0 => Ok(Verdict::Wrong),
        Some("done") => Ok(Verdict::Fine),
        Some("cancelled") => {
            Err(Error::invalid("it was cancelled; run it again to compare the rest"))
        }
        _ => Err(Error::invalid(format!(
            "not every table was compared: {}; see `nearcopy status`",
            text(&job["error"])
        ))),
    }
}

/// A table that a mistaken rule leaves out has not been compared.
async fn warn_of_rules(client: &Client) -> Result<()> {
    let status: Value = from_json(&client.call("GET", "/v1/status", None).await?)?;
    status["rules"]["errors"].as_array().into_iter().flatten().for_each(|error| warn(&text(error)));
    Ok(())
}

fn summary(job: &Value, dry_run: bool, drift: u64) -> String {
    let (compared, inserted, updated, deleted) =
        (&job["compared"], &job["inserted"], &job["updated"], &job["deleted"]);
    let sample = |sample: &Value| {
        let columns: Vec<_> =
            sample["columns"].as_array().into_iter().flatten().map(text).collect();
        vec![
            text(&sample["table"]),
            text(&sample["key"]),
            text(&sample["kind"]),
            columns.join(", "),
        ]
    };
    let samples: Vec<_> = job["samples"].as_array().into_iter().flatten().map(sample).collect();
    let listed = table(&["TABLE", "KEY", "IN THE REPLICA", "COLUMNS"], &samples);
    match (drift, dry_run) {
        (0, _) if job["state"] != "done" => format!("Compared {compared} rows, and stopped short."),
        (0, _) => format!("Compared {compared} rows: no drift."),
        (_, true) => format!(
            "{listed}\n\nCompared {compared} rows: {inserted} missing, {updated} different, {deleted} extra. `nearcopy resync` repairs them."
        ),
        (_, false) => format!(
            "{listed}\n\nCompared {compared} rows, and repaired {drift}: {inserted} inserted, {updated} updated, {deleted} deleted."
        ),
    }
}
