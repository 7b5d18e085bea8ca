//! `status`, `query` and `backup`.

use std::path::Path;
use std::time::Duration;

use nearcopy_core::Result;
use serde::Deserialize;
use serde_json::value::RawValue;
use serde_json::{Value, json};

use super::args::{Query, Remote};
use super::client::{Client, encoded};
use super::output::{print, printable, table};
use crate::http::json::{Members, from_json, to_json};

const PAGE: u64 = 10_000;

pub(super) fn text(value: &Value) -> String {
    value.as_str().map_or_else(
        || if value.is_null() { String::new() } else { value.to_string() },
        str::to_owned,
    )
}

fn ago(time: &Value) -> String {
    let elapsed =
        humantime::parse_rfc3339(&text(time)).map(|time| time.elapsed().unwrap_or_default());
    elapsed.map_or("-".into(), |elapsed| {
        humantime::format_duration(Duration::from_secs(elapsed.as_secs())).to_string()
    })
}

pub(super) async fn status(remote: &Remote) -> Result<()> {
    let body = Client::new(remote)?.call("GET", "/v1/status", None).await?;
    if remote.json {
        print(body);
        return Ok(());
    }
    let status: Value = from_json(&body)?;
    let cause = |error: &Value| {
        if error.is_null() { String::new() } else { format!(": {}", printable(&text(error))) }
    };
    let (master, feed) = (&status["master"], &status["feed"]);
    print(format!(
        "master  {} for {}{}",
        text(&master["state"]),
        ago(&master["since"]),
        cause(&master["error"])
    ));
    let lag = if feed["state"] == "off" {
        String::new()
    } else {
        format!(", {} s behind", feed["lag_seconds"])
    };
    print(format!(
        "feed    {}{lag}{}",
        text(&feed["state"]).replace('_', " "),
        cause(&feed["error"])
    ));
    if let Some(checked @ 1..) = status["audit"]["checked"].as_u64() {
        print(format!("audit   {} wrong in {checked} checked", status["audit"]["wrong"]));
    }
    let pending = &status["pending_commits"];
    if let Some(unresolved @ 1..) = pending["unresolved"].as_u64() {
        let oldest = &pending["oldest_seconds"];
        print(format!(
            "writes  {unresolved} unresolved, the oldest for {oldest} s{}",
            cause(&pending["error"])
        ));
    }
    if !status["storage_error"].is_null() {
        print(format!("store   failed{}", cause(&status["storage_error"])));
    }
    let row = |t: &Value| {
        vec![
            text(&t["name"]),
            text(&t["state"]),
            text(&t["rows"]),
            ago(&t["current_as_of"]),
            text(&t["drift"]),
            text(&t["reason"]),
        ]
    };
    let rows: Vec<_> = status["tables"].as_array().into_iter().flatten().map(row).collect();
    print(format!("\n{}", table(&["TABLE", "STATE", "ROWS", "AGE", "DRIFT", "NOTE"], &rows)));
    Ok(())
}

#[derive(Deserialize, serde::Serialize)]
struct Page {
    rows: Vec<Box<RawValue>>,
    next: Option<String>,
}

pub(super) async fn query(query: &Query) -> Result<()> {
    let client = Client::new(&query.remote)?;
    let named = [("filter", &query.filter), ("order", &query.order), ("select", &query.select)]
        .map(|(name, value)| Some((name, value.as_ref()?)));
    let pairs =
        named.into_iter().flatten().chain(query.params.iter().map(|param| ("param", param)));
    let parameters: String =
        pairs.map(|(name, value)| format!("{name}={}&", encoded(value))).collect();
    let path = |action| format!("/v1/tables/{}/{action}?{parameters}", encoded(&query.table));
    if query.explain {
        let body =
            client.call("POST", &path("explain"), Some(json!({ "limit": query.limit }))).await?;
        let plan: Value = from_json(&body)?;
        let steps: Vec<_> = text(&plan["plan"]).lines().map(printable).collect();
        print(if query.remote.json {
            body
        } else {
            format!("{}\n\nOn the master:\n{}", steps.join("\n"), printable(&text(&plan["sql"])))
        });
        return Ok(());
    }
    let (limit, mut all) = (query.limit.unwrap_or(100), Page { rows: Vec::new(), next: None });
    loop {
        let size = (limit - all.rows.len() as u64).min(PAGE);
        let page: Page = from_json(
            &client
                .call("POST", &path("query"), Some(json!({ "limit": size, "after": all.next })))
                .await?,
        )?;
        all.rows.extend(page.rows);
        all.next = page.next;
        if all.next.is_none() || all.rows.len() as u64 >= limit {
            break;
        }
    }
    if query.remote.json {
        print(to_json(&all)?);
        return Ok(());
    }
    let rows: Vec<Members> =
        all.rows.iter().map(|row| from_json(row.get())).collect::<Result<_>>()?;
    let cell = |value: &RawValue| {
        if value.get() == "null" {
            "NULL".into()
        } else {
            serde_json::from_str(value.get()).unwrap_or_else(|_| value.get().to_owned())
        }
    };
    if let Some(Members(first)) = rows.first() {
        let cells: Vec<_> =
            rows.iter().map(|row| row.0.iter().map(|(_, value)| cell(value)).collect()).collect();
        print(table(&Vec::from_iter(first.iter().map(|(name, _)| name.as_str())), &cells));
    }
    print(format!(
        "({} row{}{})",
        rows.len(),
        if rows.len() == 1 { "" } else { "s" },
        if all.next.is_some() { "; raise --limit for more" } else { "" }
    ));
    Ok(())
}

pub(super) async fn backup(directory: &Path, remote: &Remote) -> Result<()> {
    let directory = std::path::absolute(directory)?.display().to_string();
    let body = Client::new(remote)?
        .call("POST", "/v1/backups", Some(json!({ "directory": directory })))
        .await?;
    print(if remote.json {
        body
    } else {
        format!("Backed up. To restore, start with --data {directory}")
    });
    Ok(())
}
