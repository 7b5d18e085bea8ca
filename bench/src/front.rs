//! pgbench and sysbench through the PostgreSQL front, beside the master alone.
//!
//! `NEARCOPY_BENCH_ONLY` chooses among the measurements, with commas between their names.

mod follower;
mod load;
mod pooler;
mod relay;

use anyhow::{Result, ensure};

use self::follower::{Follower, Tally};
use self::load::Load;
use self::pooler::Pooler;
use self::relay::{Relay, round_trip};
use crate::report::{medians, row};

const ROUNDS: usize = 3;
const SECONDS: u64 = 5;
const ALONE: &str = "the master alone";
const NAMES: [&str; 7] = ["prepared", "simple", "mixed", "sysbench", "passed", "write", "distant"];
/// The loads that are measured both near the master and far from it.
const LOADS: [(&str, Load); 4] = [
    ("prepared", Load::Pgbench("-S -M prepared")),
    ("simple", Load::Pgbench("-S")),
    ("mixed", Load::Pgbench("-b select-only@95 -b simple-update@5")),
    ("sysbench", Load::Sysbench),
];

pub(crate) async fn run() -> Result<()> {
    let only = std::env::var("NEARCOPY_BENCH_ONLY").unwrap_or_else(|_| NAMES.join(","));
    let chosen = Vec::from_iter(only.split(','));
    ensure!(chosen.iter().all(|name| NAMES.contains(name)), "the measurements are {NAMES:?}");

    if chosen != ["distant"] {
        near(&chosen).await?;
    }
    if chosen.contains(&"distant") {
        distant().await?;
    }
    Ok(())
}

async fn near(chosen: &[&str]) -> Result<()> {
    // The master alone is a second server, so that it pays nothing for a feed.
    let (master, alone) = (load::server().await?, load::server().await?);
    let front = Follower::start(master.port).await?;

    for (_, load) in LOADS.into_iter().filter(|(name, _)| chosen.contains(name)) {
        reads(&front, alone.port, load, "").await?;
    }
    if chosen.contains(&"passed") {
        passed_reads(&front, alone.port).await?;
    }
    if chosen.contains(&"write") {
        write(&front, alone.port).await?;
    }
    Ok(())
}

async fn distant() -> Result<()> {
    let (master, alone) = (load::server().await?, load::server().await?);
    let to_master = Relay::start(master.port, 1000.0).await?;
    let to_alone = Relay::start(alone.port, 1000.0).await?;
    let direct = ("with no relay", round_trip(alone.port).await?);
    row("round trip to the front's distant master", "µs", to_master.round_trip, direct);
    row("round trip to the distant master alone", "µs", to_alone.round_trip, direct);

    let front = Follower::start(to_master.port).await?;
    for (_, load) in LOADS {
        reads(&front, to_alone.port, load, ", master 1 ms away").await?;
    }
    Ok(())
}

struct Rates {
    ours: f64,
    theirs: f64,
    local_percent: f64,
}

/// Runs `load` through the front and `peer_load` on the port `peer`, in turns, after a warm-up.
async fn compare(front: &Follower, load: Load, peer: u16, peer_load: Load) -> Result<Rates> {
    load.run(front.port, SECONDS)?;
    peer_load.run(peer, SECONDS)?;

    let mut tally = Tally::default();
    let [ours, theirs] = medians(ROUNDS, async || {
        Ok([front.rate(load, SECONDS, &mut tally).await?, peer_load.run(peer, SECONDS)?.rate])
    })
    .await?;
    Ok(Rates { ours, theirs, local_percent: tally.local_percent() })
}

async fn reads(front: &Follower, alone: u16, load: Load, remark: &str) -> Result<()> {
    let Rates { ours, theirs, local_percent } = compare(front, load, alone, load).await?;
    let work = format!("front, {load}{remark} ({local_percent:.1}% of reads local)");
    row(&work, "/s", ours, (ALONE, theirs));
    ensure!(local_percent >= 1.0, "the copy did not answer {load}");
    Ok(())
}

async fn passed_reads(front: &Follower, alone: u16) -> Result<()> {
    let pooler = Pooler::start(alone).await?;
    let Rates { ours, theirs, local_percent } =
        compare(front, Load::Passed, pooler.port, Load::Pgbench("-S")).await?;
    let work = format!("front, {} ({local_percent:.1}% of reads local)", Load::Passed);
    row(&work, "/s", ours, ("PgBouncer", theirs));
    ensure!(local_percent == 0.0, "the copy answered reads that were forced to the master");
    Ok(())
}

async fn write(front: &Follower, alone: u16) -> Result<()> {
    let rates = compare(front, Load::Update, alone, Load::Update).await?;
    let [ours, theirs] = [rates.ours, rates.theirs].map(|rate| 1e6 / rate);
    let work = format!("front, {} ({:.0} µs added)", Load::Update, ours - theirs);
    row(&work, "µs", ours, (ALONE, theirs));
    Ok(())
}
