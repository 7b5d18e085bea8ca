//! Measures nearcopy beside its peers, on servers of its own, and prints a Markdown table.

mod audit;
mod bare_server;
mod client;
mod copying;
mod embedded;
mod feed;
mod fleet;
mod floor;
mod front;
mod inserts;
mod mariadb;
mod postgres;
mod process;
mod queries;
mod redis;
mod report;
mod serving;
mod sidecar;
mod sqlite;

use anyhow::{Result, ensure};

use postgres::Postgres;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const ROWS: i64 = 1_000_000;
const HOT: i64 = 10_000;
const PARTS: [&str; 13] = [
    "reads", "sqlite", "http", "queries", "fill", "resync", "writes", "inserts", "feed", "audit",
    "scale", "front", "fleet",
];

#[tokio::main]
async fn main() -> Result<()> {
    let chosen: Vec<_> = std::env::args().skip(1).collect();
    ensure!(chosen.iter().all(|part| PARTS.contains(&part.as_str())), "the parts are {PARTS:?}");
    let master = Postgres::start().await?;
    // Those parts have servers and tables of their own.
    if chosen.is_empty() || chosen.iter().any(|part| part != "front" && part != "fleet") {
        master.create_items(ROWS)?;
    }
    report::header();
    for part in
        PARTS.into_iter().filter(|part| chosen.is_empty() || chosen.iter().any(|name| name == part))
    {
        match part {
            "reads" => embedded::reads(&master).await?,
            "http" => serving::run(&master).await?,
            "sqlite" => sqlite::run(&master).await?,
            "queries" => queries::run(&master).await?,
            "inserts" => inserts::run(&master).await?,
            "fill" => copying::fill(&master).await?,
            "resync" => copying::resync(&master).await?,
            "writes" => embedded::writes(&master).await?,
            "feed" => feed::run(&master).await?,
            "audit" => audit::run().await?,
            "front" => front::run().await?,
            "fleet" => fleet::run().await?,
            _ => copying::scale().await?,
        }
    }
    Ok(())
}
