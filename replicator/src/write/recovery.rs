//! Finishing the pending commits that their writers had to leave, in this run or an earlier one.

use std::sync::Arc;
use std::time::Duration;

use nearcopy_core::Result;
use nearcopy_core::backend::Outcome;
use nearcopy_core::capability::Cause;

use super::route::Router;
use crate::backoff::Backoff;
use crate::order::{Pending, Stage};
use crate::parts::Parts;
use crate::refresher::Refresh;

/// A commit that is still unresolved after this long is left to resyncs.
const GIVE_UP: Duration = Duration::from_secs(3600);

pub(crate) async fn recover_commits(parts: Arc<Parts>) {
    let mut backoff = Backoff::new();
    loop {
        parts.link.await_up().await;

        let mut has_failed = false;
        for pending in ready_for_recovery(&parts) {
            if pending.since.elapsed() > GIVE_UP {
                give_up(&parts, &pending).await;
            } else if let Err(error) = recover(&parts, &pending).await {
                tracing::debug!(%error, "cannot bring in the rows of an interrupted write yet");
                parts.order.lock().pending.postpone(pending.id, pending.stage, error.message());
                has_failed = true;
            }
        }

        if has_failed {
            backoff.wait().await;
        } else {
            backoff = Backoff::new();
        }
        tokio::time::sleep(parts.options.probe_every / 2).await;
    }
}

fn ready_for_recovery(parts: &Parts) -> Vec<Pending> {
    let is_ready = |pending: &&Pending| match pending.stage {
        Stage::Writing => false,
        Stage::AwaitingFeed(position) => {
            !parts.progress.is_live() || parts.progress.has_reached(position)
        }
        Stage::Committed | Stage::InDoubt => true,
    };
    parts.order.lock().pending.all().filter(is_ready).cloned().collect()
}

async fn recover(parts: &Parts, pending: &Pending) -> Result<()> {
    let Pending { id, commit, stage, .. } = pending;
    let outcome = match &commit.token {
        Some(token) if *stage == Stage::InDoubt => {
            parts.link.guard(parts.link.source.outcome(token)).await?
        }
        _ => Outcome::Ended,
    };

    match outcome {
        Outcome::RolledBack => parts.writer.end_commit(*id).await,
        // Some masters call a transaction running for as long as its connection is there.
        Outcome::Running => {
            let running = "the master has not ended the transaction";
            parts.order.lock().pending.postpone(*id, *stage, running);

            let how = Refresh::new(Cause::Write, parts.options.feed_wait);
            parts.refresher.refresh_together(commit.rows.iter().cloned(), how).await?;
        }
        Outcome::Committed | Outcome::Ended => {
            let router = Router { parts, id: *id, commit };
            let position = match stage {
                Stage::AwaitingFeed(position) => Some(*position),
                _ => router.position().await?,
            };
            router.take(router.choose(position, None).await?).await?;

            // After a restart, what it cascaded to is not known.
            if commit.cascading.is_empty() {
                commit.cascades_to.iter().for_each(|table| parts.tables.mark_due(table));
            }
        }
    }
    Ok(())
}

async fn give_up(parts: &Parts, pending: &Pending) {
    let tables = pending.commit.affected_tables();
    let reason = pending.obstacle.as_deref();
    tracing::warn!(
        ?tables,
        reason,
        "a write is still unresolved after an hour; resyncing its tables"
    );

    tables.iter().for_each(|table| parts.tables.distrust(table));
    parts.writer.end_commit(pending.id).await;
}
