//! Starting the flows, and stopping them cleanly.

use std::sync::Arc;
use std::time::Duration;

use nearcopy_core::capability::{DeclareCapability, ShutdownCapability};
use nearcopy_core::{RepositoryExt, Result};

use crate::parts::Parts;
use crate::resync::Resyncs;
use crate::tables::{Check, Record};
use crate::writer::Declaration;
use crate::{audit, fill, follow, link, resync, write};

/// How long a stop waits for the writes that are under way.
const DRAIN: Duration = Duration::from_secs(10);

pub(crate) async fn start(parts: &Arc<Parts>, resyncs: &Arc<Resyncs>) -> Result<()> {
    parts.writer.restore().await?;
    parts.link.source.recall(parts.replica.catalog());
    if let Some(master) = parts.link.master.capability::<dyn DeclareCapability>() {
        for Declaration { table, version, indexes } in parts.writer.declarations()? {
            master.declare(&table, version, indexes).await?;
        }
    }

    let Parts { tasks, options, .. } = &**parts;
    tasks.spawn(link::watch_master(parts.link.clone(), options.probe_every, options.probe_timeout));
    tasks.spawn(fill::watch_catalog(parts.clone()));
    tasks.spawn(write::recover_commits(parts.clone()));
    tasks.spawn(resync::run_schedule(parts.clone(), resyncs.clone()));
    if let Some(feed) = parts.link.feed.clone() {
        tasks.spawn(follow::follow(parts.clone(), feed));
        tasks.spawn(follow::follow_cascades(parts.clone()));
        if options.audit {
            tasks.spawn(audit::run_audit(parts.clone()));
        }
    }
    Ok(())
}

pub(crate) async fn shut_down(parts: &Parts) -> Result<()> {
    let is_drained = parts.tasks.drain_commits(DRAIN).await;
    parts.tasks.stop().await;
    parts.link.source.disconnect();
    parts.writer.changes.close();

    if let Some(feed) = &parts.link.feed {
        parts.writer.close_feed().await;
        parts
            .writer
            .checkpoint()
            .await?
            .into_iter()
            .for_each(|position| feed.acknowledge(position));
    }

    let needs_resync = |record: &Record| {
        record.has_copy() && (record.check != Check::NotNeeded || record.has_age_holds())
    };
    if is_drained && !parts.tables.any(needs_resync) {
        parts.writer.mark_clean().await?;
    }

    for layer in [&parts.link.master, &parts.replica] {
        if let Some(below) = layer.capability::<dyn ShutdownCapability>() {
            below.shutdown().await?;
        }
    }
    Ok(())
}

/// Stops the background work without waiting, as a crash would.
pub(crate) fn abort(parts: &Parts) {
    parts.tasks.cancel();
    parts.writer.changes.close();
}
