//! Following the logs of real servers.

mod audit;
mod bank;
mod hard_cases;
mod positions;
mod slots;
mod strict;

use nearcopy::RepositoryExt;
use nearcopy::capability::{FeedState, HealthCapability};

use crate::harness::{Master, Sidecar, Stack, eventually, until};

const FOLLOW: &str = "follow = true\nresync_every = 'never'\naudit = false\n";

/// A stack in which the feed carries `table`.
async fn following(master: &Master, table: &str) -> Stack {
    let stack = Stack::following(master).await;
    await_followed(&stack, table).await;
    stack
}

pub(crate) async fn await_followed(stack: &Stack, table: &str) {
    let health = stack.require::<dyn HealthCapability>().unwrap();
    eventually("the table is followed", async || {
        stack.table_status(table).followed && health.status().feed.state == FeedState::Following
    })
    .await;
}

fn follower(master: &Master, url: &str, table: &str, config: &str) -> Sidecar {
    let sidecar = Sidecar::at(master, url, &format!("{FOLLOW}{config}"));
    until("the table is followed", || sidecar.table_status(table)["followed"] == true);
    sidecar.await_ready();
    sidecar
}
