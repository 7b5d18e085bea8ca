//! `insert`, `upsert`, `update` and `transact`. The JSON is passed on as it is, so no digit is lost.

use std::io::Read;

use nearcopy_core::{Error, Result};
use serde::Deserialize;
use serde_json::Value;
use serde_json::value::RawValue;

use super::args::{Insert, Transact, Update, Upsert, Writing};
use super::client::{Client, encoded};
use super::output::{print, print_rows, printable};
use super::read::Page;
use crate::http::json::from_json;

#[derive(Deserialize)]
struct Results {
    results: Vec<Box<RawValue>>,
}

/// The JSON that an argument is, or with `-` that of standard input.
fn json(argument: &str) -> Result<Box<RawValue>> {
    let mut bytes = Vec::from(argument);
    if argument == "-" {
        bytes.clear();
        std::io::stdin()
            .read_to_end(&mut bytes)
            .map_err(|error| Error::invalid(format!("cannot read standard input: {error}")))?;
    }
    serde_json::from_str(&nearcopy_config::decode(&bytes)?)
        .map_err(|error| Error::invalid(format!("the input is not JSON: {error}")))
}

/// Sends a write, and prints its reply as it is or by way of `show`.
async fn send(
    writing: &Writing,
    method: &str,
    path: &str,
    body: String,
    show: impl FnOnce(&str) -> Result<()>,
) -> Result<()> {
    let reply = Client::new(&writing.remote)?
        .write(method, path, body, writing.idempotency_key.as_deref())
        .await?;
    if !writing.remote.json {
        return show(&reply);
    }
    print(reply);
    Ok(())
}

fn show_row(reply: &str) -> Result<()> {
    print_rows(&[from_json(reply)?], "")
}

pub(super) async fn insert(insert: &Insert) -> Result<()> {
    let rows = json(&insert.rows)?;
    let is_list = rows.get().starts_with('[');
    let show = |reply: &str| {
        if is_list { print_rows(&from_json::<Page>(reply)?.rows, "") } else { show_row(reply) }
    };
    send(
        &insert.writing,
        "POST",
        &format!("/v1/tables/{}/rows", encoded(&insert.table)),
        rows.to_string(),
        show,
    )
    .await
}

pub(super) async fn upsert(upsert: &Upsert) -> Result<()> {
    let key = Vec::from_iter(upsert.key.iter().map(|part| encoded(part))).join("/");
    let path = format!("/v1/tables/{}/rows/{key}", encoded(&upsert.table));
    send(&upsert.writing, "PUT", &path, json(&upsert.set)?.to_string(), show_row).await
}

pub(super) async fn update(update: &Update) -> Result<()> {
    if update.rows.filter.is_none() && !update.all {
        return Err(Error::invalid("give a filter for the rows to change, or --all for every row"));
    }
    let body = format!("{{\"all\":{},\"set\":{}}}", update.all, json(&update.set)?);
    let show = |reply: &str| {
        from_json::<Value>(reply).map(|reply| print(format!("{} updated", reply["updated"])))
    };
    send(&update.writing, "POST", &update.rows.path("update", []), body, show).await
}

pub(super) async fn transact(transact: &Transact) -> Result<()> {
    let body = format!("{{\"operations\":{}}}", json(&transact.operations)?);
    let show = |reply: &str| {
        from_json::<Results>(reply)
            .map(|reply| reply.results.iter().for_each(|row| print(printable(row.get()))))
    };
    send(&transact.writing, "POST", "/v1/transactions", body, show).await
}
