//! Doing the master no harm, on databases as people really run them.

mod certificates;
mod joins;
mod keys;
mod migrations;
mod poolers;
mod settings;
mod slots;
mod sqlite;
mod urls;
mod writes;
mod zones;

use nearcopy::capability::{CheckCapability, Severity};
use nearcopy::{Error, Sql, SqlOptions};

use crate::following::await_followed;
use crate::harness::{Master, Stack, eventually, follow};

const ONE_ROW: &str =
    "CREATE TABLE t (id integer PRIMARY KEY, n integer); INSERT INTO t VALUES (1, 1);";

async fn open(url: &str) -> Result<Sql, Error> {
    Sql::open(SqlOptions::new(url)).await
}

/// Why `url` cannot be used.
async fn refusal(url: &str) -> String {
    open(url).await.expect_err(url).to_string()
}

/// What `check` objects to, with the fixes.
async fn objections(options: SqlOptions) -> String {
    let findings = Sql::new(options).unwrap().check().await;
    let objections = findings.iter().filter(|finding| finding.severity != Severity::Ok);
    objections.map(|finding| format!("{finding:?}\n")).collect()
}

/// Requires a change to `t` to arrive by the feed.
async fn assert_feed_delivers(master: &Master, stack: &Stack) {
    await_followed(stack, "t").await;
    let n: i64 =
        master.sql("UPDATE t SET n = n + 1; SELECT n FROM t WHERE id = 1").parse().unwrap();
    eventually("the feed delivers", async || stack.row("t", 1).await["n"] == n).await;
}

/// Requires both queries and the feed to work by `url`.
async fn assert_follows(master: &Master, url: &str) {
    println!("{url}");
    open(url).await.unwrap();
    let stack = Stack::with(master, |sql, _| {
        sql.url = url.into();
        sql.follow = Some(follow(master));
    });
    let stack = stack.await;
    assert_feed_delivers(master, &stack).await;
    stack.close().await;
}
