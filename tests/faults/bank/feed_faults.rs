//! The faults of the feed, made by its valve or on the server.

use std::time::Duration;

use nearcopy::RepositoryExt;
use nearcopy::capability::HealthCapability;
use tokio::time::sleep;

use super::clients::Bank;
use super::dice::Fault;
use super::plan::Feed;
use super::setup::FEED_WAIT;
use crate::harness::{Jump, eventually};

/// Puts the feed through the faults of the plan, each once it has recovered from the last.
pub(super) async fn inflict(bank: &Bank) {
    let mut faults = match bank.plan.feed {
        Feed::Off | Feed::Steady => return,
        Feed::Unsteady => vec![Fault::Lag, Fault::Cut, Fault::Disconnection],
        Feed::Replaying => vec![Fault::Lag, Fault::Replay],
        Feed::Losing => vec![Fault::Lag, Fault::LostLog],
    };

    while !faults.is_empty() {
        await_followed(bank).await;
        sleep(Duration::from_millis(bank.dice.below(100) as u64)).await;

        let fault = faults.swap_remove(bank.dice.below(faults.len() as i64) as usize);
        match fault {
            Fault::Lag => lag(bank).await,
            Fault::Disconnection => disconnect(bank).await,
            _ => cut(bank, fault).await,
        }
        bank.valve.release();
    }
    await_followed(bank).await;
}

pub(super) async fn await_followed(bank: &Bank) {
    let health = bank.stack.require::<dyn HealthCapability>().unwrap();
    eventually("the tables are followed", async || {
        health.status().tables.iter().all(|table| table.followed)
    })
    .await;
}

async fn lag(bank: &Bank) {
    bank.valve.hold();
    sleep(FEED_WAIT * 3).await;
    bank.dice.count(Fault::Lag);
}

/// Cuts the feed, and has it go on from where `fault` says.
async fn cut(bank: &Bank, fault: Fault) {
    // Writes that were left to the feed are then still missing when it fails.
    if bank.dice.one_in(2) {
        lag(bank).await;
    }
    bank.valve.cut();
    sleep(FEED_WAIT).await;

    match fault {
        Fault::Replay => bank.valve.jump(Jump::Back),
        Fault::LostLog if bank.plan.kind.is_postgres() => drop_slot(bank).await,
        // Purging MariaDB's log would hit every run that shares the server.
        Fault::LostLog => bank.valve.jump(Jump::Ahead),
        _ => {}
    }
    bank.dice.count(fault);
}

async fn disconnect(bank: &Bank) {
    let name = &bank.master.name;
    let connections = match bank.plan.kind {
        kind if kind.is_postgres() => {
            format!(
                "SELECT active_pid FROM pg_replication_slots WHERE database = '{name}' AND active"
            )
        }
        _ => format!(
            "SELECT id FROM information_schema.processlist WHERE user = '{name}' AND command = 'Binlog Dump'"
        ),
    };

    let mut has_ended_one = false;
    for id in on_server(bank, connections).await.unwrap().lines() {
        let end = match bank.plan.kind {
            kind if kind.is_postgres() => format!("SELECT pg_terminate_backend({id})"),
            _ => format!("KILL {id}"),
        };
        has_ended_one |= on_server(bank, end).await.is_some();
    }

    if has_ended_one {
        bank.dice.count(Fault::Disconnection);
    }
}

async fn drop_slot(bank: &Bank) {
    let slot = format!("FROM pg_replication_slots WHERE database = '{}'", bank.master.name);
    let end = format!(
        "SELECT pg_terminate_backend(active_pid, 5000) {slot}; SELECT pg_drop_replication_slot(slot_name) {slot}"
    );
    eventually("the slot is dropped", async || on_server(bank, end.clone()).await.is_some()).await;
}

/// What the statements print, unless they fail.
async fn on_server(bank: &Bank, statements: String) -> Option<String> {
    let mut client = bank.master.server().statement(None, &statements);
    let output = tokio::task::spawn_blocking(move || client.output().unwrap()).await.unwrap();
    output.status.success().then(|| String::from_utf8(output.stdout).unwrap())
}
