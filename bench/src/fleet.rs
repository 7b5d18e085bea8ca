//! Fleets: what the master pays for 1, 4 and 16 members, and what a member waits for.

mod cost;
mod meter;
mod rig;

use std::time::Duration;

use anyhow::Result;
use rustix::process::Signal;

use self::rig::{Broker, Member, await_mark};
use crate::client::Client;
use crate::feed::Copy;
use crate::postgres::Postgres;
use crate::process::output;
use crate::report::{medians, row, seconds};
use crate::sidecar::{self, Sidecar};

pub(crate) async fn run() -> Result<()> {
    let master = Postgres::start().await?;
    master.create_items(crate::ROWS)?;
    master.sql(&[
        "CREATE TABLE mark AS SELECT 1 AS id, 0 AS n",
        "ALTER TABLE mark ADD PRIMARY KEY (id)",
    ])?;

    cost::run(&master).await?;
    joining(&master).await?;
    lag(&master).await?;
    recovery(&master).await
}

/// A sidecar that follows by itself, and how long it took to be ready.
async fn direct(master: &Postgres, data: &std::path::Path) -> Result<(Sidecar, f64)> {
    let began = std::time::Instant::now();
    let sidecar = Sidecar::start(&master.url(), data, &["--follow"]).await?;
    Ok((sidecar, began.elapsed().as_secs_f64()))
}

fn detach(master: &Postgres, data: &std::path::Path) -> Result<()> {
    output(&mut sidecar::command("detach", &master.url(), data)?).map(drop)
}

async fn joining(master: &Postgres) -> Result<()> {
    let broker = Broker::start().await?;
    let members = Member::fleet(2, &master.url(), &broker.url()).await?;

    let round = async || {
        let began = std::time::Instant::now();
        let member = Member::start(&master.url(), &broker.url()).await?;
        let ours = began.elapsed().as_secs_f64();
        drop(member);

        let data = tempfile::tempdir()?;
        let (_, theirs) = direct(master, data.path()).await?;
        detach(master, data.path()).map(|()| [ours, theirs])
    };
    let [ours, theirs] = medians(5, round).await?;
    row("a new member is ready", "s", ours, ("a direct fill", theirs));
    broker.disband(master, members)
}

async fn lag(master: &Postgres) -> Result<()> {
    let p99 = async |sidecar: &Sidecar| {
        sidecar.catch_up(master).await?;
        let mut copy = Copy::Ours(Client::connect(sidecar.port).await?);
        medians(3, async || Ok([copy.lag(master).await?])).await.map(|[lag]| lag)
    };
    let round = async || {
        let broker = Broker::start().await?;
        let members = Member::fleet(4, &master.url(), &broker.url()).await?;
        let ours = p99(&members[3].sidecar).await?;
        broker.disband(master, members)?;

        let data = tempfile::tempdir()?;
        let theirs = p99(&direct(master, data.path()).await?.0).await?;
        detach(master, data.path()).map(|()| [ours, theirs])
    };
    let [ours, theirs] = medians(3, round).await?;
    row(
        "p99 lag of 4 members, 1,000 commits a second",
        "ms",
        ours,
        ("one direct follower", theirs),
    );
    Ok(())
}

/// From a fault until all members that run have a commit from after it.
async fn recovery(master: &Postgres) -> Result<()> {
    let mut broker = Broker::start().await?;
    let mut members = Member::fleet(4, &master.url(), &broker.url()).await?;

    for (work, signal) in
        [("the relay is paused", Signal::STOP), ("the relay is killed", Signal::KILL)]
    {
        let relay = members.remove(rig::find_relay(&members).await?);
        relay.sidecar.process.signal(signal)?;
        let taken = seconds(await_mark(master, &members)).await?;
        row(&format!("{work}, until changes flow"), "s", taken, ("the limit", 15.0));
        relay.sidecar.process.signal(Signal::KILL)?;
    }

    // The outage is long enough for the relay to have stepped down.
    broker.wipe(Duration::from_secs(10)).await?;
    let taken = seconds(await_mark(master, &members)).await?;
    row("the broker is back wiped, until a small table flows", "s", taken, ("the limit", 30.0));
    broker.disband(master, members)
}
