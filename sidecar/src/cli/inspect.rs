//! `status` and `backup`.

use std::path::Path;
use std::time::Duration;

use nearcopy_config::ByteSize;
use nearcopy_core::Result;
use serde_json::{Value, json};

use super::args::Remote;
use super::client::Client;
use super::output::{print, printable, table};
use crate::http::json::from_json;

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
    for error in status["rules"]["errors"].as_array().into_iter().flatten() {
        print(format!("config  {}", printable(&text(error))));
    }
    if let Some(members) = status["fleet"]["members"].as_array() {
        print_fleet(&status["fleet"], members);
    }
    let row = |t: &Value| {
        let note = match t["unrepaired"].as_u64() {
            Some(rows @ 1..) => {
                format!("{rows} unrepaired; run `nearcopy resync`. {}", text(&t["reason"]))
            }
            _ => text(&t["reason"]),
        };
        vec![
            text(&t["name"]),
            text(&t["state"]),
            text(&t["rows"]),
            ago(&t["current_as_of"]),
            text(&t["drift"]),
            note,
        ]
    };
    let rows: Vec<_> = status["tables"].as_array().into_iter().flatten().map(row).collect();
    print(format!("\n{}", table(&["TABLE", "STATE", "ROWS", "AGE", "DRIFT", "NOTE"], &rows)));
    Ok(())
}

fn print_fleet(fleet: &Value, members: &[Value]) {
    let field = |of: &Value, name: &str| printable(&text(&of[name]));
    let error = fleet["error"].as_str().map(|error| format!(": {}", printable(error)));
    let (name, member, role) = (field(fleet, "name"), field(fleet, "member"), field(fleet, "role"));
    print(format!("fleet   {name}, as {member} ({role}){}", error.unwrap_or_default()));
    if let Some(bytes) = fleet["retained_bytes"].as_u64() {
        print(format!("slot    holds {} of WAL", ByteSize(bytes)));
    }

    let row = |member: &Value| {
        let lag = format!("{} s", member["lag_seconds"]);
        vec![field(member, "name"), field(member, "role"), field(member, "version"), lag]
    };
    let rows = Vec::from_iter(members.iter().map(row));
    print(format!("\n{}", table(&["MEMBER", "ROLE", "VERSION", "LAG"], &rows)));
}

pub(super) async fn backup(directory: &Path, remote: &Remote) -> Result<()> {
    let directory = std::path::absolute(directory)?.display().to_string();
    let body = Client::patient(remote)?
        .call("POST", "/v1/backups", Some(json!({ "directory": directory })))
        .await?;
    print(if remote.json {
        body
    } else {
        format!("Backed up. To restore, start with --data {directory}")
    });
    Ok(())
}
