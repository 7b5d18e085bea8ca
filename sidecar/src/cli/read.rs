//! `query` and `aggregate`.

use nearcopy_core::{Error, Result};
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use serde_json::{Map, Value, json};

use super::args::{Aggregate, Query, Rows};
use super::client::{Client, encoded};
use super::inspect::text;
use super::output::{print, print_rows, printable};
use crate::http::json::{from_json, to_json};

const PAGE: u64 = 10_000;

#[derive(Default, Deserialize, Serialize)]
pub(super) struct Page {
    pub(super) rows: Vec<Box<RawValue>>,
    next: Option<String>,
}

impl Rows {
    /// The path of `action` on these rows. Values go in the URL, where they need no JSON type.
    pub(super) fn path<'a>(
        &'a self,
        action: &str,
        more: impl IntoIterator<Item = (&'a str, &'a String)>,
    ) -> String {
        let filter = self.filter.iter().map(|filter| ("filter", filter));
        let pairs = filter.chain(self.params.iter().map(|param| ("param", param))).chain(more);
        let parameters =
            String::from_iter(pairs.map(|(name, value)| format!("{name}={}&", encoded(value))));
        format!("/v1/tables/{}/{action}?{parameters}", encoded(&self.table))
    }
}

fn given<'a>(
    options: [(&'a str, &'a Option<String>); 2],
) -> impl Iterator<Item = (&'a str, &'a String)> {
    options.into_iter().filter_map(|(name, value)| Some((name, value.as_ref()?)))
}

pub(super) async fn query(query: &Query) -> Result<()> {
    let client = Client::new(&query.remote)?;
    let path = |action| {
        let expand = query.expand.iter().map(|joins| ("expand", joins));
        query
            .rows
            .path(action, given([("order", &query.order), ("select", &query.select)]).chain(expand))
    };
    if query.explain {
        let body = client
            .call(
                "POST",
                &path("explain"),
                Some(json!({ "limit": query.limit, "offset": query.offset })),
            )
            .await?;
        return print_plan(body, query.remote.json);
    }

    let limit = query.limit.unwrap_or(100);
    let mut all = Page::default();
    loop {
        let size = (limit - all.rows.len() as u64).min(PAGE);
        let asked = json!({ "limit": size, "offset": query.offset, "after": all.next });
        let page: Page = from_json(&client.call("POST", &path("query"), Some(asked)).await?)?;
        all.rows.extend(page.rows);
        all.next = page.next;
        if all.next.is_none() || all.rows.len() as u64 >= limit {
            break;
        }
    }

    if query.remote.json {
        return to_json(&all).map(print);
    }
    print_rows(&all.rows, if all.next.is_some() { "; raise --limit for more" } else { "" })
}

fn print_plan(body: String, as_json: bool) -> Result<()> {
    let plan: Value = from_json(&body)?;
    let steps = Vec::from_iter(text(&plan["plan"]).lines().map(printable)).join("\n");
    print(if as_json {
        body
    } else {
        format!("{steps}\n\nOn the master:\n{}", printable(&text(&plan["sql"])))
    });
    Ok(())
}

pub(super) async fn aggregate(aggregate: &Aggregate) -> Result<()> {
    let mut values = Map::new();
    for value in aggregate
        .values
        .iter()
        .map(String::as_str)
        .chain(aggregate.values.is_empty().then_some("count"))
    {
        let (name, function) = value.split_once('=').unwrap_or((value, value));
        if values.insert(name.trim().into(), function.into()).is_some() {
            return Err(Error::invalid(format!("two values are named {name:?}")));
        }
    }

    let path = aggregate
        .rows
        .path("aggregate", given([("group", &aggregate.group), ("order", &aggregate.order)]));
    let asked = json!({ "values": values, "limit": aggregate.limit, "offset": aggregate.offset });
    let body = Client::new(&aggregate.remote)?.call("POST", &path, Some(asked)).await?;
    if aggregate.remote.json {
        print(body);
        return Ok(());
    }
    print_rows(&from_json::<Page>(&body)?.rows, "")
}
