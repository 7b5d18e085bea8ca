//! What fleets of several sizes cost the master, the broker and the relay.

use std::time::Duration;

use anyhow::Result;

use super::meter::Meter;
use super::rig::{self, Broker, Member, await_mark};
use crate::feed::LOAD;
use crate::postgres::{self, Postgres};
use crate::report::row;

const WINDOW: Duration = Duration::from_secs(20);
/// By then a member has closed its connections, and the master has counted what they read.
const SETTLING: Duration = Duration::from_secs(11);
/// Each of the load's updates reads one row, which is not the fleet's doing.
const ROWS_READ: &str =
    "SELECT sum(seq_tup_read + idx_tup_fetch - n_tup_upd) FROM pg_stat_user_tables";
const CONNECTIONS: &str =
    "SELECT count(*) FROM pg_stat_activity WHERE client_port > 0 AND pid <> pg_backend_pid()";

/// Counters at one moment, or what they gained between two.
#[derive(Clone, Copy)]
struct Counts {
    rows: f64,
    master_bytes: f64,
    broker_bytes: f64,
}

impl Counts {
    fn since(self, before: Self) -> Self {
        Self {
            rows: self.rows - before.rows,
            master_bytes: self.master_bytes - before.master_bytes,
            broker_bytes: self.broker_bytes - before.broker_bytes,
        }
    }
}

struct Cost {
    start: Counts,
    load: Counts,
    connections: f64,
    /// The shares of a core under the load, in percent.
    broker_cpu: f64,
    relay_cpu: f64,
    /// That of the last member, which in a fleet of one is the relay.
    member_cpu: f64,
}

async fn measure(master: &Postgres, size: usize) -> Result<Cost> {
    let broker = Broker::start().await?;
    let (to_master, to_broker) =
        (Meter::before(master.port).await?, Meter::before(broker.port).await?);
    let count = || {
        let rows = master.sql(&[ROWS_READ])?.parse()?;
        anyhow::Ok(Counts {
            rows,
            master_bytes: to_master.bytes(),
            broker_bytes: to_broker.bytes(),
        })
    };

    // A count reads only the index while the pages are all visible, so each size starts from that.
    master.sql(&["VACUUM"])?;
    let before = count()?;
    let members =
        Member::fleet(size, &postgres::url_at(to_master.port), &rig::url_at(to_broker.port))
            .await?;
    tokio::time::sleep(SETTLING).await;
    let started = count()?;
    let connections = master.sql(&[CONNECTIONS])?.parse()?;

    let processes =
        [&broker.process, &members[0].sidecar.process, &members[size - 1].sidecar.process];
    let cpu = || processes.iter().map(|process| process.cpu_seconds()).collect::<Result<Vec<_>>>();
    let idle = cpu()?;
    let load = master.keep_writing(LOAD, 4)?;
    tokio::time::sleep(WINDOW).await;
    drop(load);
    await_mark(master, &members).await?;
    let busy = cpu()?;
    let share = |at: usize| 100.0 * (busy[at] - idle[at]) / WINDOW.as_secs_f64();

    tokio::time::sleep(SETTLING).await;
    let (start, load) = (started.since(before), count()?.since(started));
    members[size - 1].sidecar.verify().await?;
    broker.disband(master, members)?;
    Ok(Cost {
        start,
        load,
        connections,
        broker_cpu: share(0),
        relay_cpu: share(1),
        member_cpu: share(2),
    })
}

pub(super) async fn run(master: &Postgres) -> Result<()> {
    let one = measure(master, 1).await?;
    for size in [4, 16] {
        let many = measure(master, size).await?;
        let compare = |what: &str, unit: &str, figure: fn(&Cost) -> f64| {
            row(
                &format!("{size} members: {what}"),
                unit,
                figure(&many),
                ("one member", figure(&one)),
            );
        };
        compare("read on the master to start", "rows", |cost| cost.start.rows);
        compare("sent by the master to start", "MB", |cost| cost.start.master_bytes / 1e6);
        compare("read on the master under load", "rows", |cost| cost.load.rows);
        compare("sent by the master under load", "MB", |cost| cost.load.master_bytes / 1e6);
        compare("idle on the master", "connections", |cost| cost.connections);
        compare("sent by the broker to start", "MB", |cost| cost.start.broker_bytes / 1e6);
        compare("sent by the broker under load", "MB", |cost| cost.load.broker_bytes / 1e6);
        compare("the broker under load", "% of a core", |cost| cost.broker_cpu);
        compare("the relay under load", "% of a core", |cost| cost.relay_cpu);
        compare("one member under load", "% of a core", |cost| cost.member_cpu);
    }
    Ok(())
}
