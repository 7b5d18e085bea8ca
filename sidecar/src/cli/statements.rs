//! `statements`.

use nearcopy_core::Result;
use serde_json::Value;

use super::args::Remote;
use super::client::Client;
use super::inspect::text;
use super::output::{print, printable, table};
use crate::http::json::from_json;

/// The mean time of the statements that took one `route`, in milliseconds.
fn mean(entry: &Value, route: &str) -> String {
    let count = entry[route].as_f64().unwrap_or_default();
    let seconds = entry[format!("{route}_seconds")].as_f64().unwrap_or_default();
    format!("{:.3}", 1e3 * seconds / count.max(1.0))
}

pub(super) async fn list(remote: &Remote) -> Result<()> {
    let body = Client::new(remote)?.call("GET", "/v1/statements", None).await?;
    if remote.json {
        print(body);
        return Ok(());
    }
    let report: Value = from_json(&body)?;
    if report["enabled"] == false {
        print("This sidecar has no PostgreSQL front. Start it with --follow --pg-listen ADDR.");
        return Ok(());
    }

    let entries = report["statements"].as_array().map_or(&[][..], Vec::as_slice);
    let figures = |entry: &Value| {
        let [local, passed, refused] =
            ["local", "passed", "refused"].map(|count| text(&entry[count]));
        vec![local, mean(entry, "local"), passed, mean(entry, "passed"), refused]
    };
    let figures = table(
        &["LOCAL", "MS", "PASSED", "MS", "REFUSED"],
        &Vec::from_iter(entries.iter().map(figures)),
    );

    // The statements are not padded, since a long one would widen every line.
    let mut lines = figures.lines();
    let header = lines.next().unwrap_or_default();
    print(format!("{header}  STATEMENT"));
    for (line, entry) in lines.zip(entries) {
        print(format!("{line}  {}", printable(&text(&entry["statement"]))));
        for passing in entry["reasons"].as_array().into_iter().flatten() {
            let [count, reason, remedy] =
                ["count", "reason", "remedy"].map(|part| printable(&text(&passing[part])));
            print(format!(
                "{:1$}    {count} because {reason}; to keep it here: {remedy}",
                "",
                header.len()
            ));
        }
    }
    Ok(())
}
